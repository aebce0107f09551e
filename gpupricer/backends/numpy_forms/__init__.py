"""The NumPy form of the tridiagonal kernel."""
