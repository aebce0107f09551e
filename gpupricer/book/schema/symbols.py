"""Option symbols, as clearing houses, exchanges and brokers write them."""

from __future__ import annotations

import polars as pl

from gpupricer.book.schema.currencies import with_pairs_joined
from gpupricer.dates.calendar import MONTHS

_ROOT = r"(?<root>[A-Z0-9][A-Z0-9./&]*?)"
_MONTH, _YEAR = rf"(?<month>{'|'.join(name[:3] for name in MONTHS.upper().split())})", r"'?(?:20)?(?<year>\d\d)"
_DAY, _STRIKE, _RIGHT = r"(?<day>\d\d?)", r"\$?(?<strike>\d[\d,]*(?:[.D]\d+)?)", r"(?<right>[CP])(?:ALL|UT|E)?"
_YYMMDD, _MDY = r"(?<year>\d\d)(?<month>\d\d)(?<day>\d\d)", rf"(?<month>\d\d?)/{_DAY}/{_YEAR}"
_COIN = r"(?<root>[A-Z]+)(?<coin>(?:[-_]USD[CT]?)?)"
FORMS = (
    rf"(?:O:|[-+.])?{_ROOT}[ _]*{_YYMMDD}{_RIGHT}(?<thousandths>\d{{6,9}})",  # OCC: AAPL  270115C00150000
    rf"[-+.]?{_ROOT}[ _]*{_YYMMDD}{_RIGHT}{_STRIKE}",  # .SPY270115P440.5
    # CBOE until 2019, where the letter holds the month and the right: 27 Jan 125.00 (IBM2715A125-E)
    rf"\d\d [A-Z]{{3}} {_STRIKE} \((?<root>[A-Z]+\d??)(?<year>\d\d)(?<day>\d\d)(?<letter>[A-X])[\d.]+(?:-\w+)?\)",
    rf"{_COIN}-{_DAY}{_MONTH}{_YEAR}-{_STRIKE}-{_RIGHT}(?:-USD[CT])?",  # Deribit: BTC-15JAN27-90000-C
    rf"{_COIN}-{_YYMMDD}-{_STRIKE}-{_RIGHT}",  # BTC-USD-270115-90000-C
    rf"OPT(?:IDX|STK){_ROOT}(?<day>\d\d)-(?<month>\d\d)-{_YEAR}{_RIGHT}{_STRIKE}",  # NSE
    rf"{_ROOT}(?: 100)?(?: \(\w+\))? {_DAY}[ -]?{_MONTH}[ -]?{_YEAR}(?: \(\w+\)| \[\w+\])* {_STRIKE} ?{_RIGHT}",
    rf"{_ROOT} {_MONTH} ?{_DAY},? ?{_YEAR} {_STRIKE} {_RIGHT}",  # AAPL Jan 15 '27 $150 Call
    rf"{_ROOT} {_MDY} {_STRIKE} {_RIGHT}",  # AAPL 01/15/2027 150.00 C
    rf"{_ROOT}(?: [A-Z]{{2}})? {_MDY} {_RIGHT} ?{_STRIKE}(?: INDEX| EQUITY)?",  # SPX US 01/15/27 C4500 Index
)
SHORTEST = len("A270115C1")
SAME_UNDERLYING = {"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX"}
"""Roots that differ in when their options settle, and not in what they are on."""
_PARTS = ("root", "year", "month", "day", "right", "strike", "thousandths", "letter", "coin")
_MONTH_NUMBERS = {name[:3].upper(): number for number, name in enumerate(MONTHS.split(), 1)}
_MONTH_NUMBERS |= {chr(ord("A") + k): k % 12 + 1 for k in range(24)}


def underlyings(names: pl.Series) -> pl.Series:
    return names.str.strip_chars().str.strip_chars_start("^$.").replace(SAME_UNDERLYING)


def keys(names: pl.Series) -> pl.Series:
    """Return what names must have in common to be one underlying. A blank name gives the empty text."""
    return with_pairs_joined(underlyings(names.fill_null("").str.normalize("NFC").str.to_uppercase()))


def _parts(texts: pl.Series) -> pl.DataFrame:
    """Return what the first form that fits takes from each text."""
    left = texts.str.strip_chars(" '").str.to_uppercase().str.replace_all(r"\s+", " ").to_frame("text").with_row_index()
    found = [pl.DataFrame(schema={"index": left["index"].dtype} | dict.fromkeys(_PARTS, pl.String))]
    for form in FORMS:
        if left.height:
            parts = left.hstack(left["text"].str.extract_groups(f"^{form}$").struct.unnest())
            left = left.filter(parts["root"].is_null())
            found.append(parts.filter(parts["root"].is_not_null()))
    return pl.concat([*found, left], how="diagonal").sort("index")


def parse(texts: pl.Series) -> pl.DataFrame:
    """Return the columns root, underlying, right, strike and expiry, null where a text is no symbol; and `in_coins`,
    for the symbols of options whose premiums some exchanges quote in the underlying coin.
    """
    month = pl.coalesce("month", "letter").replace({name: str(number) for name, number in _MONTH_NUMBERS.items()})
    is_coin = pl.col("coin").is_not_null()
    time = pl.when(is_coin).then(pl.lit(" 08:00Z")).otherwise(pl.lit(""))  # when crypto exchanges settle
    is_call = pl.coalesce(pl.col("right") == "C", pl.col("letter") <= "L")
    strike = pl.col("strike").str.replace_all(",", "").str.replace("D", ".").cast(pl.Float64)
    table = _parts(texts.cast(pl.String)).select(
        underlying=pl.col("root"),
        right=pl.when(is_call).then(pl.lit("call")).when(~is_call).then(pl.lit("put")),
        strike=pl.coalesce(strike, (pl.col("thousandths") + "e-3").cast(pl.Float64)),
        expiry=pl.format("20{}-{}-{}{}", "year", month.str.zfill(2), pl.col("day").str.zfill(2), time),
        in_coins=pl.col("coin").is_in(["", "-USD"]) & pl.col("root").is_in(["BTC", "ETH"]),
        root=pl.col("root"),
    )
    return table.with_columns(underlyings(table["underlying"]))
