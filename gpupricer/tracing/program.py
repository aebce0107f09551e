"""Traces a payoff's functions, and splits their arithmetic by how often it must be done.

What depends on terms alone is done once, on the host, into three tables: `terms` for a simulation, `dated` for each
of its dates, and `ladder` for each trade. What the trades of a ladder share is done once for a path, into `outcome`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpupricer.tracing.calls import Function, Names, payment, refuse_changing, typed
from gpupricer.tracing.elementwise import UFUNCS
from gpupricer.tracing.graph import Routine
from gpupricer.tracing.values import Traced, Tracer
from gpupricer.tracing.vectors import Vector, mapped

LITERALS = (0.0, 1.0, -1.0, 2.0, 0.5)
"""Any other number is an argument, so that a new one compiles nothing."""
SIGNATURES = {
    "on_date": "reals on_date(const reals& level, const reals* assets, reals* state, const real* terms,\n"
    "                     const real* dated)",
    "summarise": "void summarise(const reals& level, const reals* assets, const reals* state, const real* terms,\n"
    "                      Buffer outcome)",
    "at_expiry": "reals at_expiry(Buffer outcome, const real* ladder)",
    "control": "reals control(Buffer outcome, const real* ladder)",
    "decide": "void decide(const reals& level, const reals& variance, const reals* assets, const reals* state,\n"
    "                   const real* terms, const real* dated, const real* learned, reals* decision)",
}


class Regression(NamedTuple):
    """How least squares is to fit the gain from waiting."""

    basis: Callable[..., tuple[Any, Any, list[Any]]]
    """Goes from (spot, variance, state by name, terms, what exercise pays, learned) to the unit of the gain, the paths
    on which exercise could be best, and the functions to fit it with.
    """
    learned: int = 0
    """How many numbers the basis takes from the training paths."""
    learn: Callable[[Any, Any], Any] | None = None
    """Those numbers for each simulation, from the least that waiting pays on any path: first with None, and then with
    the first column and the diagonal of the products of the basis that the first ones gave."""


class Functions(NamedTuple):
    at_expiry: Function | None = None
    on_date: Function | None = None
    exercise: Function | None = None
    regression: Regression | None = None
    control: Function | None = None


class Inputs(NamedTuple):
    """Each name, and whether it is a mask."""

    state: Mapping[str, bool]
    terms: Mapping[str, bool]
    by_date: Mapping[str, bool]
    in_money: bool
    """Whether the functions see money as it is. Otherwise today's spot is 1."""
    assets: int = 0
    vectors: frozenset[str] = frozenset()
    """The states that have a value for each asset."""
    calls: int = 1
    """How often each function is called, to see that it does the same every time."""


class Sizes(NamedTuple):
    states: int
    terms: int
    dated: int
    ladder: int
    outcomes: int
    basis: int
    learned: int
    pays_on_dates: int
    assets: int


@dataclass(frozen=True)
class Program:
    """What runs on each path. Payoffs with the same arithmetic have equal programs, and share a build."""

    source: str
    name: str = field(compare=False)
    sizes: Sizes = field(compare=False)
    routines: Mapping[str, Routine] = field(compare=False)

    @property
    def lines(self) -> int:
        return sum(len(routine.lines) for routine in self.routines.values())

    def __str__(self) -> str:
        return self.name + " with exercise" * (self.sizes.basis > 0)


class Trace(NamedTuple):
    program: Program
    tables: Mapping[str, Routine]
    ladder: Collection[str]
    """The terms that may differ within a ladder."""

    @property
    def needs_host(self) -> bool:
        """Whether its terms go through a ufunc that CuPy may lack: any but those that a kernel has too."""
        operations = (line.operation for table in self.tables.values() for line in table.lines)
        names = {getattr(each, "__name__", each) for each in operations if each == "ndtr" or callable(each)}
        return any(name not in UFUNCS or not hasattr(np, name) for name in names)


def _program(name: str, routines: Mapping[str, Routine], sizes: Sizes) -> Program:
    targets = {
        "on_date": [*(f"state[{k}] =" for k in range(sizes.states)), "return"],
        "summarise": [f"outcome[{k}] =" for k in range(sizes.outcomes)],
        "decide": [f"decision[{k}] =" for k in range(len(routines["decide"].outputs))],
    }
    constants = (f"constexpr int {key.upper()} = {size};\n" for key, size in sizes._asdict().items())
    functions = (routines[key].in_cpp(SIGNATURES[key], targets.get(key, ["return"])) for key in SIGNATURES)
    return Program("".join([*constants, *functions]), name, sizes, routines)


