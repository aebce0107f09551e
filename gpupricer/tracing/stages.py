"""Turns the stages of a path, each of which changes its state, into routines that run them forwards and in reverse.

Going forwards, a stage writes to a tape what its reverse will need. What no path changes is done once, on the host,
into a row of `numbers` for each period. The reverse adds up the adjoints of those, and the host takes them further.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpupricer.tracing.graph import LOOK_UPS, Routine, guards_of
from gpupricer.tracing.reverse import Differentiator
from gpupricer.tracing.values import Traced

RESULT = "result"
"""The part of the state whose adjoint starts the reverse pass."""
_COSTLY = ("divide", "sqrt", "exp", "expm1", "log", "sin", "cos", "arctan", "ndtr", "mills", "height")
_SHARED = "const real* numbers, const real* table, Buffer noise, real left,\n    Buffer tape"


class State:
    """What one stage reads and changes, by any name."""

    def __init__(self, tracer: Differentiator) -> None:
        self.tracer = tracer
        self.changed: dict[Hashable, Traced] = {}
        self.measured: list[Any] = []
        """What a trial run adds up."""

    def __getitem__(self, name: Hashable) -> Any:
        return self.changed[name] if name in self.changed else self.tracer.read("state", name, varies=True)

    def __setitem__(self, name: Hashable, value: Any) -> None:
        self.changed[name] = self.tracer.number(value)

    def given(self, name: Hashable, moves: bool = False) -> Any:
        """Return a number of the period's, whose adjoint is wanted if it `moves`."""
        return self.tracer.read("moving" if moves else "fixed", name)

    @property
    def left(self) -> Any:
        """The steps to the period's end, with this one."""
        return self.tracer.read("left", None, varies=True)

    @property
    def share(self) -> Any:
        """This step's, of the time until the payoff next sees the path. Only the reverse knows it."""
        return self.tracer.read("share", None, varies=True)

    def noise(self, place: int) -> Any:
        return self.tracer.read("noise", place, varies=True)


class Stage(NamedTuple):
    forward: Routine
    """Gives the `changed` places of the state, and then the tape."""
    changed: list[int]
    backward: Routine
    """Gives the `pulled` places of the adjoint, what to add to the `summed` places of the sums, and then for each
    height of the table its row, its distance and its adjoint."""
    pulled: list[int]
    summed: list[int]
    trial: Routine
    """Gives what to add to the sums from place `first_measured` on."""
    first_measured: int

    @property
    def tape(self) -> int:
        return len(self.forward.outputs) - len(self.changed)

    @property
    def heights(self) -> int:
        return (len(self.backward.outputs) - len(self.pulled) - len(self.summed)) // 3

    def in_cpp(self, name: str) -> str:
        forward = [*(f"state[{k}] =" for k in self.changed), *(f"tape[{k}] =" for k in range(self.tape))]
        backward = [*(f"adjoint[{k}] =" for k in self.pulled), *(f"sums[{k}] +=" for k in self.summed)]
        backward += [f"heights[{k}] =" for k in range(3 * self.heights)]
        trial = [f"sums[{self.first_measured + k}] +=" for k in range(len(self.trial.outputs))]
        functions = (
            self.forward.in_cpp(f"static void forward(reals* state, {_SHARED})", forward),
            self.backward.in_cpp(
                f"static void backward(reals* adjoint, {_SHARED}, real share, Buffer sums, reals* heights)", backward
            ),
            self.trial.in_cpp("static void trial(const reals* state, const real* numbers, Buffer sums)", trial),
        )
        sizes = f"static constexpr int TAPE = {self.tape}, HEIGHTS = {self.heights};\n"
        return f"struct {name.title()} {{\n{sizes}{''.join(functions)}}};\n"


@dataclass(frozen=True)
class Stages:
    source: str
    stages: Mapping[str, Stage] = field(compare=False)
    states: int = field(compare=False)
    numbers: Routine = field(compare=False)
    """Goes from what is given to a period's row."""
    sums: int = field(compare=False)
    to_given: Routine = field(compare=False)
    """Goes from the sums, and what is given, to the adjoint of each of the `moving`."""
    moving: Sequence[Hashable] = field(compare=False)


def _moving_states(tracer: Differentiator, states: Sequence[State]) -> tuple[set[Hashable], list[bool]]:
    """Return the states that have a derivative by anything, and the same for every line."""
    found = set[Hashable]()

    def is_source(place: int) -> bool:
        operation, _, value = tracer.lines[place]
        is_state = operation == "read" and value[0] == "state"
        return (
            value[1] in found if is_state else operation == "height" or (operation == "read" and value[0] == "moving")
        )

    while True:
        moves = tracer.moving(is_source)
        more = {name for state in states for name, value in state.changed.items() if moves[value.place]}
        if more <= found:
            return found, moves
        found |= more


