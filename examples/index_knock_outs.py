"""Index knock-outs with a dividend: a band of volatilities gives a wider range than any one volatility in it."""

import numpy as np

import gpupricer as gp

barriers = np.array([2700, 2900, 3100])
option = gp.Option("call", 2400, 0.5, upper=gp.KnockOut(barriers))
market = gp.Market(2450, rate=0.045, dividends=[gp.CashDividend(0.3, 45)])

constant = gp.price(option, market, gp.BlackScholes(np.linspace(0.15, 0.25, 11)[:, None])).price
bid, offer = (gp.price(option, market, gp.UncertainVol(0.15, 0.25, bound)).price for bound in ("lower", "upper"))

print("barrier  lower bound  least constant  most constant  upper bound")
for row in zip(barriers, bid, constant.min(axis=0), constant.max(axis=0), offer, strict=True):
    print("{:7d} {:12.1f} {:15.1f} {:14.1f} {:12.1f}".format(*row))
