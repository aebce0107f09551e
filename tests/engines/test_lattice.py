import re
import tracemalloc

import numpy as np
import pytest

import gpupricer as gp
from gpupricer.methods import TREE_KINDS
from tests.samples import assert_within

RATE, YIELD, VOL = 0.06, 0.02, 0.3
MARKET, FLAT = gp.Market(100, RATE, YIELD), gp.BlackScholes(VOL)


def textbook_moves(kind, steps):
    """The factors of a step, lowest first, and their probabilities, for a strike of 105 and an expiry of 1."""
    dt = 1 / steps
    spread, growth, drift = VOL * dt**0.5, np.exp((RATE - YIELD) * dt), (RATE - YIELD - VOL**2 / 2) * dt
    if kind == "crr":
        down, up = np.exp([-spread, spread])
        return [down, up], np.array([up - growth, growth - down]) / (up - down)
    if kind == "jarrow_rudd":
        return np.exp([drift - spread, drift + spread]), [0.5, 0.5]
    if kind == "leisen_reimer":
        d = (np.log(100 / 105) + steps * drift) / VOL + np.array([0, VOL])
        p, tilted = 0.5 + np.sign(d) / 2 * np.sqrt(
            1 - np.exp(-((d / (steps + 1 / 3 + 0.1 / (steps + 1))) ** 2) * (steps + 1 / 6))
        )
        return [growth * (1 - tilted) / (1 - p), growth * tilted / p], [1 - p, p]
    jumps = 1.5**0.5 * spread * np.array([-1, 0, 1])
    if kind == "kamrad_ritchken":
        return np.exp(jumps), np.array([1 / 3, 1 / 3, 1 / 3]) + drift * jumps / (2 * jumps[2] ** 2)
    factors = np.exp(drift + jumps)
    return factors, np.linalg.solve(np.vander(factors, increasing=True).T, [1, growth, growth**2 * np.exp(spread**2)])


def textbook_put(kind, steps, exercise_steps):
    factors, chances = textbook_moves(kind, steps)

    def payoffs(step):
        nodes = np.arange(step * (len(factors) - 1) + 1)
        return np.maximum(105 - 100 * factors[0] ** step * (factors[1] / factors[0]) ** nodes, 0)

    values = payoffs(steps)
    for step in reversed(range(steps)):
        values = np.exp(-RATE / steps) * np.correlate(values, chances)
        values = np.maximum(values, payoffs(step)) if step in exercise_steps else values
    return values[0]


@pytest.mark.parametrize("kind", TREE_KINDS)
@pytest.mark.parametrize("steps", [5, 305])
def test_given_steps_give_the_textbook_value(kind, steps, backend):
    for exercise, at in (("european", ()), ("american", range(steps)), ([0.2, 0.6], (steps // 5, 3 * steps // 5))):
        result = gp.price(gp.Option("put", 105, 1, exercise=exercise), MARKET, FLAT, gp.Tree(kind, steps))
        assert result.price == pytest.approx(textbook_put(kind, steps, at), abs=1e-9)
        assert np.isnan(result.error)


@pytest.mark.parametrize("kind", TREE_KINDS)
@pytest.mark.parametrize("exercise", ["european", "american", [0.27, 0.71]])
def test_without_steps_it_meets_the_tolerance(kind, exercise):
    trade = gp.Option("put", [90, 105], 1, exercise=exercise), MARKET, FLAT
    result = gp.price(*trade, gp.Tree(kind))
    np.testing.assert_allclose(result.price, gp.price(*trade, tol=1e-7).price, rtol=0, atol=1e-3)
    assert set(result.status) == {"ok"}


def test_a_negative_probability_says_how_many_steps_would_do():
    trade = gp.Option("call", 100, 1), gp.Market(100, 0.1), gp.BlackScholes(0.013)
    with pytest.raises(gp.InvalidInput, match=r"outside \[0, 1\]") as caught:
        gp.price(*trade, gp.Tree(steps=10))
    assert re.search(r"needs (\d+) steps", str(caught.value))[1] == "60"  # (rate / vol)², rounded up
    assert_within(gp.price(*trade, gp.Tree()), gp.price(*trade).price)


def test_memory_is_linear_in_the_steps():
    tracemalloc.start()
    gp.price(gp.Option("put", 105, 1, exercise="american"), MARKET, FLAT, gp.Tree(steps=20_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 400
