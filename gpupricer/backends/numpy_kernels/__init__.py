"""Each kernel in NumPy, with the same arguments and the same results."""
