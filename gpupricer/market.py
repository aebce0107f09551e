"""What the market says today."""

from gpupricer.marketdata.values import CashDividend, Curve, Market, ProportionalDividend, Quanto

__all__ = ["CashDividend", "Curve", "Market", "ProportionalDividend", "Quanto"]
