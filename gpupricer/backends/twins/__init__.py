"""Each kernel again in NumPy and SciPy. The kernel of the same name explains the method and the arguments."""