class _Builder:
    def __init__(
        self, tracer: Differentiator, states: Sequence[State], first_numbers: Sequence[Traced], is_lean: bool
    ) -> None:
        self.is_lean = is_lean
        self.tracer, (self.moving, self.moves) = tracer, _moving_states(tracer, states)
        names = dict.fromkeys([RESULT, *(name for state in states for name in state.changed)])
        self.slots = {name: slot for slot, name in enumerate(names)}
        self.numbers = {tracer.value_of(each): slot for slot, each in enumerate(first_numbers)}
        self.sums: dict[int, int] = {}
        self.measured = 0

    def _is_state(self, place: int) -> bool:
        operation, _, value = self.tracer.lines[place]
        return operation == "read" and value[0] == "state"

    def _is_fixed(self, place: int) -> bool:
        return not self.tracer.varies[place]

    def _stored(self, place: int) -> tuple[str, int] | None:
        if self._is_state(place):
            return "state", self.slots[self.tracer.lines[place].value[1]]
        if self.tracer.varies[place] or self.tracer.lines[place].operation == "number":
            return None
        return "numbers", self.numbers.setdefault(place, len(self.numbers))

    def _tape(self, forward: Sequence[int], backward: Sequence[int]) -> dict[int, int]:
        """Return each line that the reverse is to read, and the line that stores it: the state, and what is costly to
        redo.
        """
        tracer = self.tracer
        ahead, back = guards_of(tracer.lines, forward), guards_of(tracer.lines, backward)

        def is_kept(place: int) -> bool:
            operation = tracer.lines[place].operation
            is_known = place in ahead and ahead[place] == back[place][: len(ahead[place])]
            is_costly = operation in LOOK_UPS or (operation in _COSTLY and is_known)
            return self._is_state(place) or (is_costly and tracer.varies[place] and not self.is_lean)

        tape = {}
        for place in filter(is_kept, tracer.needed(backward, lambda place: self._is_fixed(place) or is_kept(place))):
            is_rare = tracer.lines[place].operation in _COSTLY and tracer.lines[place].operation not in LOOK_UPS
            tape[place] = tracer.masked(Traced(tracer, place), ahead[place] if is_rare else ()).place
        return tape

    def stage(self, state: State, is_number: Callable[[Hashable], bool]) -> Stage:
        tracer, slots = self.tracer, self.slots
        moved = [name for name in state.changed if name in self.moving]
        seeds = {name: tracer.read("adjoint", slots[name], varies=True) for name in self.moving}
        found = tracer.pulled_back(
            ((state.changed[name], seeds[name]) for name in moved),
            self.moves,
            lambda place: self._is_state(place) or self._is_fixed(place),
        )
        adjoints: dict[int, Any] = {slots[name]: tracer.lifted(0) for name in moved}
        sums: dict[int, Traced] = {}
        heights: dict[tuple[int, ...], Any] = {}
        for place, adjoint in found.items():
            _, operands, value = tracer.lines[place]
            if self._is_state(place):
                adjoints[slots[value[1]]] = adjoint if value[1] in state.changed else adjoint + seeds[value[1]]
            elif self._is_fixed(place):
                sums[self.sums.setdefault(place, len(self.sums))] = adjoint
            else:
                where = tuple(tracer.value_of(Traced(tracer, k)) for k in operands)
                heights[where] = heights.get(where, 0) + adjoint

        adjoints = {
            slot: each for slot, each in adjoints.items() if tracer.lines[each.place].value != ("adjoint", slot)
        }
        changed = {slots[name]: tracer.value_of(value) for name, value in state.changed.items() if is_number(name)}
        backward = [*map(tracer.value_of, (*adjoints.values(), *sums.values()))]
        backward += [place for where, adjoint in heights.items() for place in (*where, tracer.value_of(adjoint))]
        tape = self._tape(list(changed.values()), backward)
        on_tape = {place: ("tape", slot) for slot, place in enumerate(tape)}
        self.measured += len(state.measured)
        return Stage(
            tracer.routine([*changed.values(), *tape.values()], self._stored),
            list(changed),
            tracer.routine(backward, lambda place: on_tape.get(place) or self._stored(place)),
            list(adjoints),
            list(sums),
            tracer.routine([tracer.value_of(tracer.number(each)) for each in state.measured], self._stored),
            self.measured - len(state.measured),
        )


def reversed_stages(
    states: Mapping[str, State], is_number: Callable[[Hashable], bool], first_numbers: Sequence[Traced], is_lean: bool
) -> Stages:
    """Return the stages, each with its reverse.

    A part of the state that `is_number` denies carries only a derivative. A row starts with `first_numbers`. A tape
    that `is_lean` holds the state alone, and the reverse computes all the rest again.
    """
    tracer = next(iter(states.values())).tracer
    builder = _Builder(tracer, list(states.values()), first_numbers, is_lean)
    stages = {name: builder.stage(state, is_number) for name, state in states.items()}
    seeds = [(Traced(tracer, place), tracer.read("sums", slot, varies=True)) for place, slot in builder.sums.items()]
    found = tracer.pulled_back(seeds, builder.moves, lambda place: tracer.lines[place].operation == "read")
    sums = max(len(builder.sums), builder.measured, 1)
    sizes = f"constexpr int STATES = {len(builder.slots)}, NUMBERS = {len(builder.numbers)}, SUMS = {sums};\n"
    return Stages(
        sizes + "".join(stage.in_cpp(name) for name, stage in stages.items()),
        stages,
        len(builder.slots),
        tracer.routine(list(builder.numbers)),
        sums,
        tracer.routine([tracer.value_of(adjoint) for adjoint in found.values()]),
        [tracer.lines[place].value[1] for place in found],
    )
