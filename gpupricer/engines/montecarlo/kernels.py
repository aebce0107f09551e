"""The kernels of Monte Carlo, and a sample of their builds that shows each scheme and payoff at least once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from gpupricer.backends.kernel import BOTH_PRECISIONS, FLOAT32, FLOAT64, OFF_OR_ON, Kernel
from gpupricer.contracts.autocallable import AUTOCALLABLE
from gpupricer.contracts.interface import PAYOFFS
from gpupricer.engines.montecarlo.multi_asset import several
from gpupricer.engines.montecarlo.traced_path import adjoint_of
from gpupricer.engines.montecarlo.traced_path.features import Features
from gpupricer.models.heston import HESTON
from gpupricer.models.interface import MODELS
from gpupricer.models.local_vol import LOCAL_EULER
from gpupricer.trades.terms import On

_SCHEMES = tuple(dict.fromkeys(scheme for model in MODELS for scheme in model.schemes.values()))
_THREE = several((_SCHEMES[0],) * 3, (False,) * 3, On.EACH)
_FIVE, _BEST_OF = several((HESTON.schemes["qe"],) * 5, (False,) * 5, On.BEST), PAYOFFS[0].on_several(5, On.BEST)


def _paths() -> Iterator[tuple[Any, ...]]:
    """Yield sample builds of the path kernel.

    Any scheme runs with any payoff, so these only show each of them at least once.
    """
    plain, exercised = (PAYOFFS[0].traced(exercises).program for exercises in (False, True))
    for scheme in _SCHEMES:
        yield from ((dtype, scheme, plain, "TOUCH", False, False) for dtype in BOTH_PRECISIONS)
        yield FLOAT64, scheme, exercised, "NOTHING", scheme.factors > 1, scheme is _SCHEMES[0]
    yield from ((dtype, _SCHEMES[0], plain, "TOUCH", False, True) for dtype in BOTH_PRECISIONS)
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


PATHS = Kernel(
    "paths",
    __package__,
    {
        "SCHEME": None,
        "PAYOFF": None,
        "BRIDGING": ("NOTHING", "TOUCH", "EXTREME"),
        "SOBOL": OFF_OR_ON,
        "JUMPS": OFF_OR_ON,
    },
    BOTH_PRECISIONS,
    warp=True,
    vectors=4,
    sample=_paths,
)
ADJOINT = Kernel(
    "adjoint", __package__, {"PATH": None, "SOBOL": OFF_OR_ON}, BOTH_PRECISIONS, warp=True, vectors=4, sample=_adjoints
)
MERGE = Kernel("merge", __package__, warp=True, vectors=1)
WALK = Kernel("walk", __package__, {"SCHEME": None, "PAYOFF": None, "JUMPS": OFF_OR_ON}, warp=True, sample=_walks)
REGRESS = Kernel(
    "regress", __package__, {"LOGARITHMIC": OFF_OR_ON, "PAYOFF": None}, warp=True, vectors=1, sample=_regressions
)
