"""Where a book keeps each field: in a column, a symbol, a heading, its title lines or the user's settings."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np
import polars as pl

from gpupricer.book.schema import currencies, matching, numbers, optional_columns, side_by_side, symbols, titles, words
from gpupricer.book.schema.columns import (
    FIELDS,
    LOOSE_DATES,
    MODEL_FIELDS,
    OTHER_KEYS,
    OWN_KEYS,
    REQUIRED,
    field_named,
    further_assets,
    key,
    numbered_field,
    words_of,
)
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.book.schema.samples import Sample, Samples
from gpupricer.book.schema.sections import HEADING, Sections
from gpupricer.book.schema.source import FAULT, HIDDEN, WIDTH, CellSource
from gpupricer.dates import calendar
from gpupricer.errors import InvalidInput

_QUOTES, _POSITION = (
    {"bid", "ask", "market_price", "underlying"},
    {"side", "multiplier", "quantity", "long_quantity", "short_quantity", "currency"},
)
_NEVER_QUOTED = {"asset_class", "put_strike", "knock_in_monitoring", "pay_time", "pay_currency"}
_NEVER_QUOTED |= {"quanto_rate", "quanto_vol", "quanto_correlation"}
_IN_SYMBOLS = ("underlying", "right", "strike", "expiry")
LEAST_PERCENT_VOL = 3
"""Quoted volatilities whose median is above this are percentages."""


class Layout:
    """A `quoted` book is read for its quotes, and not for a model. A `grouped` one is added up by underlying.

    `known` holds the names that the market data has, which can show a column of underlyings under any header.
    """

    def __init__(
        self, source: CellSource, reading: ReadOptions, quoted: bool, grouped: bool = False, known: Collection[str] = ()
    ) -> None:
        self.source, self.reading, self.quoted = source, reading, quoted
        self._needs_names = grouped or bool(reading.markets or reading.histories)
        self.is_own = self._has_own_headers()
        """Whether it is in the book format, and not a vendor's. Less is inferred from such a book."""
        self._sections = Sections(source, not self.is_own)
        self.samples = Samples(self._sections.chunks)
        self.sides = None if self.is_own else side_by_side.find(source, self.samples)
        self.names = list(self.sides.columns) if self.sides else source.names
        if self.sides:
            self.samples = Samples(self._rows)

        self.constants: dict[str, str] = {}
        """The text of each field that is the same in every row."""
        self.origins: dict[str, str] = {}
        """For the summary: where each field is from, unless from a column of its own name."""
        self.strike_unit = 1
        self.years_column: str | None = None
        """The years to run, where a column of them stands beside the expiry's date."""
        self.fields = self._columns(known)
        """Each field's column in the chunks."""
        for field, text in reading.cells.items():
            self._supply(field, "as set", text)
        self._choose_sources()
        self._look_elsewhere()
        self.further = self._further_assets()
        """The same, for the second asset and each after it."""
        self.pair_column = self._pair_column()
        """The column of underlyings, if some are currency pairs."""
        self.percent = {field for field, name in self.fields.items() if "%" in name}
        """The fields whose plain numbers are percentages."""
        self._find_units()
        self._check()

    def _has_own_headers(self) -> bool:
        own = {OWN_KEYS.get(key(name)) for name in self.source.names} | ({"spot"} if self.reading.markets else set())
        has_options = {"symbol", "right"} & set(map(field_named, self.source.names))
        own |= {"right", "strike", "expiry"} if "payoff" in own and ("call_times" in own or not has_options) else set()
        return own >= {*REQUIRED, *(["market_price"] if self.quoted else [])}

    @property
    def reads_quotes(self) -> bool:
        return self.quoted or self.reading.imply_forwards

    @property
    def may_have_several_assets(self) -> bool:
        return bool(self.further) or self._says_several()

    def _says_several(self) -> bool:
        return bool({"on", "call_times"} & set(self.fields) or (self.reading.named_scripts and "payoff" in self.fields))

    @cached_property
    def script_columns(self) -> dict[str, str]:
        """The column of each term or state of the scripts that has one."""
        headers = {key(name): name for name in reversed(self.names)}
        names = (name for script in self.reading.named_scripts.values() for name in (*script.terms, *script.state))
        return {name: headers[key(name)] for name in names if key(name) in headers}

    @property
    def unread(self) -> list[str]:
        """The columns that give no field."""
        read = {name for fields in (self.fields, self.script_columns, *self.further) for name in fields.values()}
        return [name for name in self.names if name not in read and name != self.years_column]

    @property
    def losses(self) -> list[str]:
        """What the file holds and its output does not."""
        has_lines = any("".join(row).strip() for row in self.source.title)
        has_lines |= bool(self._sections.headed) or self._sections.has_notes
        return self.source.others + ["title lines"] * has_lines + ["layout"] * bool(self.sides)

    def is_vendors(self, field: str) -> bool:
        """Return whether the field is read from a column whose header the book format lacks."""
        name = self.fields.get(field, HIDDEN)
        return not name.startswith(HIDDEN) and OWN_KEYS.get(key(name)) != field

    def is_plain(self, field: str) -> bool:
        """Return whether the right or the strike has a column of its own name, written as an output would write it."""
        pattern = r"^(call|put)$" if field == "right" else r"^[0-9.]+$"
        return self.fields[field] == field and bool(self._sample(field).texts.str.contains(pattern).all())

    def _wanted(self) -> set[str]:
        wanted = set(FIELDS) - (set() if self.reads_quotes else _QUOTES)
        wanted |= {"underlying"} if self._needs_names else set()
        wanted -= {"forward", "discount"} if self.reading.imply_forwards else set()
        if self.quoted:
            return wanted - _POSITION - _NEVER_QUOTED - set(MODEL_FIELDS) | {"vol"}
        return wanted - {"symbol"} if self.is_own else wanted

    def _columns(self, known: Collection[str]) -> dict[str, str]:
        headers = self.names if self.sides else self.source.header
        meanings = {name: OWN_KEYS.get(key(header or "")) for name, header in zip(self.names, headers, strict=True)}
        for name in (name for name in self.names if meanings[name] == "vol" and not self.is_own):
            if matching.is_count(name, self.samples[name]) and not self.samples[name].has_percents:
                meanings[name] = None  # a volume
        meanings |= dict.fromkeys(optional_columns.passed_through(meanings, self.samples, self.reading))
        expiries = [name for name in self.names if meanings[name] == "expiry"]
        if len(expiries) == 2 and "expiry" not in {*self.reading.cells, *self.reading.headers}:
            years, dated = sorted(expiries, key=lambda name: bool(self.samples[name].days))
            if self.samples[dated].days and self.samples[years].middle < calendar.LONGEST_YEARS:
                self.years_column, meanings[years] = years, None
        wanted = self._wanted() - set(self.reading.cells) - ({"right"} if self.sides else set())
        headed = self._sections.headed if not self.is_own and self.samples.head.height else ()
        fields = matching.match(meanings, self.samples, self.reading.headers, wanted, headed)
        if self._needs_names and "underlying" in wanted and "symbol" not in fields:  # each may have but one trade
            free = [
                name for name in self.names if name not in fields.values() and not self.samples[name].symbols.height
            ]
            for name in (name for word in OTHER_KEYS["underlying"] for name in free if key(name) == word):
                fields.setdefault("underlying", name)
            for name in free if known and "underlying" not in fields else ():
                names = symbols.keys(self.samples[name].texts)
                if 5 * names.is_in(list(known)).sum() >= max(len(names), 1):
                    fields.setdefault("underlying", name)
        self.origins |= {field: f"from {name!r}" for field, name in fields.items() if key(name) != key(field)}
        return fields

    def _further_assets(self) -> list[dict[str, str]]:
        """Return the columns of the assets after the first.

        A second spot shows a second asset even where no row says what the payoff is on, which is then an error.
        """
        found = further_assets(self.names)
        has_second = found and "spot" in found[0] and self.samples[found[0]["spot"]].numbers.size and not self.quoted
        found = found if has_second or self._says_several() else []
        idle = ["weight"] * ("on" not in self.fields)
        idle += ["correlation"] * (not found and not self._says_several())
        for field in (field for field in idle if field in self.fields):
            warnings.warn(
                f"{field} is not used, since no column `on` makes a trade one on several assets", stacklevel=2
            )
            self._drop(field)
        return found

    def _pair_column(self) -> str | None:
        keys = (*OTHER_KEYS["underlying"], "pair", "asset")
        named = (name for name in self.names if name == self.fields.get("underlying") or key(name) in keys)
        pairs = (name for name in named if currencies.of_pairs(self.samples[name].texts).is_not_null().any())
        return None if self.quoted else next(pairs, None)

    def _supply(self, field: str, origin: str, text: str | None = None, column: str | None = None) -> None:
        self.fields[field] = column or HIDDEN + field
        self.origins[field] = origin if text is None else f"{text} {origin}"
        if text is not None:
            self.constants[field] = text

    def _drop(self, *fields: str) -> None:
        for field in fields:
            self.fields.pop(field, None)
            self.origins.pop(field, None)

    def _sample(self, field: str) -> Sample:
        if field in self.constants or self.fields.get(field, HIDDEN).startswith(HIDDEN):
            return Sample(pl.Series([self.constants[field]] if field in self.constants else [], dtype=pl.String))
        return self.samples[self.fields[field]]

    def _choose_sources(self) -> None:
        """Choose where each field is read from.

        Of two sources for one fact, the user's choice comes first, and then the better.
        """
        fields, chosen = self.fields, {*self.reading.cells, *self.reading.headers}
        if "days_to_expiry" in chosen and "expiry" not in chosen:
            self._drop("expiry")
        if "discount" in fields and ("rate" in fields or "forward" not in fields) and "discount" not in chosen:
            self._drop("discount")
        if "forward" not in chosen and abs(np.log(self._sample("forward").middle / self._sample("spot").middle)) > 1:
            self._drop("forward")  # it holds forward points, or something else
        if not {"bid", "ask"} <= set(fields):
            self._drop("bid", "ask")
        elif self.is_vendors("market_price") and "market_price" not in chosen:
            self._drop("market_price")
        if self.quoted and "vol" in self.reading.headers:
            self._drop(*{"bid", "ask", "market_price"} - chosen)
        elif self.quoted and {"bid", "market_price"} & set(fields):
            self._drop("vol")
        if self.reading.timing.is_given:
            if len(days := self._sample("quote_date").days) > 1 and not (self.is_own and not self.quoted):
                warnings.warn(f"the book has {len(days)} quote dates or more, but all count from as_of", stacklevel=2)
            self._drop("quote_date")
        elif key(fields.get("quote_date", "")) in map(key, LOOSE_DATES.split()) and "quote_date" not in chosen:
            holds_trades = any(OWN_KEYS.get(key(name)) == "quantity" for name in self.names)
            if (self.is_own and not self.quoted) or (holds_trades and len(self._sample("quote_date").days) > 1):
                if self._sample("expiry").days:
                    matching.warn_of(fields["quote_date"], "quote_date")
                self._drop("quote_date")

    def _look_elsewhere(self) -> None:
        fields, title, headed = self.fields, self.source.title, self._sections.headed
        if self.sides:
            if "right" in fields:
                raise InvalidInput("right is given, but the book has calls and puts side by side")
            self._supply("right", "from calls and puts side by side", column=side_by_side.RIGHT)
        has_days = "days_to_expiry" in fields and "days_to_expiry" in {*self.reading.cells, *self.reading.headers}
        for field in _IN_SYMBOLS if "symbol" in fields else ():
            if field not in fields and field in self._wanted() and not (field == "expiry" and has_days):
                self._supply(field, self.origins.get("symbol", f"from {fields['symbol']!r}"))
        self.origins.pop("symbol", None)

        first_expiry = None
        if not self.is_own and self.samples.head.height:  # reading the head finds the first headings
            first_expiry = titles.expiry(title, "expiry" in headed)
            for field, first in (("expiry", first_expiry), ("right", titles.right(title))):
                if field not in fields and (first or field in headed):
                    self._supply(field, "from the headings", column=HEADING[field])
            for field, text in titles.market(title).items():
                if field not in fields:
                    self._supply(field, "from the title lines", text)
        if not {"expiry", "days_to_expiry"} & set(fields) and (date := titles.expiry_in_name(self.source.file_name)):
            self._supply("expiry", "from the file's name", date)
        if not self.reading.timing.is_given and "quote_date" not in fields and "expiry" in fields:
            if date := titles.quote_date(title, not self.is_own, first_expiry):
                self._supply("quote_date", "from the title lines", date)
            elif not self.is_own and (date := self._date_by_time_left(fields.get("days_to_expiry"), 1)):
                self._supply("quote_date", f"from the expiry less {fields['days_to_expiry']!r}", date)
            elif date := self._date_by_time_left(self.years_column, self.reading.timing.days_in_year):
                self._supply("quote_date", f"from the expiry less {self.years_column!r}", date)
            elif self.reads_quotes and not self.is_own and (name := self._lone_date_column()):
                self._supply("quote_date", f"from {name!r}", column=name)
            elif self.years_column:
                self._supply("expiry", f"from {self.years_column!r}", column=self.years_column)
                self.years_column = None
        if "expiry" in fields:
            self._drop("days_to_expiry")

    def _date_by_time_left(self, column: str | None, days_in_unit: int) -> str | None:
        """Return the quote date, if every expiry less its time to run in this column gives the same one."""
        if not {self.fields["expiry"], column} <= set(self.samples.head.columns):
            return None
        pairs = self.samples.head[[self.fields["expiry"], str(column)]].cast(pl.String).drop_nulls()
        for order in ("dmy", "mdy"):
            with contextlib.suppress(ValueError):
                ends = [
                    (calendar.parse_moment(end, {order}.copy), left) for end, left in pairs.unique().head(100).rows()
                ]
                days = [end.day - days_in_unit * float(left.strip().rstrip("dD")) for end, left in ends if end]
                if days and np.abs(np.subtract(days, round(days[0]))).max() <= 1e-4 * days_in_unit:
                    return str(calendar.Moment(round(days[0])))
        return None

    def _lone_date_column(self) -> str | None:
        """Return the one unread column that holds a single date, no later than any expiry: a chain's quote date."""
        other_events = (
            r"\b(last|list|listing|listed|issue|first|div|dividend|ex|earnings|settle|settlement|pay|start)\b"
        )
        first = min(self._sample("expiry").days, default=np.inf)
        free = (name for name in self.names if name not in self.fields.values())
        found = [
            name
            for name in free
            if not re.search(other_events, words_of(name))
            and (sample := self.samples[name]).texts.n_unique() == 1
            and (calendar.DATE_IN_TEXT.search(sample.texts[0]) or "date" in key(name))
            and min(sample.days, default=np.inf) <= first
            and sample.days
        ]
        return found[0] if len(found) == 1 else None

    def _strikes_are_thousandths(self) -> bool:
        strikes, spots, head = self._sample("strike"), self._sample("spot"), self.samples.head.head(2000)
        if not strikes.middle >= 500 or (strikes.numbers % 10).any():
            return False
        if self.fields.get("symbol", HIDDEN) in head.columns:
            given = numbers.parse(head[self.fields["strike"]], lambda: {"point"}, False).values
            ratios = given / symbols.parse(head[self.fields["symbol"]])["strike"].to_numpy()
            if np.isclose(ratios, 1000).sum() > np.isfinite(ratios).sum() / 5:
                return True
        may_be_thousands = self.source.separator != "," and "spot" not in self.reading.cells
        if may_be_thousands and spots.matches(numbers.EITHER_WAY):
            return False
        return bool(250 < strikes.middle / spots.middle < 4000 and strikes.numbers.min() > 10 * spots.numbers.min())

    def _find_units(self) -> None:
        if self._strikes_are_thousandths():
            if self.is_own and not self.quoted:
                warnings.warn("the strikes are about 1,000 times the spots, and are read as they stand", stacklevel=2)
            else:
                self.strike_unit = 1000
                self.origins["strike"] = f"from {self.fields['strike']!r} over 1,000"
        if "vol" in self.fields and (self.quoted or self.is_vendors("vol")):
            vols = self._sample("vol")
            if vols.middle > LEAST_PERCENT_VOL and not vols.has_percents:
                self.percent.add("vol")
                self.origins["vol"] = f"from {self.fields['vol']!r} in percent"
        if self.reads_quotes and "settle_in" not in self.fields and self._sample("symbol").symbols["in_coins"].any():
            premiums = self._sample("market_price" if "market_price" in self.fields else "ask")
            if premiums.middle < 1:
                self._supply("settle_in", "as the premiums are in coins", "foreign")
        if "bid" in self.fields and "market_price" not in self.fields:
            self.origins = {field: origin for field, origin in self.origins.items() if field not in ("bid", "ask")}
            self.origins["market_price"] = f"from the mid of {self.fields['bid']!r} and {self.fields['ask']!r}"

    def _check(self) -> None:
        have = set(self.fields) | ({"expiry"} if "days_to_expiry" in self.fields else set())
        have |= {"rate"} if "discount" in have else set()
        have |= {"long_quantity"} if "short_quantity" in have else set()
        have |= {"market_price"} if "bid" in have or (self.quoted and "vol" in have) else set()
        have |= {"spot", "rate", "dividend_yield"} if self.reading.imply_forwards else set()
        supplied = {"spot", "rate"} if self.reading.markets else set()
        supplied |= {"right", "strike", "expiry"} if "call_times" in have or self._has_other_trades() else set()
        absent = self._wanted() - have - ({"vol"} if "market_price" in have and self.quoted else set())
        absent -= {"long_quantity", "short_quantity"} if "quantity" in have else set()
        absent -= _NEVER_QUOTED
        absent -= set() if self.reading.markets else {"underlying"}
        unread = [name for name in self.unread if OWN_KEYS.get(key(name)) not in optional_columns.OPTIONAL]
        lookalikes = matching.lookalikes(unread, absent)
        if missing := [
            field for field in (*REQUIRED, *["market_price"] * self.reads_quotes) if field not in have | supplied
        ]:
            hints = "".join(f" Is {name!r} meant as {field}?" for name, field in lookalikes.items() if field in missing)
            raise InvalidInput(
                f"the book has no column for {' or '.join(missing)}: "
                f"give --column {missing[0]}=HEADER or --set {missing[0]}=VALUE"
                f"{', or --market, or --imply-forwards for a chain' * (missing == ['spot'])}.{hints}"
            )
        for name, field in lookalikes.items():
            if len(self.samples[name].texts) or not (field_named(name) or numbered_field(name)[0]):
                matching.warn_of(name, field)
        for name in (name for name in unread if name not in lookalikes and name in self.samples.head.columns):
            if 1 < numbered_field(name)[1] < 10 and len(self.samples[name].texts):
                warnings.warn(f"the column {name!r} is passed through unread, as no second asset's", stacklevel=2)
            elif {"quantity", "long_quantity"} <= absent and self._holds_signed_counts(name):
                matching.warn_of(name, "quantity")
        for warning in self._doubts(have | supplied):
            warnings.warn(warning, stacklevel=2)

    def _has_other_trades(self) -> bool:
        """Return whether the book has hedges or scripts, which need no right, strike or expiry."""
        known = words.HEDGES | dict.fromkeys(self.reading.named_scripts, 1.0)
        return not self.quoted and any(self._sample(field).has_any(known) for field in ("payoff", "asset_class"))

    def _holds_signed_counts(self, name: str) -> bool:
        first = Sample(numbers.tidy(self.samples.head[name].head(200)).drop_nulls())
        return matching.is_count(name, first) and bool(first.numbers.min() < 0)

    def _doubts(self, have: set[str]) -> Iterator[str]:
        if "rate" not in have:
            yield "the book has no rate column, so every rate is 0: give --set rate=VALUE"
        is_undated = self.quoted and not (self.is_own or self.reading.timing.is_given or "quote_date" in have)
        if is_undated and (self.is_in_symbol("expiry") or self._sample("expiry").days):
            yield "the quotes have no date, so their expiries count from today: if they are older, give --as-of"
        if (days := self._sample("days_to_expiry").numbers).size and days.max() < 3 and np.ptp(days % 1) > 0.01:
            yield f"{self.fields['days_to_expiry']!r} is read as days: if it holds years, give --column expiry=HEADER"
        if "strike" in self.percent:
            yield f"the strikes under {self.fields['strike']!r} are read as amounts, not as percentages of the spot"
        if "symbol" in have and "quantity" in have and "multiplier" not in have:
            yield "the book has no multiplier, so a contract counts as 1 unit: for 100 shares give --set multiplier=100"
        day = self._sample("quote_date").days if "quote_date" in self.constants else set()
        if any(int(each) % 7 in (2, 3) for each in day) and "quote_date" not in self.reading.cells:
            yield f"{self.constants['quote_date']} is at a weekend: if the quotes are an earlier day's, give --as-of"

    def _rows(self) -> Iterator[tuple[pl.DataFrame, float]]:
        for frame, share in self._sections.chunks():
            yield self.sides.stacked(frame) if self.sides else frame, share

    def _with_short_rows_marked(self, frame: pl.DataFrame) -> pl.DataFrame:
        read = [name for fields in (self.fields, *self.further) for name in fields.values() if name in self.names]
        read = [source for name in read for source in self.sides.columns[name]] if self.sides else read
        last = max(map(self.source.names.index, read), default=-1)
        text = f"the row is cut short, before the end of {self.source.names[last]!r}: give it every cell, if only empty"
        fault = pl.when(pl.col(WIDTH) <= last).then(pl.lit(text))
        return frame.with_columns((pl.coalesce(FAULT, fault) if FAULT in frame.columns else fault).alias(FAULT))

    def completed(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Return the frame with a column for every field."""
        if WIDTH in frame.columns:
            frame = self._with_short_rows_marked(frame)
        for field, text in self.constants.items():
            frame = frame.with_columns(pl.repeat(text, frame.height, eager=True).alias(HIDDEN + field))
        if derived := [field for field in _IN_SYMBOLS if self.is_in_symbol(field)]:
            parts = symbols.parse(frame[self.fields["symbol"]])
            frame = frame.hstack([parts[field].alias(HIDDEN + field) for field in derived])
        return frame

    def is_in_symbol(self, field: str) -> bool:
        return self.fields.get(field) == HIDDEN + field and field not in self.constants

    def chunks(self) -> Iterator[tuple[pl.DataFrame, float]]:
        """Yield the book in chunks. There is at least one, which may be empty."""
        share = None
        for frame, share in self._rows():
            yield self.completed(frame), share
        if share is None:
            names = [*self.names, *HEADING.values(), side_by_side.RIGHT]
            yield self.completed(pl.DataFrame(schema=dict.fromkeys(names, pl.String))), 1.0
