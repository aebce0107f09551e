"""The kernel of the trees."""

from __future__ import annotations

from gpupricer.backends.kernel import BOTH_PRECISIONS, WARP, Kernel

TREE = Kernel("tree", __package__, dtypes=BOTH_PRECISIONS, groups=(WARP,), has_register_form=True, vectors=1)
