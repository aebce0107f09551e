"""Every kernel. One that is listed here is compiled and checked for CUDA by the tests and by `doctor`."""

from gpupricer.backends.kernel import FLOAT32, FLOAT64, WARP, Kernel

_BOTH = (FLOAT64, FLOAT32)
_SCHEMES = ("EXACT", "EULER", "HESTON_EULER", "HESTON_QE")

CLOSED_FORM = Kernel("closed_form", {"BARRIERS": (0, 1, 2)})
PATHS = Kernel("paths", {"SCHEME": _SCHEMES, "EXOTIC": (False, True)}, _BOTH, warp=True, vectors=4)
MERGE = Kernel("merge", warp=True, vectors=1)
WALK = Kernel("walk", {"SCHEME": _SCHEMES}, warp=True)
REGRESS = Kernel("regress", warp=True, vectors=1)
TRIDIAGONAL = Kernel("tridiagonal", dtypes=_BOTH, groups=(1, WARP))
PDE = Kernel("pde", dtypes=_BOTH, groups=(1, WARP), most_bytes=64)
ADI = Kernel("adi", dtypes=_BOTH, tiles=True, groups=(4 * WARP,), vectors=1)
TREE = Kernel("tree", dtypes=_BOTH, groups=(1, WARP), vectors=1)
AMERICAN = Kernel("american", vectors=4)
IMPLIED = Kernel("implied", vectors=4)
FOURIER = Kernel("fourier", {"CHANNELS": (1, 5)}, warp=True)

KERNELS = tuple(value for value in list(globals().values()) if isinstance(value, Kernel))
