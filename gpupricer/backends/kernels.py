"""The kernels that belong to no engine."""

from __future__ import annotations

from gpupricer.backends.kernel import BOTH_PRECISIONS, WARP, Kernel

TRIDIAGONAL = Kernel("tridiagonal", __package__, dtypes=BOTH_PRECISIONS, groups=(1, WARP))
PROBE = Kernel("probe", __package__)
"""A backend builds this when it starts, to see that its compiler works."""
