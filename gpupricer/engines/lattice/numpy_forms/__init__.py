"""The NumPy form of each kernel of the trees."""
