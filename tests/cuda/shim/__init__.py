"""A GPU for tests: a stand-in for CuPy, whose kernels are the real CUDA source, run on the CPU under sanitizers."""
