"""What must hold of every model, and of one that is written from the docs with its own names."""

import dataclasses
from dataclasses import dataclass, replace

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.base.checks import FINITE, NON_NEGATIVE
from gpupricer.base.fields import DEFAULTS, FIELDS, Unit, declare
from gpupricer.marketdata.markets import VOLATILITIES
from gpupricer.models import MODELS, Model
from gpupricer.models.cev import BETA, EULER
from gpupricer.models.interface import Dynamics
from tests.differences import assert_near, by_differences
from tests.models.test_local_vol import ssvi


@dataclass(frozen=True, eq=False)
class Alpha(Model):
    """CEV, whose volatility has another name."""

    alpha: float
    beta: float


def few_points(unit):
    """A leverage's gradient takes two calibrations for each point."""
    return gp.Surface([1], unit * np.array([30, 100, 300]), [[0.26, 0.2, 0.18]])


HESTON, JUMPS = (0.05, 1.5, 0.04, 0.4, -0.6), (0.4, -0.1, 0.15)
EXAMPLES = {
    "black_scholes": lambda _: gp.BlackScholes(0.2),
    "cev": lambda unit: gp.CEV(2 * unit**0.5, 0.5),
    "heston": lambda _: gp.Heston(*HESTON),
    "uncertain_vol": lambda _: gp.UncertainVol(0.15, 0.25),
    "merton": lambda _: gp.Merton(0.2, *JUMPS),
    "bates": lambda _: gp.Bates(*HESTON, *JUMPS),
    "local_vol": lambda unit: gp.LocalVol(ssvi(unit)),
    "sabr": lambda unit: gp.SABR(2 * unit**0.5, 0.5, 0.6, -0.5),
    "stochastic_local_vol": lambda unit: gp.StochasticLocalVol(few_points(unit), gp.Heston(*HESTON), 0.7),
    "alpha": lambda unit: Alpha(2 * unit**0.5, 0.5),
}
"""Each model when all money is multiplied by `unit`. A model that is missing here fails every test below."""
PATHS = gp.MonteCarlo(2**15)


@pytest.fixture(scope="module", autouse=True)
def alpha():
    field = declare("alpha", NON_NEGATIVE, "the volatility", Unit.VOL, required=True, vega=True)
    MODELS.append(
        Dynamics(
            Alpha,
            "alpha",
            "alpha",
            lambda trades: (trades[field] * trades.spot ** (trades[BETA] - 1)) ** 2 * trades.expiry,
            elasticity=lambda markets: markets[BETA],
            one_factor=True,
            schemes={"euler": EULER},
        )
    )
    yield
    del MODELS[-1], FIELDS["alpha"], DEFAULTS["alpha"], VOLATILITIES[-1]


@pytest.fixture(params=[*(model.name for model in MODELS), "alpha"])
def dynamics(request):
    return next(model for model in MODELS if model.name == request.param)


def methods_of(dynamics):
    return [PATHS] * bool(dynamics.schemes) + [gp.PDE()] * bool(dynamics.one_factor or dynamics.two_factor)


def priced(dynamics, method, unit=1.0, strike=97):
    market = gp.Market(100 * unit, 0.04, 0.01)
    return gp.price(gp.Option("call", strike * unit, 0.8), market, EXAMPLES[dynamics.name](unit), method, tol=None)


def test_a_price_scales_with_the_unit_of_money(dynamics):
    for method in methods_of(dynamics):
        assert priced(dynamics, method, 1 / 64).price * 64 == pytest.approx(priced(dynamics, method).price, rel=1e-8)


def test_the_discounted_spot_is_a_martingale(dynamics):
    for method in methods_of(dynamics):
        found = priced(dynamics, method, strike=0)
        assert abs(found.price - 100 * np.exp(-0.008)) < 1.5 * found.error + 1e-9 < 0.3


def test_paths_agree_with_the_grid_or_the_formula(dynamics):
    expected = priced(dynamics, None)
    for method in methods_of(dynamics):
        found = priced(dynamics, method)
        assert abs(found.price - expected.price) <= 1.5 * (found.error + expected.error) < 0.25


def test_the_adjoint_agrees_with_bumps(dynamics):
    trade = gp.Option("call", 97, 0.8), gp.Market(100, 0.04, 0.01), EXAMPLES[dynamics.name](1)
    fields = {dynamics.argument(field.name): field for field in dynamics.fields}
    keys = ["rate", *(key for key, field in fields.items() if not (field.words or dynamics.is_local))]
    for method in methods_of(dynamics):
        found = gp.risk(*trade, method)
        expected = by_differences(found, *trade, step=2e-3, keys=keys, tol=2e-6)
        assert_near(found, expected, 0.02, errors=2)
        assert np.abs(np.sum([np.sum(found.gradient[key]) for key, field in fields.items() if field.vega])) > 1


def test_a_volatility_by_another_name_prices_as_cev_does():
    call, market = gp.Option("call", 100, 1, upper=gp.KnockOut(140)), gp.Market(100, 0.05)
    for method in (PATHS, gp.PDE()):
        own, cev = (gp.risk(call, market, model(2, 0.5), method, greeks=True) for model in (Alpha, gp.CEV))
        assert [own.price, own.vega, own.theta] == pytest.approx([cev.price, cev.vega, cev.theta], rel=1e-9)
        assert [own.gradient["alpha"], own.gradient["beta"]] == pytest.approx(
            [cev.gradient["vol"], cev.gradient["beta"]]
        )


@pytest.mark.parametrize("name", ["beta", "spot", "elapsed"])
def test_a_second_declaration_of_a_field_is_an_error(name):
    with pytest.raises(ValueError, match="declared already"):
        declare(name, FINITE, "anything")


def test_a_one_factor_model_must_say_which_field_is_its_volatility():
    nameless = dataclasses.make_dataclass("Nameless", ["beta"], bases=(Model,), frozen=True)
    with pytest.raises(ValueError, match="needs just one field"):
        replace(MODELS[-1], value_class=nameless)
