"""FX barriers and KIKOs under CEV: how the skew moves their prices, in both currencies."""

import numpy as np

import gpupricer as gp

SPOT, LOCAL_VOL = 4.30, 0.09
market = gp.Market(SPOT, rate=0.055, dividend_yield=0.03)  # the domestic rate, and the foreign one
beta = np.array([0.0, 1.0, 2.0])
model = gp.CEV(vol=LOCAL_VOL * SPOT ** (1 - beta), beta=beta)  # each has the same volatility at today's spot

contracts = {
    "vanilla": {},
    "up-and-out": {"upper": gp.KnockOut(4.70)},
    "double knock-out": {"lower": gp.KnockOut(4.15), "upper": gp.KnockOut(4.70)},
    "KIKO": {"lower": gp.KnockIn(4.15), "upper": gp.KnockOut(4.70)},
    "KIKO, in foreign": {"lower": gp.KnockIn(4.15), "upper": gp.KnockOut(4.70), "settle_in": "foreign"},
}
print(f"{'beta':<18}", *(f"{value:9.0f}" for value in beta))
for name, terms in contracts.items():
    result = gp.price(gp.Option("call", 4.25, 0.5, **terms), market, model, tol=1e-7)
    print(f"{name:<18}", *(f"{value:9.6f}" for value in result.price))
