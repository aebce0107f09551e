import numpy as np
import pytest

import gpupricer as gp
from gpupricer import calibration

EXPIRIES = np.linspace(0.1, 3, 10)[:, None]
OPTION = gp.Option("call", 100 * np.exp(np.linspace(-0.3, 0.25, 20) * EXPIRIES**0.5), EXPIRIES)
MARKET = gp.Market(100, gp.Curve([0.5, 2], [0.02, 0.04]), 0.01)
HESTON = gp.Heston(0.03, 1.2, 0.06, 0.7, -0.75)


@pytest.mark.parametrize("model", [HESTON, gp.Heston(0.2, 4, 0.05, 1.5, 0.3), gp.CEV(8, 0.25), gp.CEV(0.06, 1.3)])
def test_known_parameters_come_back_with_no_guess(model):
    market = MARKET if isinstance(model, gp.Heston) else gp.Market(100, 0.03)
    fit = gp.calibrate(type(model), OPTION, market, gp.price(OPTION, market, model, tol=1e-12).price)
    assert vars(fit.model) == pytest.approx(vars(model), rel=1e-5)
    assert fit.converged
    assert fit.errors.shape == (10, 20)


def test_errors_are_in_volatility_points():
    vols = gp.implied_vol(gp.price(OPTION, MARKET, HESTON, tol=1e-12).price, OPTION, MARKET).vol
    vols[4, 10] += 0.01
    fit = gp.calibrate(gp.Heston, OPTION, MARKET, gp.price(OPTION, MARKET, gp.BlackScholes(vols)).price)
    assert fit.errors[4, 10] == pytest.approx(-1, abs=0.05)


def test_it_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(calibration, "MOST_EVALUATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge"):
        assert not gp.calibrate(gp.Heston, OPTION, MARKET, gp.price(OPTION, MARKET, HESTON).price).converged


def test_a_quote_with_no_implied_volatility_is_named():
    with pytest.raises(gp.InvalidInput, match=r"prices\[0, 0\] is 500.0"):
        gp.calibrate(gp.Heston, OPTION, MARKET, 500)