def _split(
    name: str,
    tracer: Tracer,
    outputs: dict[str, list[int]],
    starts: list[int],
    ladder: Collection[str] | None,
    learned: int,
) -> Trace:
    lines = tracer.lines
    if ladder is None:
        on_the_way = tracer.needed([*outputs["on_date"], *outputs["decide"]])
        read = [
            {lines[k].value for k in places if lines[k].operation == "read"}
            for places in (range(len(lines)), on_the_way)
        ]
        ladder = {key for kind, key in read[0] - read[1] if kind == "terms"}
    is_own, is_dated = list[bool](), list[bool]()
    for operation, operands, value in lines:
        kind, key = value if operation == "read" else (None, None)
        is_own.append((kind == "terms" and key in ladder) or any(is_own[k] for k in operands))
        is_dated.append(kind == "by_date" or any(is_dated[k] for k in operands))
    slots: dict[str, list[int]] = {"terms": starts, "dated": [], "ladder": [], "outcome": []}

    def stored_in(table: str, place: int) -> tuple[str, int] | None:
        if lines[place].operation == "number" and lines[place].value in LITERALS:
            return None
        if place not in slots[table]:
            slots[table].append(place)
        return table, slots[table].index(place)

    def on_a_path(place: int) -> tuple[str, int] | None:
        return None if tracer.varies[place] else stored_in("dated" if is_dated[place] else "terms", place)

    def for_a_trade(place: int) -> tuple[str, int] | None:
        if not is_own[place] and (tracer.varies[place] or not ladder):
            return stored_in("outcome", place)
        return None if tracer.varies[place] else stored_in("ladder", place)

    routines = {key: tracer.routine(outputs[key], for_a_trade) for key in ("at_expiry", "control")}
    outputs["summarise"] = [tracer.number(Traced(tracer, place)).place for place in slots["outcome"]]
    is_dated += [False] * (len(lines) - len(is_dated))
    states = len(outputs["on_date"]) - 1
    routines |= {key: tracer.routine(outputs[key], on_a_path) for key in ("on_date", "summarise", "decide")}
    pays = Traced(tracer, outputs["on_date"][-1]).constant != 0
    sizes = Sizes._make(
        [states, *map(len, slots.values()), max(len(outputs["decide"]) - 3, 0), learned, int(pays), len(tracer.assets)]
    )
    tables = {table: tracer.routine(slots[table]) for table in ("terms", "dated", "ladder")}
    return Trace(_program(name, routines, sizes), tables, ladder)


def _places(values: list[Any]) -> list[Any]:
    return [_places(list(value)) if isinstance(value, Vector) else getattr(value, "place", value) for value in values]


def trace(name: str, functions: Functions, inputs: Inputs, ladder: Collection[str] | None) -> Trace:
    tracer = Tracer(inputs.in_money, inputs.assets)
    terms: dict[str, Any] = typed(tracer, "terms", inputs.terms)
    terms |= {"assets": tracer.assets} if inputs.assets and not inputs.in_money else {}
    dated, last = (Names("terms", terms | typed(tracer, kind, inputs.by_date)) for kind in ("by_date", "last"))

    def call_once(role: str, state: dict[str, Any], known: Names) -> Traced:
        memory = Names(
            "state", state, None if role == "exercise" else lambda v: v if isinstance(v, Vector) else tracer.lifted(v)
        )
        return payment(role, getattr(functions, role), tracer, memory, known)

    def call(role: str, state: dict[str, Any], known: Names) -> Traced:
        """Trace one function.

        The graph keeps each operation once, so calls that do the same give the same places in it.
        """
        before, paid = dict(state), call_once(role, state, known)
        for again in (dict(before) for _ in range(1, inputs.calls)):
            if _places([call_once(role, again, known), *again.values()]) != _places([paid, *state.values()]):
                refuse_changing(role, getattr(functions, role))
        return paid

    def flat(values: Mapping[str, Any]) -> dict[Any, Traced]:
        """Return each state's entries, by its name and their number."""
        spread = {key: mapped(lambda _, own: own, tracer.assets, values[key]) for key in inputs.vectors}
        return {(key, k): entry for key in values for k, entry in enumerate(spread.get(key, [values[key]]))}

    widths = {key: inputs.assets if key in inputs.vectors else 1 for key in inputs.state}
    entries = typed(tracer, "state", {(key, k): inputs.state[key] for key in widths for k in range(widths[key])})
    state = {
        key: Vector([entries[key, k] for k in range(widths[key])]) if key in inputs.vectors else entries[key, 0]
        for key in widths
    }
    paid = call("on_date", changed := dict(state), dated)
    if (vectors := inputs.vectors | {key for key in changed if isinstance(changed[key], Vector)}) != inputs.vectors:
        return trace(name, functions, inputs._replace(vectors=vectors), ladder)
    after = flat(changed)
    if (
        masks := {key: all(inputs.state[key] and after[key, k].is_mask for k in range(widths[key])) for key in state}
    ) != inputs.state:
        return trace(name, functions, inputs._replace(state=masks), ladder)  # a flag has come to hold a number
    final, decision = call("at_expiry", dict(state), last), []
    if functions.exercise and functions.regression:
        value, leaving = call("exercise", state, dated), call("exercise", state, last)
        final = final if leaving.place == final.place else tracer.apply("maximum", final, leaving)
        learned = [tracer.read("learned", k, varies=True) for k in range(functions.regression.learned)]
        spots, variance = tracer.assets if inputs.assets else tracer.spot, tracer.read("variance", None, varies=True)
        given = (spots, variance, entries, dated, tracer.in_spots(value), learned)
        unit, candidate, basis = functions.regression.basis(*given)
        decision = [tracer.in_spots(value), unit, candidate, *basis]
    results = {"on_date": [*after.values(), tracer.in_spots(paid)], "decide": decision}
    results |= {"at_expiry": [tracer.in_spots(final)], "control": [call("control", dict(state), last)]}
    outputs = {key: [tracer.number(value).place for value in values] for key, values in results.items()}
    starts = [tracer.read("start", key).place for key, _ in entries]
    return _split(name, tracer, outputs, starts, ladder, len(learned) if decision else 0)
