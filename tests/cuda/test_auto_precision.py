"""On a workstation card, `dtype="auto"` takes float32 only where its rounding does not matter."""

import numpy as np
import pytest

import gpupricer as gp

TOL = 1e-5


def awkward(count, seed=0):
    rng = np.random.default_rng(seed)
    spot, expiry, vol = np.exp(rng.uniform(*np.log([[1e-2, 0.005, 0.02], [1e5, 15, 1.2]]), (count, 3))).T
    deviation = np.minimum(vol * expiry**0.5, 1)
    terms = rng.choice(["call", "put"], count), spot * np.exp(1.3 * deviation * rng.normal(size=count)), expiry
    return terms, gp.Market(spot, rng.uniform(-0.01, 0.12, count), rng.uniform(0, 0.06, count)), vol, deviation


def cases(count):
    terms, market, vol, deviation = awkward(count)
    american, flat = gp.Option(*terms, exercise="american"), gp.BlackScholes(vol)
    barriers = {
        "lower": gp.KnockIn(market.spot * np.exp(-deviation)),
        "upper": gp.KnockOut(market.spot * np.exp(deviation)),
    }
    return {
        "tree": (american, market, flat, gp.Tree("jarrow_rudd", 256)),
        "american": (american, market, flat, gp.PDE(100, 50)),
        "digital": (gp.Option(*terms, payoff=gp.Digital(market.spot)), market, flat, gp.PDE(100, 50)),
        "kiko": (gp.Option(*terms, **barriers), market, flat, gp.PDE(100, 50)),
        "plane": (american, market, gp.Heston(vol**2, 1.5, vol**2, 2 * vol, -0.6), gp.PDE(40, 10, 10)),
        "paths": (
            gp.Option(*terms, **barriers, monitoring=12),
            market,
            gp.BlackScholes(np.minimum(vol, 0.7)),
            gp.MonteCarlo(512),
        ),
    }


def assert_rounding_is_a_tenth(arguments, least_share_rounded):
    auto, double = (gp.price(*arguments, backend="cuda", dtype=dtype) for dtype in ("auto", "float64"))
    allowed = np.fmax(TOL * arguments[1].spot, auto.error)
    assert (np.abs(auto.price - double.price) <= allowed / 10).all()
    assert auto.price.dtype == np.float64
    assert least_share_rounded < (auto.price != double.price).mean() < 1


@pytest.mark.parametrize("name", ["tree", "kiko", "plane", "paths"])
def test_thousands_of_awkward_trades_are_within_a_tenth_of_their_tolerance(name, quick_cupy):
    quick_cupy.slowness = 64
    assert_rounding_is_a_tenth(cases(2000)[name], 0.3)


@pytest.mark.parametrize("name", ["tree", "american", "digital"])
def test_so_are_those_in_a_groups_registers(name, cupy):
    cupy.slowness = 64
    assert_rounding_is_a_tenth(cases(40)[name], 0.1)


def test_the_choice_is_the_trades_own(quick_cupy):
    quick_cupy.slowness = 64
    strikes, method = np.array([90.0, 100, 900]), gp.PDE(100, 50)

    def priced(strike):
        option = gp.Option("put", strike, 1, lower=gp.KnockIn(95))
        return gp.price(option, gp.Market(100, 0.05), gp.BlackScholes(0.3), method, backend="cuda").price

    together = priced(strikes)
    assert [launch.variant.dtype.name for launch in quick_cupy.launches if launch.variant.kernel.name == "pde"] == [
        "float32",
        "float64",
    ]
    assert together.tolist() == [priced(strike) for strike in strikes]


@pytest.mark.parametrize(
    ("slowness", "settings"),
    [(2, {}), (64, {"dtype": "float64"}), (64, {"tol": 1e-7}), (64, {"greeks": True})],
    ids=str,
)
def test_a_fast_card_a_named_dtype_a_fine_tol_and_a_grids_greeks_keep_float64(slowness, settings, quick_cupy):
    quick_cupy.slowness = slowness
    gp.price(gp.Option("put", 100, 1), gp.Market(100), gp.BlackScholes(0.3), gp.PDE(), backend="cuda", **settings)
    assert {launch.variant.dtype.name for launch in quick_cupy.launches} == {"float64"}


def test_a_script_that_overflows_float32_is_priced_in_float64(quick_cupy):
    quick_cupy.slowness = 64
    script = gp.Script(lambda spot, *_: np.log(np.exp(spot)), [1])
    result = gp.price(script, gp.Market(100), gp.BlackScholes(0.1), gp.MonteCarlo(1000), backend="cuda")
    assert abs(result.price - 100) < 2 * result.error
