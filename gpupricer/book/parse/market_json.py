"""The JSON files of `save_market`, `calibrate --save` and `surface --save`. docs/markets.md gives their format."""

from __future__ import annotations

import difflib
import json
import warnings
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gpupricer.base import checks
from gpupricer.base.fields import FIELDS, PERCENT_FROM, Unit
from gpupricer.book.parse.market_entry import MODEL_NAMES, Entry, warn_if_stale
from gpupricer.book.schema import currencies, symbols
from gpupricer.dates.calendar import Calendar, Moment, parse_moment
from gpupricer.errors import InvalidInput
from gpupricer.fitting import last_quoted
from gpupricer.marketdata.values import CashDividend, Curve, Market, ProportionalDividend
from gpupricer.models import MODELS, Model
from gpupricer.volatility.surface import Surface

FORMAT, VERSION = "gpupricer market", 2
_FILE_KEYS = ("format", "version", "as_of", "day_count", "underlyings")
_KEYS = ("spot", "rate", "dividend_yield", "future", "dividends", "surface", "model", "currency", "quoted_spot")
_NAMED = {model.name: model for model in MODELS if model.has_leverage or not model.is_local}
"""A surface alone stands for its local volatility."""


def _plain(value: Any) -> Any:
    return {"times": value.times.tolist(), "values": value.values.tolist()} if isinstance(value, Curve) else value


def written(market: Market, model: Surface | Model | None, quoted_spot: float | None = None) -> dict[str, Any]:
    """Return one underlying's market and model as the JSON object that holds them."""
    entry = {name: _plain(getattr(market, name)) for name in ("spot", "rate", "dividend_yield", "future")}
    entry["dividends"] = [vars(dividend) for dividend in market.dividends]
    entry |= {} if quoted_spot in (None, market.spot) else {"quoted_spot": quoted_spot}
    fields = {"surface": model} if isinstance(model, Surface) else model._columns() if model else {}
    for surface in (each for each in fields.values() if isinstance(each, Surface)):
        entry["surface"] = {name: getattr(surface, name).tolist() for name in ("expiries", "strikes", "vols")}
    for dynamics in (each for each in MODELS if isinstance(model, each.value_class) and each.name in _NAMED):
        entry["model"] = {"name": dynamics.name} | {
            dynamics.argument(k): _plain(v) for k, v in fields.items() if not isinstance(v, Surface)
        }
    return entry


def from_python(name: str, given: Any) -> dict[str, Any]:
    """Return the JSON object of what `save_market` takes for one name."""
    if isinstance(given, Curve | float | int):
        return {"rate": _plain(given)}
    parts: tuple[Any, ...] = (*given, None, None) if isinstance(given, tuple | list) else (given, None, None)
    market, model, currency = parts[:3]
    checks.instance(f"the market of {name}", market, Market)
    checks.instance(f"the model of {name}", model, Model, Surface, type(None))
    checks.instance(f"the currency of {name}", currency, str, type(None))
    if market.quanto:
        raise InvalidInput(
            f"the market of {name} has a quanto, which in a book is a term of the trade: give it a pay_currency"
        )
    try:
        return json.loads(
            json.dumps(written(market, model) | ({"currency": currency} if currency else {}), default=_number)
        )
    except TypeError:
        raise InvalidInput(f"the market or the model of {name} holds an array, but each needs single numbers") from None


def _number(value: Any) -> Any:
    if np.ndim(value):
        raise TypeError
    return value.item()


def _version_of(underlying: Mapping[str, Any]) -> int:
    """Return the first version of the format that holds this object, which an earlier release may still read."""
    model, fits = underlying.get("model", {}), ("cev", "heston", "merton", "bates")
    is_plain = not model or (
        model["name"] in fits and "surface" not in underlying and not isinstance(model.get("vol"), dict)
    )
    return 1 if is_plain and "spot" in underlying and not {"currency", "quoted_spot"} & set(underlying) else 2


def check_name(path: Path) -> None:
    if path.suffix.lower() != ".json":
        raise InvalidInput(f"save is {str(path)!r}, but its name must end in .json")


