"""Gradients the slow way: by moving each public input, and pricing again."""

from dataclasses import replace

import numpy as np

import gpupricer as gp


def _moved(holder, name, index, step):
    name = "surface" if isinstance(holder, gp.LocalVol) else name
    value = getattr(holder, name)
    if isinstance(value, gp.Curve | gp.Surface):
        part = "values" if isinstance(value, gp.Curve) else "vols"
        numbers = getattr(value, part).copy()
        numbers[index] += step
        return replace(holder, **{name: replace(value, **{part: numbers})})
    if name == "dividends":
        dividends, part = list(value), "amount" if isinstance(value[index[0]], gp.CashDividend) else "fraction"
        dividends[index[0]] = replace(value[index[0]], **{part: getattr(value[index[0]], part) + step})
        return replace(holder, dividends=dividends)
    return replace(holder, **{name: value + step})


def moved(market, model, key, index, step):
    if not isinstance(model, gp.Correlated):
        return (
            (_moved(market, key, index, step), model)
            if hasattr(market, key)
            else (market, _moved(model, key, index, step))
        )
    if key == "correlation":
        count = len(market)
        matrix = np.where(np.eye(count, dtype=bool), 1.0, model.correlation)
        matrix[index] = matrix[index[::-1]] = matrix[index] + step * (index[0] != index[1])
        return market, replace(model, correlation=matrix)
    name, _, asset = key.rstrip("]").partition("[")
    pairs = [
        moved(*pair, name, index, step) if asset in ("", str(k)) else pair
        for k, pair in enumerate(zip(market, model.models, strict=True))
    ]
    return [own for own, _ in pairs], replace(model, models=[own for _, own in pairs])


def by_differences(found, option, market, model, *method, step=1e-6, keys=None, **settings):
    """Central ones, for the entries of this one trade's gradient."""
    slopes = {}
    for key in keys or found.gradient:
        size, slopes[key] = step * (100 if key.startswith("spot") else 1), np.zeros(np.shape(found.gradient[key]))
        for index in np.ndindex(slopes[key].shape):
            up, down = (
                gp.price(option, *moved(market, model, key, index, h), *method, **settings) for h in (size, -size)
            )
            slopes[key][index] = (up.price - down.price) / (2 * size)
    return slopes


def assert_near(found, expected, share, errors=0):
    """Within a share of each key's largest entry, and so many of its own errors."""
    for key, slopes in expected.items():
        allowed = share * np.abs(slopes).max() + 1e-6 + (errors * found.gradient_error[key] if errors else 0)
        assert (np.abs(found.gradient[key] - slopes) <= allowed).all(), (key, found.gradient[key], slopes)
