"""The scheme of several assets: it names each one's own step to kernels/paths/assets.h."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from gpupricer.backends.kernel import FLOAT64
from gpupricer.backends.source import Source
from gpupricer.core.dynamics import Scheme
from gpupricer.core.trades import On

CONSTANTS = ("weight", "variance", "jump_mean", "jump_vol")
SLOTS = ("keeps", "cash", "step_jumps", "spot_rho", "complement")
"""As `AssetConstant` and `AssetSlot` have them."""
JUMPS_APART = 65536
FEW_ASSETS = 5
"""So many stay in registers."""


@cache
def _fields(scheme: Scheme) -> tuple[str, ...]:
    return Source("paths", (("SCHEME", scheme.source),)).data_type("Coefficients", FLOAT64).names or ()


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
class Several(Scheme):
    members: tuple[Scheme, ...]
    jumps: tuple[bool, ...]
    on: int

    @cached_property
    def fields(self) -> list[tuple[str, ...]]:
        """Of each asset's coefficients."""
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
        return 12 * self.factors

    def _mask(self, holds: Callable[[int, Scheme], Any]) -> str:
        return f"{sum(1 << k for k, member in enumerate(self.members) if holds(k, member)):#x}ull"

    @cached_property
    def source(self) -> str:
        distinct = list(dict.fromkeys(self.members))
        masks = {each: sum(1 << k for k, own in enumerate(self.members) if own == each) for each in distinct}
        calls = (f"  if ({masks[each]:#x}ull >> k & 1) {{\n    {_call(each)}\n  }}\n" for each in distinct[1:])
        return (
            f"#define SEVERAL 1\n#define MANY_ASSETS {len(self.members) > FEW_ASSETS:d}\n"
            f"constexpr int FACTORS = {self.factors}, VARIANCES = {self.variances};\n"
            f"constexpr int SLOT = {self.slot}, ON = {self.on:d};\n"
            f"constexpr bool LOGARITHMIC = {self.logarithmic:d};\n"
            f"constexpr uint64 TWO_FACTORS = {self._mask(lambda _, member: member.factors == 2)};\n"
            f"constexpr uint64 JUMPING_ASSETS = {self._mask(lambda k, _: self.jumps[k])};\n"
            + "".join(f'namespace {each} {{\n#include "{each.header}"\n}}\n' for each in distinct)
            + "RECORD Coefficients {\n  int constants, slots;\n};\n"
            "template <class Uniform>\n"
            "INLINE reals step_asset(int k, State& state, const real* c, const real* table, const reals& z,\n"
            "                        const reals& other, Uniform draw) {\n"
            f"{''.join(calls)}  {_call(distinct[0])}\n}}\n"
        )

    def __str__(self) -> str:
        return f"{On(self.on).name.lower()} of {len(self.members)} ({', '.join(map(str, dict.fromkeys(self.members)))})"


def several(members: tuple[Scheme, ...], jumps: tuple[bool, ...], on: int, **functions: Any) -> Several:
    count = len(members)
    return Several(
        "assets.h",
        functions.pop("step", None),
        functions.pop("coefficients", None),
        cost=sum(member.cost for member in members) + count * (count + 4) // 8,
        factors=sum(member.factors for member in members),
        logarithmic=on != On.BASKET,
        members=members,
        jumps=jumps,
        on=int(on),
        **functions,
    )
