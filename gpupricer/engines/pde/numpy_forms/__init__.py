"""The NumPy form of each kernel of finite differences."""
