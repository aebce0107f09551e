"""The scheme of several assets: each one's own step, and the table that kernels/paths/assets.h reads."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT64
from gpupricer.backends.source import KernelSource
from gpupricer.base.arrays import Array, as_column, namespace
from gpupricer.contracts.kinds import kind_of
from gpupricer.contracts.mixed import rescaled
from gpupricer.dates.timeline import Timeline, asset_timeline
from gpupricer.models.interface import Dynamics, Scheme
from gpupricer.trades import assets
from gpupricer.trades.batch import Trades
from gpupricer.trades.terms import On

CONSTANTS = ("weight", "first_variance", "jump_mean", "jump_vol")
SLOTS = ("keeps", "cash", "step_jumps", "spot_rho", "complement")
"""The names are in the order of `AssetConstant` and `AssetSlot`."""
JUMPS_APART = 65536
FEW_ASSETS = 5
"""So many assets stay in registers."""
_NO_STEP: Any = None
"""The NumPy form takes each asset's own."""


@cache
def _fields(scheme: Scheme) -> tuple[str, ...]:
    return KernelSource("paths", (("SCHEME", scheme.source),)).data_type("Coefficients", FLOAT64).names or ()


def bit_mask(flags: Iterable[bool]) -> str:
    """Return a C++ literal with a bit for each asset."""
    return f"{sum(1 << k for k, flag in enumerate(flags) if flag):#x}ull"


def _call(scheme: Scheme) -> str:
    own = f"*(const {scheme}::Coefficients*)c"
    ahead = f"{scheme}::look_ahead(state, {own}, table);\n    " * scheme.reads_table
    step = f"{scheme}::take_step(state, {own}, z, other, draw)"
    if scheme.logarithmic:
        return f"{ahead}return {step};"
    return (
        f"const reals spot = state.level = exp(state.level), variance = {step};\n"
        "    state.level = log(max(state.level, TINY));\n"
        "    return variance / max(spot * spot, TINY);"
    )


@dataclass(frozen=True, kw_only=True)
class MultiAssetScheme(Scheme):
    members: tuple[Scheme, ...]
    jumps: tuple[bool, ...]
    on: int

    @cached_property
    def fields(self) -> list[tuple[str, ...]]:
        """The names of each asset's coefficients."""
        return [_fields(member) for member in self.members]

    @property
    def slot(self) -> int:
        return len(SLOTS) + max(map(len, self.fields))

    @property
    def variances(self) -> int:
        return max((k + 1 for k, member in enumerate(self.members) if member.factors == 2), default=1)

    @property
    def rows(self) -> int:
        """That its training paths need, beyond a lone asset's."""
        return len(self.members) + self.variances + 2 * sum(self.jumps)

    @property
    def lines(self) -> int:
        """Like a long payoff, it hides its own latency."""
        return 5 * sum(member.cost for member in self.members)

    @cached_property
    def source(self) -> str:
        distinct = list(dict.fromkeys(self.members))
        masks = {each: bit_mask(own == each for own in self.members) for each in distinct}
        calls = (f"  if ({masks[each]} >> k & 1) {{\n    {_call(each)}\n  }}\n" for each in distinct[1:])
        return (
            f"#define SEVERAL 1\n#define MANY_ASSETS {len(self.members) > FEW_ASSETS:d}\n"
            f"constexpr int FACTORS = {self.factors}, VARIANCES = {self.variances};\n"
            f"constexpr int SLOT = {self.slot}, ON = {self.on:d};\n"
            f"constexpr bool LOGARITHMIC = {self.logarithmic:d};\n"
            f"constexpr uint64 TWO_FACTORS = {bit_mask(member.factors == 2 for member in self.members)};\n"
            f"constexpr uint64 JUMPING_ASSETS = {bit_mask(self.jumps)};\n"
            + "".join(f'namespace {each} {{\n#include "{each.header}"\n}}\n' for each in distinct)
            + "RECORD Coefficients {\n  int constants, slots;\n};\n"
            "template <class Uniform>\n"
            "INLINE reals step_asset(int k, State& state, const real* c, const real* table, const reals& z,\n"
            "                        const reals& other, Uniform draw) {\n"
            f"{''.join(calls)}  {_call(distinct[0])}\n}}\n"
        )

    def __str__(self) -> str:
        return f"{On.NAMES[self.on]} of {len(self.members)} ({', '.join(map(str, dict.fromkeys(self.members)))})"


