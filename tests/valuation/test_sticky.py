"""One rule for how the smile moves holds for every engine, in Greeks and in scenarios."""

import io
import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import gpupricer as gp
from gpupricer.volatility import dupire
from tests.models.test_local_vol import MARKETS, SURFACE

RULES = ("strike", "moneyness", "local_vol")
GREEKS = ("delta", "gamma", "theta")
LOCAL = gp.LocalVol(SURFACE)
FLAT_BOOK = """id,right,strike,expiry,quantity,exercise,lower_barrier,lower_kind
in,put,101,0.8,1,,80,in
out,put,101,0.8,1,,80,out
put,put,101,0.8,-1,,,
american,call,101,0.8,1,american,,
call,call,101,0.8,-1,,,
"""


def by_hand(option, market, model_of, sticky, method=None, step=0.5, **settings):
    """Delta and gamma from whole new markets, in which the surface's strikes stay or move with the spot."""

    def price(spot):
        surface = replace(SURFACE, strikes=SURFACE.strikes * (spot / 100 if sticky == "moneyness" else 1))
        return gp.price(option, replace(market, spot=spot), model_of(surface), method, **settings).price

    low, here, high = map(price, (100 - step, 100, 100 + step))
    return (high - low) / (2 * step), (high - 2 * here + low) / step**2


@pytest.fixture
def saved(tmp_path):
    def entry(spot):
        surface = {"expiries": SURFACE.expiries, "strikes": SURFACE.strikes * spot / 100, "vols": SURFACE.vols}
        return {"spot": spot, "rate": 0.03, "surface": {name: own.tolist() for name, own in surface.items()}}

    head = {"format": "gpupricer market", "version": 1, "as_of": "2027-01-04", "day_count": "ACT/365F"}
    (path := tmp_path / "fits.json").write_text(json.dumps(head | {"underlyings": {"A": entry(100), "B": entry(90)}}))
    return {"market": path, "as_of": "2027-01-04"}


def flat_book():
    return pl.read_csv(io.StringIO(FLAT_BOOK)).with_columns(underlying=pl.lit("A"))


@pytest.mark.parametrize("market", ["curves", "dividends"])
@pytest.mark.parametrize("sticky", RULES[:2])
def test_a_european_has_the_same_greeks_under_either_model(sticky, market, compiled_backend):
    options = gp.Option(["put", "call", "call"], [85, 100, 112], [0.4, 0.7, 1.5])
    flat, local = (
        gp.price(options, MARKETS[market], model, greeks=True, sticky=sticky, tol=1e-6, backend=compiled_backend)
        for model in (gp.BlackScholes(SURFACE), LOCAL)
    )
    delta, gamma = by_hand(options, MARKETS[market], gp.BlackScholes, sticky, step=0.25, tol=1e-8)
    np.testing.assert_allclose([flat.delta, flat.gamma], [delta, gamma], rtol=2e-3)
    for name, allowed in zip(GREEKS, (2e-3, 1e-2, 1e-2), strict=True):
        np.testing.assert_allclose(getattr(local, name), getattr(flat, name), rtol=allowed, err_msg=name)


@pytest.mark.parametrize("sticky", RULES[:2])
@pytest.mark.parametrize("terms", [{"exercise": "american"}, {"lower": gp.KnockIn(80)}], ids=list)
def test_a_grid_follows_the_rule_as_new_markets_do(terms, sticky):
    put, market = gp.Option("put", 103, 0.9, **terms), MARKETS["dividends"]
    found = gp.risk(put, market, LOCAL, greeks=True, sticky=sticky)
    delta, gamma = by_hand(put, market, gp.LocalVol, sticky, step=1, tol=2e-7)
    assert [found.delta, found.gradient["spot"]] == pytest.approx([delta, delta], abs=1.5e-3)
    assert found.gamma == pytest.approx(gamma, rel=0.02)
    assert abs(found.delta - gp.price(put, market, LOCAL, greeks=True).delta) > 0.02


@pytest.mark.parametrize("sticky", RULES[:2])
@pytest.mark.parametrize("terms", [{}, {"lower": gp.KnockOut(85), "monitoring": 4}], ids=["bumps", "adjoint"])
def test_paths_follow_it_as_the_grid_does(terms, sticky):
    call, settings = gp.Option("call", 98, 0.5, **terms), {"greeks": True, "sticky": sticky}
    grid, paths = (
        gp.price(call, MARKETS["flat"], LOCAL, method, **settings) for method in (None, gp.MonteCarlo(2**17))
    )
    for name in GREEKS:
        error = getattr(paths, f"{name}_error")
        assert abs(getattr(paths, name) - getattr(grid, name)) < 1.5 * error < 0.5 * abs(getattr(grid, name)), name


