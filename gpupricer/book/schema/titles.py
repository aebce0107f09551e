"""What a file says in its title lines and its name."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence

from gpupricer.book.schema.columns import key
from gpupricer.dates.calendar import DATE_IN_TEXT, Moment, parse_moment

Title = Sequence[Sequence[str]]
_NUMBER = r"[$€£₹]?\s*\d(?:[\d,.']*\d)?"
_LABELS = {
    "spot": "spot spot_price underlying_price underlying_last underlying_value underlying_index index_level "
    "stock_price last last_price last_sale underlying close",
    "dividend_yield": "dividend_yield div_yield yield",
    "rate": "rate interest_rate risk_free_rate",
}
_FORMS = {"spot": rf"(?:[A-Z][\w&]* )?({_NUMBER})(?: [A-Z]{{3}}| +as on .*)?", "rate": r"(-?[\d.,]+ ?%|-?0[.,]\d+)"}
_FORMS["dividend_yield"] = r"([\d.,]+ ?%|0[.,]0\d*)"
_AS_OF = re.compile(r"(?i)(\bas (of|at|on)|\b(valuation|quote|pricing) date|\bvalued (on|at)|^\W*date)\W*(\w+,? )?$")
_EXPIRY = re.compile(r"(?i)\b(exp|expiry|expires|expiring|expiration|maturity)\b\W*(date|on)?\W*(\w+,? )?$")
_DAYS_LEFT = re.compile(r"(?i)\s*\((\d+)\s*(d|dte|days?)?\)")
_NAMED_EXPIRY = re.compile(r"(?i)option-chain-[a-z]+-[\w&]+-|\bexp(iry)?[-_]")


def _line(row: Sequence[str]) -> str:
    return ", ".join(dict.fromkeys(cell.strip() for cell in row if cell.strip()))


def _labelled(title: Title) -> Iterator[tuple[str, str]]:
    """Yield each label with what follows its colon, and with the cells to its right and below it."""
    for row, below in itertools.zip_longest(title, title[1:], fillvalue=()):
        for place, cell in enumerate(row):
            for label, text in re.findall(r"([A-Za-z][A-Za-z .-]*?)\s*[:=]\s*([^:=|;]+?)(?=\s\s|,\s|[|;]|$)", cell):
                yield key(label), text.strip()
            for text in (*row[place + 1 : place + 2], *below[place : place + 1]):
                yield key(cell), text.strip()


def market(title: Title) -> dict[str, str]:
    """Return the spot, rate and yield, as they are written."""
    pairs, found = list(_labelled(title)), {}
    for field, labels in _LABELS.items():
        texts = (text for label in labels.split() for name, text in pairs if name == key(label))
        if value := next(filter(None, (re.fullmatch(_FORMS[field], text) for text in texts)), None):
            found[field] = value[1]
    for name, last, *_ in (row for row in title if len(row) > 1):  # SPX (S&P 500 INDEX),2684.79,+2.17
        if re.fullmatch(r"\S+ \(.+\)", name.strip()) and re.fullmatch(_NUMBER, last.strip()):
            found.setdefault("spot", last.strip())
    return found


def _dates(title: Title) -> Iterator[tuple[str, str, str]]:
    """Yield each date, between the text before it and after it."""
    for line in map(_line, title):
        yield from ((line[: date.start()], date[0], line[date.end() :]) for date in DATE_IN_TEXT.finditer(line))


def expiry(title: Title, may_be_bare: bool) -> str | None:
    """Return the expiry of the rows below these lines.

    A bare date in the last line is one in a book that has headings.
    """
    filled = [row for row in title if _line(row)]
    dates = [date for before, date, after in _dates(filled) if _EXPIRY.search(before) or _DAYS_LEFT.match(after)]
    bare = [date for before, date, _ in _dates(filled[-1:]) if may_be_bare and not _AS_OF.search(before)]
    return next(reversed(dates + bare), None)


def right(title: Title) -> str | None:
    """Return the right that the last line names, if it names just one."""
    line = next((line for line in map(_line, reversed(title)) if line), "")
    named = {word.lower() for word in re.findall(r"(?i)\b(call|put)(?:s| options)\b", line)}
    return named.pop() if len(named) == 1 else None


def quote_date(title: Title, may_be_bare: bool, other_than: str | None) -> str | None:
    """Find the date of the quotes.

    Days to an expiry tell it best, since a download is often made after the quotes' day. Its time is not theirs.
    """
    dates = list(_dates(title))
    for _, date, after in dates:
        with contextlib.suppress(ValueError):
            if (days := _DAYS_LEFT.match(after)) and (moment := parse_moment(date, set)):
                return str(Moment(moment.day - int(days[1])))
    labelled = [date for before, date, _ in dates if _AS_OF.search(before) and not _EXPIRY.search(before)]
    bare = [date for before, date, _ in dates if may_be_bare and date != other_than and not _EXPIRY.search(before)]
    return next(iter(labelled + bare), None)


def expiry_in_name(name: str) -> str | None:
    """Return the expiry in a file's name, such as option-chain-ED-NIFTY-28-Jan-2027.csv."""
    label = _NAMED_EXPIRY.search(name)
    return date[0] if label and (date := DATE_IN_TEXT.match(name[label.end() :])) else None
