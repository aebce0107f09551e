"""The kernels of the formulas and quadratures."""

from __future__ import annotations

from gpupricer.backends.kernel import FLOAT64, OFF_OR_ON, WARP, Kernel

CLOSED_FORM = Kernel("closed_form", __package__, {"BARRIERS": (0, 1, 2)})
AMERICAN = Kernel("american", __package__, vectors=4)
CONVOLVE = Kernel("convolve", __package__, tiles=True, groups=(WARP,), vectors=4, most_bytes=128)
IMPLIED = Kernel("implied", __package__, vectors=4)
SPECIAL = Kernel("special", __package__)
FOURIER = Kernel(
    "fourier",
    __package__,
    {"CHANNELS": (1, 5), "AVERAGED": OFF_OR_ON},
    warp=True,
    sample=lambda: ((FLOAT64, 1, False), (FLOAT64, 5, False), (FLOAT64, 1, True)),
)
