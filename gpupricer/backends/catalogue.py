"""Every kernel. The builds that are listed here are compiled and checked for CUDA by the tests and by `doctor`."""

from collections.abc import Iterator
from typing import Any

from gpupricer.backends.kernel import FLOAT32, FLOAT64, WARP, Kernel
from gpupricer.contracts import PAYOFFS
from gpupricer.models import MODELS

_BOTH = (FLOAT64, FLOAT32)
_SCHEMES = tuple(dict.fromkeys(scheme for model in MODELS for scheme in model.schemes.values()))


def _paths() -> Iterator[tuple[Any, ...]]:
    """Any scheme runs with any payoff, so these only show each of them at least once."""
    for scheme in _SCHEMES:
        yield from ((dtype, scheme, PAYOFFS[0].traced().program, "TOUCH", False) for dtype in _BOTH)
        yield FLOAT64, scheme, PAYOFFS[0].traced(True).program, "NOTHING", scheme.factors > 1
    for payoff in PAYOFFS:
        yield FLOAT32, _SCHEMES[0], payoff.traced().program, "EXTREME" if payoff.extreme else "NOTHING", False


def _walks() -> Iterator[tuple[Any, ...]]:
    return ((FLOAT64, scheme, PAYOFFS[0].traced(True).program) for scheme in _SCHEMES)


def _regressions() -> Iterator[tuple[Any, ...]]:
    return ((FLOAT64, logarithmic, PAYOFFS[0].traced(True).program) for logarithmic in (True, False))


CLOSED_FORM = Kernel("closed_form", {"BARRIERS": (0, 1, 2)})
PATHS = Kernel(
    "paths",
    {"SCHEME": None, "PAYOFF": None, "BRIDGING": ("NOTHING", "TOUCH", "EXTREME"), "SOBOL": (False, True)},
    _BOTH,
    warp=True,
    vectors=4,
    sample=_paths,
)
MERGE = Kernel("merge", warp=True, vectors=1)
WALK = Kernel("walk", {"SCHEME": None, "PAYOFF": None}, warp=True, sample=_walks)
REGRESS = Kernel("regress", {"LOGARITHMIC": (False, True), "PAYOFF": None}, warp=True, vectors=1, sample=_regressions)
TRIDIAGONAL = Kernel("tridiagonal", dtypes=_BOTH, groups=(1, WARP))
PDE = Kernel("pde", dtypes=_BOTH, groups=(1, WARP), most_bytes=64)
ADI = Kernel("adi", dtypes=_BOTH, tiles=True, groups=(4 * WARP,), vectors=1)
TREE = Kernel("tree", dtypes=_BOTH, groups=(1, WARP), vectors=1)
AMERICAN = Kernel("american", vectors=4)
IMPLIED = Kernel("implied", vectors=4)
FOURIER = Kernel("fourier", {"CHANNELS": (1, 5)}, warp=True)

KERNELS = tuple(value for value in list(globals().values()) if isinstance(value, Kernel))
