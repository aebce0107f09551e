"""The book's fields, and the headers that they go by."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from gpupricer.base import fields
from gpupricer.errors import InvalidInput
from gpupricer.models import MODELS

MAX_COLUMNS = 2000
TERMS = {field.column: field for field in fields.FIELDS.values() if field.headers is not None}
"""The declared fields, by their columns."""
REQUIRED = tuple(field.column for field in fields.COMMON if field.required)
MODEL_FIELDS = ("model", *dict.fromkeys(field.column for model in MODELS for field in model.fields))
SCHEDULES = {f"{name}_times": f"{name}_times {name}_dates" for name in ("fixing", "monitoring", "call")}
"""The lists of times, with their headers."""
OTHER_LISTS = ("call_barrier", "correlation")
OF_EACH_ASSET = (
    *MODEL_FIELDS,
    *("spot", "rate", "dividend_yield", "dividends", "future", "weight", "initial"),
    *("quanto_vol", "quanto_correlation"),
)
OWN_HEADERS = {
    **{column: field.headers or column for column, field in TERMS.items()},
    **{column: column for column in ("model", "payoff", "dividends", "market_price")},
    "id": "id trade_id",
    "pay_currency": "pay_currency",
    "knock_in_monitoring": "knock_in_monitoring",
    "quantity": "quantity qty position",
    "exercise_times": "exercise_times exercise_dates",
    **SCHEDULES,
    **{column: column for column in OTHER_LISTS},
}
"""The book format's headers, which always have their meaning."""
LOOSE_DATES = (
    "date timestamp creation_timestamp datetime trade_date trad_dt effective_date business_date cob_date close_date "
    "price_date market_date report_date reference_date"
)
"""These date a file of quotes, but in a book of trades they may say when each was made."""
_SIZES = "quantity qty position pos contracts lots units holding size"
OTHER_HEADERS = {
    "symbol": "symbol option_symbol contract_symbol occ_symbol osi_symbol instrument_name option_root local_symbol "
    "contract contract_name identifier instrument option option_ticker ticker code financial_instrument security "
    "description name",
    "right": "right call_or_put put_or_call pc pc_flag callput_flag ce_pe opt_type option_typ optn_tp option_right "
    "option_side contract_type kind flag option side",
    "spot": "spot underlying_last underlying_last_price underlying_value underlying_spot underlying_close spot_px "
    "spot_level active_underlying_price active_underlying_price_1545 und_price undrlyg_pric underlier_price "
    "underlying_px underlying_mark stock_last stock_close stk_px index_price index_level index_value underlying",
    "strike": "strike strike_pr strk_pric strike_px strike_level strikes",
    "expiry": "expiry exp exp_date exdate expire_date expiry_dt xpry_dt expir_date expires expiry_time expiration_time "
    "expiry_datetime option_expiration expiration_timestamp expire_unix years_to_expiry years_to_maturity",
    "days_to_expiry": "days_to_expiry dte days_to_expiration days_to_maturity days_to_exp days_left expiry_days "
    "maturity_days tenor_days days",
    "quote_date": "quote_datetime quote_readtime quote_timestamp quote_date as_of as_of_date valuation_date "
    f"pricing_date data_date snapshot_date quote_time quote_unixtime {LOOSE_DATES}",
    "rate": "rate risk_free rf rf_rate int_rate",
    "dividend_yield": "dividend_yield div_yld dividend_rate div_rate div dividend",
    "dividends": "divs div dividend",
    "exercise": "option_style style am_eu type option_type",
    "side": "side buy_sell bs long_short ls direction position_side position action",
    "quantity": "qty_quantity net_qty net_quantity pos num_contracts contracts holding holdings net_holding "
    "net_position net_pos position_size position_qty position_quantity pos_qty open_qty open_quantity open_position "
    "current_position signed_qty signed_quantity qty_held quantity_held contracts_held held number_of_contracts "
    "no_of_contracts n_contracts lots units",
    **{
        f"{way}_quantity": " ".join(
            [*(f"{each}_{size} {size}_{each}" for each in words.split() for size in _SIZES.split()), words]
        )
        for way, words in (("long", "long longs bought buy"), ("short", "short shorts sold sell"))
    },
    "currency": "currency ccy curr crncy currency_code ccy_code trade_currency trade_ccy price_currency price_ccy "
    "quote_currency quote_ccy local_currency local_ccy underlying_currency underlying_ccy denomination cur",
    "pay_currency": "pay_ccy payment_currency payment_ccy payout_currency payout_ccy payoff_currency quanto_currency "
    "quanto_ccy",
    "pay_time": "payment_date pay_date settlement_date settle_date delivery_date",
    "asset_class": "asset_class asset_category asset_type security_type sec_type instrument_type product_type product "
    "type instrument kind",
    "knock_in_monitoring": "ki_monitoring knock_in_observation ki_observation knock_in",
    "forward": "forward fwd f forward_price fwd_price forward_level fwd_px underlying_forward implied_forward",
    "discount": "discount discount_factor df",
    "multiplier": "multiplier contract_multiplier mult contract_size shares_per_contract",
    "barrier_type": "barrier_type barrier_kind barrier_style knock_type",
    "barrier": "barrier barrier_level barrier_price",
    "knock_out": "knock_out knock_out_level knock_out_barrier ko ko_level ko_barrier",
    "knock_in": "knock_in knock_in_level knock_in_barrier ki ki_level ki_barrier",
    "bid": "bid best_bid bid_price best_bid_price bid_px px_bid bid_1545 bid_eod",
    "ask": "ask offer best_ask best_offer ask_price offer_price best_ask_price ask_px px_ask ask_1545 ask_eod",
    "market_price": "market_price mid mid_price midpoint mark mark_price option_price settle settle_pr sttlm_pric "
    "settlement settlement_price last last_price last_sale ltp px_last close close_price cls_pric premium input_price "
    "price",
    "vol": "vol implied_vol implied_volatility impl_volatility impl_vol imp_vol iv ivol mid_iv mark_iv "
    "implied_volatility_1545",
    "underlying": "underlying underlying_symbol underlying_ticker underlier root ticker act_symbol tckr_symb symbol "
    "stock secid underlying_name underlying_asset underlying_code und_symbol undl currency_pair ccy_pair",
}
"""What vendors and desks write, the likeliest first. Such a column is read only if its values suit the field."""
FIELDS = tuple(dict.fromkeys((*OTHER_HEADERS, *OWN_HEADERS)))
_CALL, _PUT = "calls?|ce|c", "puts?|pe|p"


