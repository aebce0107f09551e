"""Every kernel. The tests and `doctor` compile and check all the builds that are listed here for CUDA."""

from __future__ import annotations

from collections.abc import Iterator

from gpupricer.backends.cuda_build import Build, layouts
from gpupricer.backends.kernels import TRIDIAGONAL
from gpupricer.engines.analytic.kernels import AMERICAN, CLOSED_FORM, CONVOLVE, FOURIER, IMPLIED, SPECIAL
from gpupricer.engines.lattice.kernels import TREE
from gpupricer.engines.montecarlo.kernels import ADJOINT, MERGE, PATHS, REGRESS, WALK
from gpupricer.engines.pde.kernels import ADI, AXIS, FORWARD, PDE, READ_OFF, TRANSPOSED, TWO_ASSETS
from gpupricer.volatility.kernels import DUPIRE, DUPIRE_ADJOINT, LEVERAGE, TABLE_SLOPES

KERNELS = (
    *(CLOSED_FORM, AMERICAN, CONVOLVE, IMPLIED, SPECIAL, FOURIER),
    *(PATHS, ADJOINT, MERGE, WALK, REGRESS),
    *(TRIDIAGONAL, AXIS, PDE, ADI, TWO_ASSETS, FORWARD, TRANSPOSED, READ_OFF, TREE),
    *(DUPIRE, DUPIRE_ADJOINT, LEVERAGE, TABLE_SLOPES),
)


def all_builds() -> Iterator[Build]:
    """Yield every CUDA build. Of the builds that work in registers, the widest stands for the rest."""
    for kernel in KERNELS:
        for variant in kernel.variants():
            yield from (Build(variant, group) for group in kernel.groups)
            if kernel.has_register_form and not variant.options.get("JUMPS"):
                yield Build(variant, *layouts(variant.dtype)[-1])
