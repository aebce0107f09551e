"""The kernels of finite differences."""

from __future__ import annotations

from gpupricer.backends.kernel import BOTH_PRECISIONS, FLOAT32, FLOAT64, OFF_OR_ON, WARP, Kernel

_PDE_BUILDS = ((FLOAT64, False), (FLOAT32, False), (FLOAT64, True))
PDE = Kernel(
    "pde",
    __package__,
    {"JUMPS": OFF_OR_ON},
    BOTH_PRECISIONS,
    groups=(WARP,),
    has_register_form=True,
    most_bytes=64,
    sample=lambda: _PDE_BUILDS,
)
ADI = Kernel(
    "adi",
    __package__,
    {"JUMPS": OFF_OR_ON, "LEVERED": OFF_OR_ON},
    BOTH_PRECISIONS,
    tiles=True,
    groups=(4 * WARP,),
    vectors=1,
    sample=lambda: (*((*build, False) for build in _PDE_BUILDS), (FLOAT64, False, True), (FLOAT32, False, True)),
)
TWO_ASSETS = Kernel("two_assets", __package__, tiles=True, groups=(4 * WARP,), vectors=1)
FORWARD = Kernel("forward", __package__, tiles=True, groups=(4 * WARP,), vectors=1)
TRANSPOSED = Kernel("transposed", __package__, groups=(WARP,), most_bytes=64)
READ_OFF = Kernel("read_off", __package__, dtypes=BOTH_PRECISIONS, vectors=1)
AXIS = Kernel("axis", __package__, vectors=1)