def dumped(underlyings: Mapping[str, Any], as_of: Moment, day_count: str) -> bytes:
    """Return the content of a file that holds these objects, by name."""
    values = (
        FORMAT,
        max(map(_version_of, underlyings.values()), default=1),
        str(as_of).replace(" ", "T"),
        day_count,
        underlyings,
    )
    return json.dumps(dict(zip(_FILE_KEYS, values, strict=True)), allow_nan=False).encode() + b"\n"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in pairs).most_common(1):
        if count > 1:
            raise InvalidInput(f"it has the key {name!r} twice in one object")
    return dict(pairs)


def _check_keys(given: Collection[str], known: Collection[str], place: str) -> None:
    """Refuse a key that is a known one misspelt, and warn of any other."""
    for name in (name for name in given if name not in known):
        meant = difflib.get_close_matches(name.lower(), [each for each in known if each not in given], 1, 0.7)
        if meant := meant or [each for each in known if each not in given and name.lower() in each.split("_")]:
            raise InvalidInput(f"{place} has the key {name!r}: is {meant[0]!r} meant?")
        warnings.warn(f"{place} has the key {name!r}, which is not read: the keys are {', '.join(known)}", stacklevel=2)


def _warn_of_percentages(entry: Entry, place: str) -> None:
    """Warn of rates and volatilities that look like percentages.

    A fit may have a wild rate up to its first expiry, so a curve is judged by its middle.
    """
    values = {name: entry.get(name) for name in ("rate", "dividend_yield", "vol")} | {"vols": entry.get("surface")}
    for name, value in values.items():
        levels: Any = getattr(value, "values", getattr(value, "vols", value))
        typical = 0 if value is None else np.median(np.abs(levels))
        if typical >= PERCENT_FROM[FIELDS[name].unit if name in FIELDS else Unit.VOL] and "beta" not in entry:
            warnings.warn(
                f"{place} has about {typical:g} for {name}, which is read as {100 * typical:g}%: "
                f"for {typical:g}%, write {typical / 100:g}",
                stacklevel=2,
            )


def _model_entry(given: dict[str, Any], surface: Surface | None) -> Entry:
    checks.one_of("the model's name", name := given.pop("name"), tuple(_NAMED))
    dynamics = _NAMED[name]
    if surface and dynamics.is_lognormal and not given:
        return {"model": dynamics.code}
    given = {key: Curve(**value) if isinstance(value, dict) else value for key, value in given.items()}
    if not dynamics.is_local:
        columns = dynamics.value_class(**given)._columns()
        return {key: FIELDS[key].words[value] if isinstance(value, str) else value for key, value in columns.items()}
    if surface is None:
        raise KeyError("surface")
    defaults = {field.name: field.default for field in dynamics.fields if not field.required}
    if unknown := set(given) - {field.name for field in dynamics.parameters}:
        raise InvalidInput(f"the model {name} has no parameter {min(unknown)!r}")
    columns = dynamics.value_class._of_columns(defaults | given | {"vol": surface})._columns()
    return {key: value for key, value in columns.items() if key != "vol"} | {"model": dynamics.code}


