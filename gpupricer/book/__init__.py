"""Tables of trades: read, check, price and write. Polars is loaded on first use."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gpupricer.base import checks
from gpupricer.book.chain import Chain
from gpupricer.book.schema.read_options import ReadOptions
from gpupricer.dates.calendar import DAY_COUNTS, Calendar
from gpupricer.engines.job import Job
from gpupricer.methods import METHODS, Method
from gpupricer.valuation.cluster import own_backend, pricer_on
from gpupricer.valuation.scenarios import combinations


def _job(method: Any, tol: Any, greeks: bool, dtype: Any, backend: str | None, threads: int | None, sticky: str) -> Job:
    checks.instance("method", method, *METHODS, type(None))
    return Job.of(tol, greeks, dtype, backend, threads, sticky or "strike")


def _groups(by: str | Sequence[str] | None) -> Sequence[str] | None:
    checks.instance("by", by, str, list, tuple, type(None))
    for name in (by := [by] if isinstance(by, str) else by) or ():
        checks.instance("a name in by", name, str)
    return by


def price_book(
    book: Any,
    method: Method | None = None,
    *,
    tol: float | None = None,
    greeks: bool = False,
    sticky: str = "strike",
    dtype: Any = "auto",
    backend: str | None = None,
    threads: int | None = None,
    cluster: Any = None,
    as_of: datetime.date | str | None = None,
    day_count: str = "ACT/365F",
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    expiry_time: datetime.time | str = "16:00",
    set: Mapping[str, Any] | None = None,
    column: Mapping[str, str] | None = None,
    sheet: str | None = None,
    imply_forwards: bool = False,
    market: Any = None,
    history: Any = None,
    currency: str | None = None,
    calendar: str | None = None,
    scripts: Any = None,
    **conventions: Any,
) -> Any:
    """Price each row of a table. A bad row is marked, and the rest are priced. docs/books.md lists the columns.

    Parameters
    ----------
    book : path, or pandas or Polars frame
    method, tol, greeks, dtype, backend, threads
        As for `price`.
    sticky : {"strike", "moneyness", "local_vol"}
        What stays fixed on a surface when the spot moves or time passes, for every row alike.
    cluster : str or dask.distributed.Client, optional
        A scheduler's address, or "local".
    as_of : date or str, optional
        What dates count from, with or without a time of day. By default it is the book's quote date, or today.
    day_count : str
        What turns dates into years.
    date_order : {"dmy", "mdy"}, optional
    decimal : {"point", "comma"}, optional
    encoding : str, optional
        These three are for a book that does not show them itself.
    expiry_time : time or str
        Of an expiry that has no time of day, when `as_of` has one.
    set, column : mapping, optional
        By field: a value for every row, and the header that holds it.
    sheet : str, optional
    imply_forwards : bool
        Whether to take each expiry's forward and discount factor from put-call parity.
    market : path, frame, mapping, or a list of them, optional
        What fills the market's and the model's blank fields, by `underlying`. docs/markets.md lists the files.
        A mapping goes from a name to a file, or to what `save_market` takes.
    history : path, frame, mapping, or a list of them, optional
        Past closes, from which a seasoned trade takes its fixings, touches and calls.
    currency : str, optional
        What all amounts are converted to. The table then gains each row's `value` in it.
    calendar : str, optional
        An exchange or a currency, such as "XNYS" or "EUR", for tenors, schedules and BUS/252.
    scripts : mapping or path, optional
        The `Script` of each name that the column `payoff` may hold, or a Python file that defines them.
    **conventions
        Of a file of FX quotes, as for `fx_surface`: `delta`, `premium_adjusted`, `atm_strike` and `strangle`.

    Returns
    -------
    DataFrame
        The book with `price`, `error`, `method`, `status` and `message`: pandas for pandas, and else Polars.

    Raises
    ------
    InvalidInput
        For a book that cannot be read at all.

    Examples
    --------
    >>> import polars as pl
    >>> book = pl.DataFrame({"right": ["call"], "spot": 100, "strike": 100, "expiry": "1y", "rate": "5%", "vol": 0.2})
    >>> round(gp.price_book(book)["price"][0], 4)
    10.4506
    """
    import polars as pl

    from gpupricer.book.formats import frames
    from gpupricer.book.parse.reader import Book
    from gpupricer.book.reports import prices

    job = _job(method, tol, greeks, dtype, own_backend(cluster, backend), threads, sticky)
    reading = ReadOptions(
        as_of,
        day_count,
        date_order,
        decimal,
        encoding,
        expiry_time,
        set,
        column,
        sheet,
        imply_forwards,
        market,
        calendar,
        currency,
        history,
        scripts,
        **conventions,
    )
    opened = Book(book, reading, job)
    with pricer_on(cluster, backend, threads) as pricer:
        table = pl.concat(prices.priced(opened, method, job, prices.Summary(), pricer))
    if not frames.is_pandas(book) or opened.layout.sides:
        return frames.like(book, table)
    return frames.extended(book, table, opened.term_names + table.columns[table.columns.index("price") :])


def scenario_book(
    book: Any,
    method: Method | None = None,
    *,
    spot: Any = None,
    vol: Any = None,
    rate: Any = None,
    days: Any = None,
    shocks: Any = None,
    tol: float | None = None,
    sticky: str = "strike",
    dtype: Any = "auto",
    backend: str | None = None,
    threads: int | None = None,
    cluster: Any = None,
    **reading: Any,
) -> Any:
    """The profit and loss of a book under every combination of shifts, or under a table of shocks.

    Parameters
    ----------
    book, method, tol, sticky, dtype, backend, threads, cluster, **reading
        As for `price_book`.
    spot : float or sequence, optional
        Relative, so −0.1 is a fall of 10%. With no shift at all, it is a ladder of spots.
    vol, rate : float or sequence, optional
        Added, so 0.01 is one point.
    days : float or sequence, optional
        Calendar days that pass.
    shocks : path, frame or mapping, optional
        In place of those four, a row for each scenario and a column for each factor, such as "AAA" or "AAA:vol:3M".
        `tol` and `error` are then those of the profit or loss.

    Returns
    -------
    DataFrame
        A row for each trade and scenario, and then the totals.

    Examples
    --------
    >>> import polars as pl
    >>> book = pl.DataFrame({"right": ["call"], "spot": 100, "strike": 100, "expiry": "1y", "rate": "5%", "vol": 0.2})
    >>> gp.scenario_book(book, spot=[-0.1, 0.1])["pnl"].round(2).to_list()[-2:]
    [-5.36, 7.21]
    """
    import polars as pl

    from gpupricer.book.formats import frames
    from gpupricer.book.parse.reader import Book
    from gpupricer.book.reports import prices, scenarios

    cases, job = (
        combinations(spot, vol, rate, days),
        _job(method, tol, False, dtype, own_backend(cluster, backend), threads, sticky),
    )
    options = ReadOptions(**reading)
    given = scenarios.chosen(cases, shocks, any(each is not None for each in (spot, vol, rate, days)), options)
    opened = Book(book, options, job, grouped=shocks is not None)
    with pricer_on(cluster, backend, threads) as pricer:
        return frames.like(book, pl.concat(scenarios.scenarios(opened, given, method, job, prices.Summary(), pricer)))


def risk_book(
    book: Any,
    method: Method | None = None,
    *,
    by: str | Sequence[str] | None = None,
    vega_by_strike: bool = False,
    tol: float | None = None,
    sticky: str = "strike",
    dtype: Any = "auto",
    backend: str | None = None,
    threads: int | None = None,
    cluster: Any = None,
    **reading: Any,
) -> Any:
    """A book's value and risks, with quantity, side and multiplier, by group and in total.

    Parameters
    ----------
    book, method, tol, sticky, dtype, backend, threads, cluster, **reading
        As for `price_book`.
    by : str or sequence of str, optional
        The columns that make a group; `underlying` by default, if the book has one.
    vega_by_strike : bool
        Whether to add vega in buckets of the strike over the spot.

    Returns
    -------
    DataFrame
        A row for each group, and then the total. docs/risk.md lists the columns. Rows that have no price are in no
        sum: they are counted and named, with a warning.

    Examples
    --------
    >>> import polars as pl
    >>> book = pl.DataFrame({"right": ["call"], "spot": 100, "strike": 100, "expiry": "1y", "rate": "5%", "vol": 0.2})
    >>> [round(gp.risk_book(book, set={"quantity": 10})[name][-1]) for name in ("value", "cash_delta", "vega_1y")]
    [105, 637, 375]
    """
    from gpupricer.book.formats import frames
    from gpupricer.book.parse.reader import Book
    from gpupricer.book.reports import prices, risks

    by, job = _groups(by), _job(method, tol, True, dtype, own_backend(cluster, backend), threads, sticky)
    opened = Book(book, ReadOptions(**reading), job, grouped=True)
    with pricer_on(cluster, backend, threads) as pricer:
        return frames.like(book, risks.risks(opened, by, method, job, prices.Summary(), pricer, vega_by_strike))


def var_book(
    book: Any,
    history: Any,
    confidence: float = 0.99,
    horizon: int = 1,
    window: int = 500,
    by: str | Sequence[str] | None = None,
    *,
    proxy: Mapping[str, str] | None = None,
    method: Method | None = None,
    tol: float | None = None,
    sticky: str = "strike",
    dtype: Any = "auto",
    backend: str | None = None,
    threads: int | None = None,
    cluster: Any = None,
    **reading: Any,
) -> Any:
    """A book's historical value at risk and expected shortfall, by full revaluation. Losses are above 0.

    Parameters
    ----------
    book, history, method, tol, sticky, dtype, backend, threads, cluster, **reading
        As for `price_book`, but `tol` is that of a profit or loss.
    confidence : float
    horizon, window : int
        The scenarios are the history's last `window` changes, each over `horizon` rows.
    by : str or sequence of str, optional
        As for `risk_book`.
    proxy : mapping, optional
        From an underlying that has no history to one that lends it its own.

    Returns
    -------
    DataFrame
        A row for each group, and then the total. docs/value-at-risk.md lists the columns.

    Examples
    --------
    >>> import polars as pl
    >>> book = pl.DataFrame({"underlying": ["AAA"], "payoff": "stock", "spot": 100, "rate": 0})
    >>> closes = pl.DataFrame({"date": ["2027-01-04", "2027-01-05", "2027-01-06"], "AAA": [50, 49, 51]})
    >>> round(gp.var_book(book, closes, window=2, as_of="2027-01-06")["var"][-1], 6)
    2.0
    """
    from gpupricer.book.formats import frames
    from gpupricer.book.parse.reader import Book
    from gpupricer.book.reports import prices, value_at_risk

    settings, groups = value_at_risk.Settings(confidence, horizon, window, proxy), _groups(by)
    job = _job(method, tol, False, dtype, own_backend(cluster, backend), threads, sticky)
    opened = Book(book, ReadOptions(history=history, **reading), job, grouped=True)
    found = value_at_risk.ValueAtRisk(opened, settings, prices.Summary())
    with pricer_on(cluster, backend, threads) as pricer:
        list(found.run(groups, method, job, pricer))
    return frames.like(book, found.table())


def explain_book(
    book: Any,
    method: Method | None = None,
    *,
    before: Any,
    before_as_of: Any,
    by: str | Sequence[str] | None = None,
    tol: float | None = None,
    sticky: str = "strike",
    dtype: Any = "auto",
    backend: str | None = None,
    threads: int | None = None,
    cluster: Any = None,
    **reading: Any,
) -> Any:
    """The change in a book's value since an earlier market, taken apart by its causes.

    Parameters
    ----------
    book, method, tol, sticky, dtype, backend, threads, cluster, **reading
        As for `price_book`. `market` and `as_of` are today's.
    before, before_as_of
        The earlier market and its date, in the same forms.
    by : str or sequence of str, optional
        As for `risk_book`.

    Returns
    -------
    DataFrame
        A row for each group, and then the total. docs/value-at-risk.md lists the columns.

    Examples
    --------
    >>> import polars as pl
    >>> book = pl.DataFrame({"underlying": ["AAA"], "right": "call", "strike": 100, "expiry": "2028-01-04"})
    >>> then, now = ({"AAA": (gp.Market(spot, 0.05), gp.BlackScholes(0.2))} for spot in (100, 101))
    >>> table = gp.explain_book(book, market=now, as_of="2027-01-05", before=then, before_as_of="2027-01-04")
    >>> [round(table[name][-1], 2) for name in ("pnl", "pnl_time", "pnl_spot")]
    [0.63, -0.02, 0.65]
    """
    from gpupricer.book.formats import frames
    from gpupricer.book.parse.reader import Book
    from gpupricer.book.reports import explain, prices

    by, job = _groups(by), _job(method, tol, False, dtype, own_backend(cluster, backend), threads, sticky)
    opened = Book(book, ReadOptions(**reading), job, grouped=True)
    earlier = explain.earlier_book(opened, before, before_as_of, job)
    with pricer_on(cluster, backend, threads) as pricer:
        return frames.like(book, explain.explained(opened, earlier, by, method, job, prices.Summary(), pricer))


def read_chain(book: Any, **reading: Any) -> Chain:
    """An option chain from a file or a frame, as its vendor wrote it. A quote is the mid of its bid and ask.

    Parameters
    ----------
    book : path, or pandas or Polars frame
    **reading
        As for `price_book`: `as_of`, `set`, `column`, `sheet`, `imply_forwards` and the rest.

    Returns
    -------
    Chain
        With `option`, `market`, `price`, `bid` and `ask`, in the form that `calibrate` and `implied_vol` take.

    Examples
    --------
    >>> import polars as pl
    >>> quotes = pl.DataFrame({"Strike": [100], "Call Bid": 4.0, "Call Ask": 4.5, "Put Bid": 3.0, "Put Ask": 3.5})
    >>> gp.read_chain(quotes, set={"spot": 100, "expiry": 0.25, "rate": 0.04}).price
    array([4.25, 3.25])
    """
    from gpupricer.book.parse.reader import Book
    from gpupricer.book.reports.chains import chain_of

    job = Job.of(1e-8, False, "float64", None, None)
    return chain_of(book, Book(book, ReadOptions(**reading), job, quoted=True), job)


def save_market(
    path: str | os.PathLike[str], markets: Mapping[str, Any], *, as_of: Any, day_count: str = "ACT/365F"
) -> None:
    """Write markets to a JSON file, for `--market` and `market=`.

    Parameters
    ----------
    path : path
    markets : mapping
        From an underlying's name to ``(market, model)`` or ``(market, model, currency)``, where the model may be a
        `Surface` or None; and from a currency's code to its rate, which may be a `Curve`.
    as_of : date or str
    day_count : str
        What its times are years of.

    Examples
    --------
    >>> import tempfile, polars as pl
    >>> path = tempfile.mkdtemp() + "/close.json"
    >>> gp.save_market(path, {"AAA": (gp.Market(100, 0.05), gp.BlackScholes(0.2))}, as_of="2027-01-04")
    >>> book = pl.DataFrame({"underlying": ["AAA"], "right": "call", "strike": 100, "expiry": 1})
    >>> round(gp.price_book(book, market=path, as_of="2027-01-04")["price"][0], 4)
    10.4506
    """
    from gpupricer.book.formats.output import replacing
    from gpupricer.book.parse import market_json

    checks.instance("markets", markets, Mapping)
    checks.one_of("day_count", day_count, DAY_COUNTS)
    market_json.check_name(Path(path))
    underlyings = {str(name): market_json.from_python(str(name), given) for name, given in markets.items()}
    content = market_json.dumped(underlyings, Calendar.of(as_of, "ACT/365F", "16:00").as_of, day_count)
    with replacing(Path(path)) as file:
        file.write(content)
