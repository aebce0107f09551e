"""The kernels of Dupire's table."""

from __future__ import annotations

from gpupricer.backends.kernel import WARP, Kernel

DUPIRE = Kernel("dupire", __package__, warp=True, most_bytes=64)
DUPIRE_ADJOINT = Kernel("dupire_adjoint", __package__, warp=True, most_bytes=64)
TABLE_SLOPES = Kernel("table_slopes", __package__, warp=True)
LEVERAGE = Kernel("leverage", __package__, tiles=True, groups=(4 * WARP,), vectors=1)