def entry_of(given: Mapping[str, Any], place: str) -> Entry:
    """Return one underlying's data, which the value classes check. Its dividends count from the file's date."""
    _check_keys(given, _KEYS, place)
    rates = {
        name: Curve(**value) if isinstance(value := given.get(name, 0.0), dict) else value
        for name in ("rate", "dividend_yield")
    }
    if set(given) == {"rate"}:  # a currency
        return {"rate": Market(1, rates["rate"]).rate}
    dividends = [
        (CashDividend if "amount" in each else ProportionalDividend)(**each) for each in given.get("dividends", ())
    ]
    market = Market(
        given["spot"], rates.get("rate", 0), rates.get("dividend_yield", 0), dividends, given.get("future", False)
    )
    rows = [(each.time, vars(each).get("amount", 0), vars(each).get("fraction", 0)) for each in dividends]
    entry = vars(market) | {"dividends": np.array(rows, float).reshape(-1, 3)}
    del entry["quanto"]
    for name in {"rate"} - set(given):
        del entry[name]
    if "quoted_spot" in given:
        entry |= {"quoted_spot": Market(given["quoted_spot"]).spot, "fitted_spot": market.spot}
    if "currency" in given:
        entry["currency"] = currencies.codes(pl.Series([given["currency"]], dtype=pl.String))[0]
    surface = Surface._fitted(**given["surface"]) if "surface" in given else None
    if "model" in given:
        entry |= _model_entry(dict(given["model"]), surface)
    for name in (name for name, value in entry.items() if name != "dividends" and np.ndim(value)):
        raise InvalidInput(f"{name} is a list, but must be a number")
    if surface:
        entry |= {"surface": surface, "fitted_spot": market.spot, "last_quoted": last_quoted(surface)}
        entry["usual_model"] = next(model.code for model in MODELS if model.is_local)
    if not dividends and (isinstance(market.dividend_yield, Curve) or market.dividend_yield):
        entry["has_forwards"] = True
    _warn_of_percentages(entry, place)
    return entry


def is_json(path: Path) -> bool:
    if path.suffix.lower() == ".json" or not path.is_file():
        return path.suffix.lower() == ".json"
    with path.open("rb") as file:
        return file.read(64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


class SavedFits:
    """A file of saved fits. On another date, curves and surfaces keep their times to run, and dividends their dates."""

    def __init__(self, path: Path, calendar: Calendar) -> None:
        self._path, self._calendar, self._has_warned = path, calendar, False
        saved = self._parsed()
        try:
            _check_keys(saved, _FILE_KEYS, f"the market {path}")
            if saved["day_count"] != calendar.day_count:
                raise InvalidInput(f"its times are in {saved['day_count']}: give --day-count {saved['day_count']}")
            if (as_of := parse_moment(saved["as_of"], set)) is None:
                raise InvalidInput(f"as_of is {saved['as_of']!r}, but must be a date")
            self.as_of, self.underlyings = as_of, dict(saved["underlyings"].items())
            entries = [entry_of(given, f"{name or 'the fit'} in {path}") for name, given in self.underlyings.items()]
        except KeyError as error:
            raise InvalidInput(f"it lacks {error}") from None
        except InvalidInput:
            raise
        except (TypeError, AttributeError, ValueError) as error:
            raise InvalidInput(f"it is damaged ({error})") from None
        self.names = symbols.keys(pl.Series(list(self.underlyings), dtype=pl.String)).to_list()
        self.has_currencies = any("currency" in entry for entry in entries)
        self._entries = dict(zip(self.names, entries, strict=True))
        for key, count in Counter(self.names).items():
            if count > 1:
                faults = dict.fromkeys((*_KEYS, *MODEL_NAMES), f"{path} lists it twice")
                self._entries[key] = {"faults": faults}

    def _parsed(self) -> dict[str, Any]:
        try:
            saved = json.loads(self._path.read_bytes(), object_pairs_hook=_without_repeats)
        except InvalidInput:
            raise
        except OSError as error:
            raise InvalidInput(f"it cannot be read: {error.strerror or error}") from None
        except (ValueError, RecursionError) as error:
            raise InvalidInput(f"it is not JSON, or is cut short ({error})") from None
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise InvalidInput("it is not a file that `save_market`, `calibrate --save` or `surface --save` wrote")
        if (version := saved.get("version")) not in range(1, VERSION + 1):
            raise InvalidInput(f"its format version is {version!r}, but this release reads up to {VERSION}: upgrade")
        return saved

    def on(self, start: Moment) -> dict[str, Entry]:
        self._has_warned = self._has_warned or warn_if_stale(str(self._path), self.as_of.day, start)
        passed = float(self._calendar.years(Moment(self.as_of.day), Moment(start.day)))
        passed += np.nan_to_num(start.time - np.nan_to_num(self.as_of.time)) / self._calendar.days_in_year
        return {
            key: entry | ({"dividends": entry["dividends"] - [passed, 0, 0]} if "dividends" in entry else {})
            for key, entry in self._entries.items()
        }
