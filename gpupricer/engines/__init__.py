"""The engines, fastest first: the automatic choice takes the first that supports a trade."""

from gpupricer.engines import montecarlo
from gpupricer.engines.analytic import black_scholes

ENGINES = (black_scholes.ENGINE, montecarlo.ENGINE)