@lru_cache(maxsize=1 << 14)
def key(name: str) -> str:
    """Return a header without its case, punctuation and unit."""
    return re.sub(r"\((%|years?)\)|[\W_]", "", name.lower())


def words_of(name: str) -> str:
    """Return a header as lower-case words with one space between them."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name[:100]).strip().lower()


def vendor_key(name: str) -> str:
    return key(re.sub(r"(?i)[(\[](usd|eur|gbp|chf|jpy|inr|rs\.?|btc|eth|yrs?|p\.?a\.?)[)\]]", "", name))


OWN_KEYS = {key(word): field for field, words in OWN_HEADERS.items() for word in words.split()}
OTHER_KEYS = {field: [key(word) for word in words.split()] for field, words in OTHER_HEADERS.items()}
_ANY_KEYS = {word: field for field, words in reversed(OTHER_KEYS.items()) for word in words} | OWN_KEYS
_ANY_KEYS |= {key(field): field for field in FIELDS}


def field_named(name: str) -> str | None:
    """Return the likeliest field of a header, by its words alone."""
    return _ANY_KEYS.get(vendor_key(name))


def numbered_field(name: str) -> tuple[str, int]:
    """Split a header such as `spot_2` or `Vol2` into its field and its number, or return ("", 0)."""
    parts = re.fullmatch(r"(.+?)[ _](\d\d?)( ?\(%\))?|(.+?)(\d)( ?\(%\))?", name.strip())
    if parts and (field := OWN_KEYS.get(key(parts[1] or parts[4]))):
        return field, int(parts[2] or parts[5])
    return "", 0


def further_assets(names: Sequence[str]) -> list[dict[str, str]]:
    """Return the column of each field of the second asset, and of each after it."""
    found: dict[int, dict[str, str]] = {}
    for name in names:
        field, number = numbered_field(name)
        if field in OF_EACH_ASSET and number > 1:
            found.setdefault(number, {})[field] = name
    return [found.get(k, {}) for k in range(2, max(found, default=1) + 1)]


def side_of(name: str) -> tuple[str, str] | None:
    """Split a header such as `C_BID` or `Ask (Put)` into the right and the rest."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.strip("[] "))
    for right, marks in (("call", _CALL), ("put", _PUT)):
        if found := re.fullmatch(rf"(?i)(?:{marks})(?:[\s_.:-]+(.+))?|(.+?)[\s_.:(-]+(?:{marks})\)?", words):
            return right, found[1] or found[2] or ""
    return None


def named_fields(cells: Sequence[str | None], headers: Mapping[str, str]) -> set[str]:
    """Return the fields that a row's cells name. `headers` are the user's own, by field."""
    names = [cell for cell in cells if cell and len(cell) < 200]
    given = {key(header): field for field, header in headers.items()}
    named = {given.get(key(name)) or field_named(name) for name in names}
    sides = set(filter(None, map(side_of, names)))
    named |= {
        field_named(rest) if rest else "symbol" for right, rest in sides if right == "call" and ("put", rest) in sides
    }
    return {field for field in named if field}


def header_score(cells: Sequence[str | None], headers: Mapping[str, str]) -> int:
    """Return how many fields these cells name, or 0 if they cannot be an option's. `headers` are the user's own."""
    if {OWN_KEYS.get(key(cell)) for cell in cells if cell and len(cell) < 200} >= set(REQUIRED):
        return len(FIELDS)
    named = named_fields(cells, headers)
    is_an_option = named & {"strike", "symbol", "call_times", "payoff"} or len(named & set(REQUIRED)) > 1
    return len(named) if is_an_option else 0


def unique_names(cells: Sequence[str | None]) -> list[str]:
    """Return a different name for each column, which a table needs."""
    if len(cells) > MAX_COLUMNS:
        raise InvalidInput(f"the book has {len(cells):,} columns, past the limit of {MAX_COLUMNS:,}")
    names: dict[str, None] = {}
    for number, cell in enumerate(cells, 1):
        name = cell or f"column_{number}"
        while name in names:
            name += f"_{number}"
        names[name] = None
    return list(names)
