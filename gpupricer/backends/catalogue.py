"""Every kernel. The builds that are listed here are compiled and checked for CUDA by the tests and by `doctor`."""

from collections.abc import Iterator
from typing import Any

from gpupricer.backends.adjoint import Features, adjoint_of
from gpupricer.backends.kernel import FLOAT32, FLOAT64, WARP, Kernel
from gpupricer.backends.several import several
from gpupricer.contracts import PAYOFFS
from gpupricer.contracts.autocallable import AUTOCALLABLE
from gpupricer.core.trades import On
from gpupricer.models import MODELS
from gpupricer.models.heston import HESTON
from gpupricer.models.local_vol import LOCAL_EULER

_BOTH, _FLAG = (FLOAT64, FLOAT32), (False, True)
_SCHEMES = tuple(dict.fromkeys(scheme for model in MODELS for scheme in model.schemes.values()))
_LINES = ((FLOAT64, False), (FLOAT32, False), (FLOAT64, True))
_THREE = several((_SCHEMES[0],) * 3, (False,) * 3, On.EACH)
_FIVE, _BEST_OF = several((HESTON.schemes["qe"],) * 5, (False,) * 5, On.BEST), PAYOFFS[0].on_several(5, On.BEST)


def _paths() -> Iterator[tuple[Any, ...]]:
    """Any scheme runs with any payoff, so these only show each of them at least once."""
    plain, exercised = (PAYOFFS[0].traced(exercises).program for exercises in (False, True))
    for scheme in _SCHEMES:
        yield from ((dtype, scheme, plain, "TOUCH", False, False) for dtype in _BOTH)
        yield FLOAT64, scheme, exercised, "NOTHING", scheme.factors > 1, scheme is _SCHEMES[0]
    yield from ((dtype, _SCHEMES[0], plain, "TOUCH", False, True) for dtype in _BOTH)
    for payoff in PAYOFFS[:6]:  # the later ones have no operation that these lack
        yield FLOAT32, _SCHEMES[0], payoff.traced().program, "EXTREME" if payoff.extreme else "NOTHING", False, False
    yield FLOAT32, _FIVE, _BEST_OF.traced().program, "TOUCH", False, False
    yield FLOAT32, _THREE, AUTOCALLABLE.on_several(3, On.EACH).traced().program, "NOTHING", False, False


def _walks() -> Iterator[tuple[Any, ...]]:
    yield from ((FLOAT64, scheme, PAYOFFS[0].traced(True).program, scheme is _SCHEMES[0]) for scheme in _SCHEMES)
    yield FLOAT64, _FIVE, _BEST_OF.traced(True).program, False


def _regressions() -> Iterator[tuple[Any, ...]]:
    yield from ((FLOAT64, logarithmic, PAYOFFS[0].traced(True).program) for logarithmic in (True, False))
    yield FLOAT64, True, _BEST_OF.traced(True).program


def _adjoints() -> Iterator[tuple[Any, ...]]:
    plain, note = PAYOFFS[0].traced().program, AUTOCALLABLE.on_several(3, On.EACH).traced().program
    local = Features((LOCAL_EULER,), (False,), plain, lower="out", bridging="TOUCH", at_hit=True, dividends=True)
    yield FLOAT64, adjoint_of(local), False
    yield FLOAT32, adjoint_of(Features(_THREE.members, (False, True, False), note, On.EACH, payoff_steps=True)), True


CLOSED_FORM = Kernel("closed_form", {"BARRIERS": (0, 1, 2)})
PATHS = Kernel(
    "paths",
    {"SCHEME": None, "PAYOFF": None, "BRIDGING": ("NOTHING", "TOUCH", "EXTREME"), "SOBOL": _FLAG, "JUMPS": _FLAG},
    _BOTH,
    warp=True,
    vectors=4,
    sample=_paths,
)
ADJOINT = Kernel("adjoint", {"PATH": None, "SOBOL": _FLAG}, _BOTH, warp=True, vectors=4, sample=_adjoints)
MERGE = Kernel("merge", warp=True, vectors=1)
WALK = Kernel("walk", {"SCHEME": None, "PAYOFF": None, "JUMPS": _FLAG}, warp=True, sample=_walks)
REGRESS = Kernel("regress", {"LOGARITHMIC": _FLAG, "PAYOFF": None}, warp=True, vectors=1, sample=_regressions)
TRIDIAGONAL = Kernel("tridiagonal", dtypes=_BOTH, groups=(1, WARP))
PDE = Kernel(
    "pde", {"JUMPS": _FLAG}, _BOTH, groups=(WARP,), has_register_form=True, most_bytes=64, sample=lambda: _LINES
)
ADI = Kernel("adi", dtypes=_BOTH, tiles=True, groups=(4 * WARP,), vectors=1)
FORWARD = Kernel("forward", tiles=True, groups=(4 * WARP,), vectors=1)
TRANSPOSED = Kernel("transposed", groups=(WARP,), most_bytes=64)
READ_OFF = Kernel("read_off", dtypes=_BOTH, vectors=1)
TREE = Kernel("tree", dtypes=_BOTH, groups=(WARP,), has_register_form=True, vectors=1)
AMERICAN = Kernel("american", vectors=4)
CONVOLVE = Kernel("convolve", tiles=True, groups=(WARP,), vectors=4, most_bytes=128)
IMPLIED = Kernel("implied", vectors=4)
SPECIAL = Kernel("special")
FOURIER = Kernel("fourier", {"CHANNELS": (1, 5)}, warp=True)

KERNELS = tuple(value for value in list(globals().values()) if isinstance(value, Kernel))
