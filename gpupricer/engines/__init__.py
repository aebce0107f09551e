"""The engines, fastest first: the automatic choice takes the first that supports a trade."""

from gpupricer.engines import montecarlo, pde
from gpupricer.engines.analytic import black_scholes, geometric_asian

ENGINES = (black_scholes.ENGINE, geometric_asian.ENGINE, pde.ENGINE, montecarlo.ENGINE)
