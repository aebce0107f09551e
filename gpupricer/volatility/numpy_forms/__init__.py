"""The NumPy forms of Dupire's kernels."""
