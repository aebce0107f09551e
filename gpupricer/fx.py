"""`fx_surface`: a surface from the quotes of an FX market."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers, is_array, to_host
from gpupricer.errors import InvalidInput
from gpupricer.marketdata.values import Market, integral
from gpupricer.volatility.delta_quotes import DeltaQuotes, free_of_arbitrage
from gpupricer.volatility.surface import Surface

SPACING, REACH = 0.06, 5
"""The strikes' spacing, as a share of their distance from the spot, and the deviations that they reach to."""


def _table(name: str, given: Numbers, shape: tuple[int, ...], allowed: checks.Range) -> Array:
    values = to_host(checks.checked(name, given, allowed))
    values = values[:, None] if np.ndim(values) == 1 and shape[1] == 1 else values
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InvalidInput(f"{name} has shape {np.shape(values)}, but the expiries and deltas make {shape}") from None


def _strikes(growth: Array, deviations: Array) -> Array:
    """Return the logarithms of strikes over the spot. They crowd where the first expiry needs them."""
    first, reach = deviations.min(), REACH * deviations
    low, high = np.arcsinh(np.array([(growth - reach).min(), (growth + reach).max()]) / first)
    spacing = SPACING / np.clip(np.abs(growth / deviations).max() / 3, 1, 10)  # a forward may run far from the spot
    return first * np.sinh(np.linspace(low, high, int((high - low) / spacing) + 2))


def fx_surface(
    market: Market,
    expiries: Numbers,
    atm: Numbers,
    risk_reversals: Numbers,
    butterflies: Numbers,
    deltas: Numbers = (0.25,),
    *,
    delta: str | Sequence[str] = "spot",
    premium_adjusted: bool = False,
    atm_strike: str = "delta_neutral",
    strangle: str = "market",
) -> Surface:
    """Return a surface that is free of arbitrage, and gives these quotes back.

    Parameters
    ----------
    market : Market
        One pair's spot, with its domestic rate, and its foreign rate as the yield.
    expiries, atm : sequence
        Rising, in years or as durations; and the volatility at the money for each. 0.1 is 10%.
    risk_reversals, butterflies : array_like
        With a row for each expiry and a column for each delta. A risk reversal is the call less the put.
    deltas : sequence
    delta : {"spot", "forward"}, or one for each expiry
    premium_adjusted : bool
        Whether a delta is net of the premium, as it is where that is paid in the pair's first currency.
    atm_strike : {"delta_neutral", "forward"}
    strangle : {"market", "smile"}
        With "smile", a wing's volatility is atm + butterfly ± risk reversal / 2. With "market", the surface gives
        back the price of the strangle that is struck and priced at atm + butterfly.

    Returns
    -------
    Surface

    Raises
    ------
    InvalidInput
        For quotes that allow no such surface. It names their expiries.

    Examples
    --------
    >>> market = gp.Market(1.14, 0.04, 0.02)
    >>> smile = gp.fx_surface(market, [0.5, 1], [0.09, 0.095], [-0.006, -0.007], [0.002, 0.003], atm_strike="forward")
    >>> print(round(smile.vol(1.14 * np.exp(0.02), 1), 5))
    0.095
    """
    checks.instance("market", market, Market)
    if any(is_array(value) for value in (market.spot, market.rate, market.dividend_yield)) or market.dividends:
        raise InvalidInput("market must have one spot, one rate and one yield, and no dividends")
    checks.one_of("premium_adjusted", premium_adjusted, (False, True))
    checks.one_of("atm_strike", atm_strike, ("delta_neutral", "forward"))
    checks.one_of("strangle", strangle, ("market", "smile"))
    times = checks.schedule("expiries", np.atleast_1d(expiries))[:, None]
    wings = np.ravel(checks.checked("deltas", deltas, checks.Range("between 0 and 0.5", 1e-4, 0.4999)))
    if not 0 < len(set(wings.tolist())) == len(wings):
        raise InvalidInput(f"deltas is {deltas!r}, but must list one or more, and each once")
    is_spot = _table("delta", checks.coded("delta", delta, {"spot": 1, "forward": 0}), times.shape, checks.FLAG)
    foreign = integral(market.rate if market.future else market.dividend_yield, times)
    growth, shape = integral(market.rate, times) - foreign, (len(times), len(wings))
    quotes = DeltaQuotes(
        _table("atm", atm, times.shape, checks.Range("between 0 and 5, where 0.1 is 10%", 1e-6, 5)),
        _table("risk_reversals", risk_reversals, shape, checks.FINITE),
        _table("butterflies", butterflies, shape, checks.FINITE),
        wings,
        np.sqrt(times),
        np.exp(-foreign * is_spot),
        premium_adjusted,
        atm_strike == "delta_neutral",
    )
    with np.errstate(all="ignore"):
        smiles = free_of_arbitrage(quotes, strangle == "market", [f"{time:.4g} years" for time in times.ravel()])
    strikes = _strikes(growth, quotes.atm * quotes.root)
    return Surface._fitted(times.ravel(), market.spot * np.exp(strikes), smiles.vols(strikes - growth))