@pytest.mark.parametrize("sticky", RULES)
def test_a_book_that_pays_nothing_has_no_risk_and_no_profit(sticky, saved):
    total = gp.risk_book(flat_book(), sticky=sticky, **saved).row(-1, named=True)
    sums = [
        name for name in total if name.startswith(("value", "cash", "vega", "rho", "theta")) and "error" not in name
    ]
    assert {name: total[name] for name in sums if abs(total[name]) > 0.15} == {}
    table = gp.scenario_book(flat_book(), spot=[-0.1, 0.05], vol=[0, 0.03], days=[0, 45], sticky=sticky, **saved)
    assert table.filter(scope="total")["pnl"].abs().max() < 5e-3


def test_books_keep_each_strikes_volatility_by_default_and_say_so(saved, run):
    pnl = gp.scenario_book(flat_book(), spot=-0.1, days=73, **saved).filter(id="american")["pnl"][0]
    model = gp.BlackScholes(SURFACE.vol(101, 0.8))
    before, after = gp.price(gp.Option("call", 101, [0.8, 0.6]), gp.Market([100, 90], 0.03), model).price
    assert pnl == pytest.approx(after - before, abs=3e-3)
    flat_book().write_csv("book.csv")
    flags = "book.csv", "--market", saved["market"], "--as-of", saved["as_of"]
    assert "sticky strike" in run("risk", *flags).err
    assert "sticky moneyness" in run("price", *flags, "--greeks", "--sticky", "moneyness").err
    assert "sticky is 'delta', but must be" in run("scenarios", *flags, "--sticky", "delta").err


def test_the_rule_changes_no_price_and_nothing_without_a_surface():
    call = gp.Option("call", 100, 1, exercise="american")
    assert len({gp.price(call, MARKETS["flat"], LOCAL, greeks=True, sticky=rule).price for rule in (None, *RULES)}) == 1
    assert (
        len({gp.price(call, MARKETS["flat"], gp.BlackScholes(0.2), greeks=True, sticky=rule).delta for rule in RULES})
        == 1
    )


def test_a_flat_volatility_has_no_local_volatility_to_keep():
    barrier = gp.Option("call", 100, 1, upper=gp.KnockOut(140))
    with pytest.raises(gp.Unsupported, match="no local volatility to keep"):
        gp.price(barrier, MARKETS["flat"], gp.BlackScholes(SURFACE), greeks=True, sticky="local_vol")
    found = gp.risk(barrier, MARKETS["flat"], gp.BlackScholes(SURFACE), greeks=True, sticky="moneyness")
    delta, gamma = by_hand(barrier, MARKETS["flat"], gp.BlackScholes, "moneyness", step=0.05)
    assert [found.delta, found.gradient["spot"], found.gamma] == pytest.approx([delta, delta, gamma], rel=2e-3)


def test_each_underlying_has_one_table_in_each_scenario(saved, monkeypatch):
    counts, honest = [], dupire.Tables.__init__
    monkeypatch.setattr(
        dupire.Tables, "__init__", lambda *given, **more: counts.append(len(given[2].counts)) or honest(*given, **more)
    )
    expiries = np.linspace(0.1, 1.9, 12)
    puts = pl.DataFrame(
        {"underlying": ["A", "B"] * 6, "right": "put", "strike": 95.0, "expiry": expiries, "exercise": "a"}
    )
    note = {"underlying": "A B", "right": "put", "strike": 90.0, "expiry": 0.3, "on": "worst_of", "correlation": 0.5}
    book = pl.concat([puts, pl.DataFrame(note)], how="diagonal")
    assert gp.price_book(book, tol=1e-2, **saved)["status"].unique().to_list() == ["ok"]
    assert counts == [2]
    gp.scenario_book(puts, spot=[-0.1, 0, 0.1], tol=1e-2, **saved)
    gp.scenario_book(puts, spot=[-0.1, 0, 0.1], tol=1e-2, sticky="local_vol", **saved)
    assert counts == [2, 2, 6, 2, 2]
