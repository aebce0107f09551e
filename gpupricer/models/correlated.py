"""Several assets, each under a model of its own."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gpupricer.base import checks
from gpupricer.base.arrays import Numbers
from gpupricer.base.fields import Value
from gpupricer.errors import InvalidInput
from gpupricer.models.interface import MODELS, Model
from gpupricer.trades import assets


@dataclass(frozen=True, eq=False)
class Correlated(Value):
    """Up to 50 assets, which are priced with a list of markets, one for each.

    Parameters
    ----------
    models : sequence
        Any that have paths.
    correlation : float or matrix
        Of the spots' Brownian motions. A variance is correlated with other assets only through its own spot, and jumps
        are independent.

    Examples
    --------
    >>> put = gp.Option("put", 100, 1, on=gp.WorstOf())
    >>> pair = gp.Correlated([gp.BlackScholes(0.2), gp.BlackScholes(0.3)], 0.5)
    >>> print(gp.price(put, [gp.Market(100, 0.05), gp.Market(105, 0.05)], pair).price.round(2))
    10.16
    """

    models: Sequence[Model]
    correlation: Numbers

    def __post_init__(self) -> None:
        self._keep("models", tuple(self.models) if isinstance(self.models, Iterable) else ())
        if not 0 < len(self.models) <= assets.MOST_ASSETS:
            raise InvalidInput(f"models must be a sequence of 1 to {assets.MOST_ASSETS} models")
        for place, model in enumerate(self.models):
            checks.instance(f"models[{place}]", model, *(each.value_class for each in MODELS if each.schemes))
        self._keep("_loadings", assets.loadings(self.correlation, len(self.models)))
