"""The engines, fastest first: the automatic choice takes the first that supports a trade."""

from gpupricer.engines import lattice, montecarlo, pde
from gpupricer.engines.analytic import (
    american,
    black_scholes,
    convolution,
    formulas,
    fourier,
    geometric,
    one_touch,
    two_assets,
)
from gpupricer.engines.pde import lookbacks
from gpupricer.engines.pde import two_assets as two_asset_grids

ENGINES = (
    *(black_scholes.ENGINE, black_scholes.BARRIERS, formulas.OF_PAYOFFS, formulas.OF_MODELS, american.ENGINE),
    *(fourier.ENGINE, geometric.ENGINE, one_touch.ENGINE, convolution.ENGINE, two_assets.ENGINE),
    *(lattice.DRIFTING, pde.ENGINE, lookbacks.ENGINE, two_asset_grids.ENGINE, lattice.ENGINE, montecarlo.ENGINE),
)
