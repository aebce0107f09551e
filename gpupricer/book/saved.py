"""The JSON files of `calibrate --save` and `surface --save`. docs/markets.md gives their format."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpupricer.book.dates import Calendar, Moment, parse_moment
from gpupricer.book.output import replacing
from gpupricer.core import checks
from gpupricer.errors import InvalidInput
from gpupricer.market import CashDividend, Curve, Market, ProportionalDividend
from gpupricer.models import MODELS, Model
from gpupricer.surface import Surface

FORMAT, VERSION = "gpupricer market", 1
Entry: TypeAlias = dict[str, Any]
"""An underlying's data by field: numbers and curves, the rows of `dividends`, a `surface`, or the row's `fault`."""


def _plain(value: Any) -> Any:
    return {"times": value.times.tolist(), "values": value.values.tolist()} if isinstance(value, Curve) else value


def _written(market: Market, fitted: Surface | Model) -> dict[str, Any]:
    entry = {name: _plain(getattr(market, name)) for name in ("spot", "rate", "dividend_yield", "future")}
    entry["dividends"] = [vars(dividend) for dividend in market.dividends]
    if isinstance(fitted, Surface):
        return entry | {"surface": {name: getattr(fitted, name).tolist() for name in ("expiries", "strikes", "vols")}}
    name = next(model.name for model in MODELS if isinstance(fitted, model.value_class))
    return entry | {"model": {"name": name, **vars(fitted)}}


def check_name(path: Path) -> None:
    if path.suffix.lower() != ".json":
        raise InvalidInput(f"save is {str(path)!r}, but its name must end in .json")


def write(path: Path, fits: Mapping[str, tuple[Market, Surface | Model]], as_of: Moment, calendar: Calendar) -> None:
    head = {
        "format": FORMAT,
        "version": VERSION,
        "as_of": str(as_of).replace(" ", "T"),
        "day_count": calendar.day_count,
    }
    text = json.dumps(head | {"underlyings": {name: _written(*fit) for name, fit in fits.items()}}, allow_nan=False)
    with replacing(path) as file:
        file.write(text.encode() + b"\n")


def _entry(given: Mapping[str, Any], years_past: float) -> Entry:
    """Checked by the value classes."""
    rates = {
        name: Curve(**value) if isinstance(value := given.get(name, 0.0), dict) else value
        for name in ("rate", "dividend_yield")
    }
    dividends = [
        (CashDividend if "amount" in each else ProportionalDividend)(**each) for each in given.get("dividends", ())
    ]
    market = Market(given["spot"], **rates, dividends=dividends, future=given.get("future", False))
    rows = [(each.time - years_past, vars(each).get("amount", 0), vars(each).get("fraction", 0)) for each in dividends]
    entry = vars(market) | {"dividends": np.array(rows, float).reshape(-1, 3)}
    if "surface" in given:
        entry["surface"] = Surface._fitted(**given["surface"])
    if "model" in given:
        fields, known = dict(given["model"]), {model.name: model for model in MODELS if model.search}
        checks.one_of("the model's name", name := fields.pop("name"), tuple(known))
        entry |= vars(known[name].value_class(**fields))
    for name in (name for name, value in entry.items() if name != "dividends" and np.ndim(value)):
        raise InvalidInput(f"{name} is a list, but must be a number")
    return entry


def is_json(path: Path) -> bool:
    if path.suffix.lower() == ".json" or not path.is_file():
        return path.suffix.lower() == ".json"
    with path.open("rb") as file:
        return file.read(64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def read(path: Path, start: Moment, calendar: Calendar) -> dict[str, Entry]:
    """For trades that are valued at `start`. Curves and surfaces keep their times to run, and dividends their dates."""
    try:
        saved = json.loads(path.read_bytes())
    except OSError as error:
        raise InvalidInput(f"it cannot be read: {error.strerror or error}") from None
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"it is not JSON, or is cut short ({error})") from None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise InvalidInput("it is not a file that `calibrate --save` or `surface --save` wrote")
    if saved.get("version") != VERSION:
        raise InvalidInput(f"its format version is {saved.get('version')!r}, but this release reads {VERSION}: upgrade")
    try:
        if saved["day_count"] != calendar.day_count:
            raise InvalidInput(f"its times are in {saved['day_count']}: give --day-count {saved['day_count']}")
        if (as_of := parse_moment(saved["as_of"], set)) is None:
            raise InvalidInput(f"as_of is {saved['as_of']!r}, but must be a date")
        years_past = float(calendar.years(Moment(as_of.day), Moment(start.day)))
        entries = {name: _entry(given, years_past) for name, given in saved["underlyings"].items()}
    except KeyError as error:
        raise InvalidInput(f"it lacks {error}") from None
    except InvalidInput:
        raise
    except (TypeError, AttributeError, ValueError) as error:
        raise InvalidInput(f"it is damaged ({error})") from None
    if as_of.day != start.day:
        warnings.warn(
            f"the market {path} is stale: it is of {Moment(as_of.day)}, and the trades are valued on "
            f"{Moment(start.day)}. Its spots, and its curves and volatilities by time to run, are used as they stand",
            stacklevel=2,
        )
    return entries
