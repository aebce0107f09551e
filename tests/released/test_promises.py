"""Every release's names, parameters, flags, files and pickles still work."""

import copy
import json
import pickle
from functools import cache
from importlib import import_module

import numpy as np
import polars as pl
import pytest

import gpupricer as gp
from tests.released import record

RELEASES = sorted(path.parent for path in record.HERE.glob("*/interface.json"))
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
interface, values = cache(record.interface), cache(record.values)


def released(folder, part):
    return json.loads((folder / "interface.json").read_text())[part]


def assert_alike(found, expected):
    """Compare two values through their public attributes."""
    assert type(found) is type(expected)
    if isinstance(expected, BaseException):
        assert found.args == expected.args
    elif type(expected).__module__.startswith("gpupricer"):
        for name in (name for name in record._attributes(type(expected)) if not callable(getattr(expected, name))):
            assert_alike(getattr(found, name), getattr(expected, name))
    elif isinstance(expected, dict | list | tuple):
        for key in expected if isinstance(expected, dict) else range(len(expected)):
            assert_alike(found[key], expected[key])
    elif isinstance(expected, pl.DataFrame):
        assert found.equals(expected)
    else:
        np.testing.assert_array_equal(found, expected)


def test_every_release_is_recorded():
    assert [folder.name for folder in RELEASES] == ["0.1", "0.2", "0.3"]


@each_release
def test_parameters_keep_their_names_places_and_defaults(folder):
    for name, before in released(folder, "parameters").items():
        now = {parameter[0]: parameter for parameter in interface()["parameters"][name]}
        placed = [parameter[0] for parameter in before if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert [key for key in now if now[key][1] == "POSITIONAL_OR_KEYWORD"][: len(placed)] == placed, name
        for key, _, *default in before:
            is_auto = (key, default) == ("dtype", ["'float64'"])  # "auto" is float64 wherever float32 would show
            assert key in now, f"{name} has lost {key}"
            assert not default or now.pop(key)[2:] == default or is_auto, f"{name} has another default for {key}"
        added = (now[key] for key in now.keys() - {parameter[0] for parameter in before})
        assert all(len(parameter) == 3 or "VAR" in parameter[1] for parameter in added), f"{name} needs more"


@each_release
@pytest.mark.parametrize("part", ["attributes", "flags"])
def test_attributes_and_flags_are_all_there(part, folder):
    for name, before in released(folder, part).items():
        assert set(before) <= set(interface()[part][name]), name


@each_release
def test_each_name_imports_from_the_module_that_defined_it(folder):
    for name, (module, attribute) in released(folder, "modules").items():
        today = getattr(import_module(interface()["modules"][name][0]), attribute)
        assert getattr(import_module(module), attribute) is today


@each_release
@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
def test_a_stored_book_opens_whole_and_has_its_prices(suffix, folder):
    before = pl.read_csv(folder / "priced.csv", schema_overrides={"id": pl.String})
    now = gp.price_book(folder / f"priced.{suffix}", as_of=record.AS_OF, greeks=True)
    assert set(before.columns) <= set(now.columns)
    assert (now["id"].to_list(), now["desk"][0].lstrip("'")) == (["007", "b", "c"], "=north")
    np.testing.assert_allclose(now["price"], before["price"], rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("priced", sorted(record.HERE.glob("*/on_*.csv")), ids=lambda path: path.stem)
def test_a_saved_fit_opens_and_gives_its_prices(priced):
    before, fits = pl.read_csv(priced), priced.with_name(priced.stem.removeprefix("on_") + ".json")
    now = gp.price_book(priced, as_of=record.AS_OF, market=fits)
    assert ((now["price"] - before["price"]).abs() <= now["error"] + before["error"] + 1e-9).all()


@each_release
def test_stored_pickles_load(folder):
    stored = pickle.loads((folder / "values.pickle").read_bytes())
    assert len(stored) >= 23
    for name, value in ((name, pickle.loads(content)) for name, content in stored.items()):
        assert type(value) is type(values()[name])
        assert_alike(copy.deepcopy(value), value)
        if name not in ("result", "implied", "calibration", "solution", "risk", "fit", "paths", "pde", "tree"):
            assert_alike(value, values()[name])


@pytest.mark.parametrize("again", [lambda value: pickle.loads(pickle.dumps(value)), copy.copy, copy.deepcopy])
def test_every_public_value_and_result_pickles_and_copies(again):
    classes = {value for name in gp.__all__ if isinstance(value := getattr(gp, name), type)}
    assert classes - {gp.Portfolio} <= set(map(type, values().values()))
    for value in values().values():
        assert_alike(again(value), value)
    assert "below" in again(gp.implied_vol(1, gp.Option("call", 80, 1), gp.Market(100))).message
