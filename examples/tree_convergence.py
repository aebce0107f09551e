"""How each tree converges on a European call, and a tree's Greeks beside the closed form's."""

import gpupricer as gp

trade = gp.Option("call", 105, 1), gp.Market(100, rate=0.05), gp.BlackScholes(0.2)
exact = gp.price(*trade, greeks=True)

steps = (25, 101, 401)
print(f"{'error at steps':<22}", *(f"{count:9}" for count in steps))
for kind in ("crr", "jarrow_rudd", "kamrad_ritchken", "jarrow_rudd_trinomial", "leisen_reimer"):
    print(f"{kind:<22}", *(f"{gp.price(*trade, gp.Tree(kind, n)).price - exact.price:+9.5f}" for n in steps))

tree = gp.price(*trade, gp.Tree(), greeks=True)  # with no steps given, it smooths and extrapolates to meet tol
print(f"\n{'':<6}{'tree':>9}{'exact':>9}")
for name in ("price", "delta", "gamma", "vega", "theta", "rho"):
    print(f"{name:<6}{getattr(tree, name):9.3f}{getattr(exact, name):9.3f}")