def of_asset(member: Scheme, model: Dynamics, asset: Trades, dates: Timeline, dt: Array) -> dict[str, Any]:
    """Return an asset's step coefficients, constants and slots, but not its weight.

    `dates` has its own curves and dividends.
    """
    jumps = model.jumps_of(asset)
    found = member.coefficients(
        asset, dates, dt, (dates.rate - dates.dividend_yield - as_column(jumps.compensator)) * dt
    )
    constants = {"first_variance": model.first_variance(asset), "jump_mean": jumps.mean, "jump_vol": jumps.vol}
    rho = found.get("rho", 0.0)
    slots = (dates.keeps, dates.cash, as_column(jumps.rate) * dt, rho, (1 - rho * rho) ** 0.5)
    return found | {name: as_column(value) for name, value in constants.items()} | dict(zip(SLOTS, slots, strict=True))


def weight_of(asset: Trades, on: int) -> Array:
    """Return an asset's weighted spot, or for a worst-of or a best-of the logarithm of that."""
    return asset.weight * asset.spot if on == On.BASKET else np.log(asset.weight * asset.spot)


def _coefficients(members: tuple[Scheme, ...], trades: Trades, dates: Timeline, dt: Array, _: Array) -> dict[str, Any]:
    kind, xp, count = kind_of(trades), trades.xp, len(members)
    layout = several(members, (), 0)
    own, slots = xp.zeros((trades.size, count, len(CONSTANTS))), xp.zeros((*dt.shape, count, layout.slot))
    tables, pays = list[Array](), xp.zeros(dt.shape, bool)
    for k, (member, model, asset) in enumerate(zip(members, kind.models, trades.assets_in_turn(), strict=True)):
        own[:, k, 0], asset = weight_of(asset, kind.on), rescaled(asset, asset.spot)
        found = of_asset(member, model, asset, own_dates := asset_timeline(asset, dates), dt)
        if "table" in found:
            found["row"] = found["row"] + sum(map(len, tables))
            tables.append(found["table"])
        for place, name in enumerate(CONSTANTS[1:], 1):
            own[:, k, place : place + 1] = found[name]
        for place, name in enumerate((*SLOTS, *layout.fields[k])):
            slots[:, :, k, place] = found[name]
        pays |= own_dates.has_dividend
    constants_table = np.concatenate([assets.loadings_of(trades), own.reshape(trades.size, -1)], axis=1)
    start, memory = sum(table.size for table in tables), namespace(tables[0]) if tables else xp
    return {
        "table": np.concatenate([memory.asarray(table).ravel() for table in (*tables, constants_table, slots)]),
        "constants": start + constants_table.shape[1] * xp.arange(trades.size)[:, None],
        "slots": start + constants_table.size + count * layout.slot * xp.arange(dt.size).reshape(dt.shape),
        "has_dividend": pays,
    }


def several(members: tuple[Scheme, ...], jumps: tuple[bool, ...], on: int, **functions: Any) -> MultiAssetScheme:
    count = len(members)
    return MultiAssetScheme(
        "assets.h",
        _NO_STEP,
        partial(_coefficients, members),
        cost=sum(member.cost for member in members) + count * (count + 4) // 8,
        factors=sum(member.factors for member in members),
        logarithmic=on != On.BASKET,
        members=members,
        jumps=jumps,
        on=int(on),
        **functions,
    )
