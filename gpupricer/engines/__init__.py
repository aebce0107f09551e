"""The engines, fastest first: the automatic choice takes the first that supports a trade."""

from gpupricer.engines import lattice, montecarlo, pde
from gpupricer.engines.analytic import american, black_scholes, cev, geometric_asian, heston, lookback

ENGINES = tuple(
    module.ENGINE
    for module in (black_scholes, geometric_asian, lookback, cev, american, heston, pde, lattice, montecarlo)
)
