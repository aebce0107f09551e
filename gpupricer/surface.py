"""Implied volatility over strike and expiry."""

from gpupricer.volatility.surface import Surface

__all__ = ["Surface"]
