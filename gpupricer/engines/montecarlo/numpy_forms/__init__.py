"""The NumPy form of each kernel of Monte Carlo."""
