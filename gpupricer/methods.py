"""How to compute a price. A size left as None is chosen to meet `tol`."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, TypeAlias

from gpupricer.base import checks
from gpupricer.base.fields import Value
from gpupricer.errors import InvalidInput

MAX_PATHS = 10**13
MAX_STEPS = 10**7
MAX_SPACE_STEPS = 10**6
MAX_PLANE_NODES = 4 * 10**6
MAX_TREE_STEPS = 10**6
MIN_SPACE_STEPS = 8
TREE_KINDS = ("crr", "jarrow_rudd", "kamrad_ritchken", "jarrow_rudd_trinomial", "leisen_reimer")
TRINOMIAL_KINDS = ("kamrad_ritchken", "jarrow_rudd_trinomial")
LINE_SCHEMES = ("crank_nicolson", "implicit", "explicit")
ADI_SCHEMES = ("hundsdorfer_verwer", "craig_sneyd", "douglas")


class _Method(Value):
    name: ClassVar[str]

    def _check_size(self, field: str, low: int, high: int) -> None:
        if getattr(self, field) is not None:
            self._keep(field, checks.whole(field, getattr(self, field), low, high))


@dataclass(frozen=True)
class Analytic(_Method):
    """Closed forms, Fourier integration, and the integral equation for Americans.

    Examples
    --------
    >>> trade = gp.Option("call", 100, 1), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> print(gp.price(*trade, gp.Analytic()).price.round(4))
    10.4506
    """

    name: ClassVar[str] = "analytic"


@dataclass(frozen=True)
class MonteCarlo(_Method):
    """Path simulation, with least squares for early exercise.

    Parameters
    ----------
    paths : int, optional
        Counting both halves of an antithetic pair. By default, enough for `tol`, or 262,144 without it.
    steps : int, optional
        Over the trade's life. By default, enough to keep the bias below the error.
    scheme : {"exact", "euler", "qe"}, optional
        By default, the model's best.
    antithetic : bool
    seed : int
        One seed draws the same paths on every backend.
    sampler : {"pseudo", "sobol"}
    control_variate : bool
    upper_bound : bool
        With early exercise, whether `error` holds a dual bound on the rule's bias, in place of an estimate. Its cost
        grows with the square of the exercise dates.

    Examples
    --------
    >>> trade = gp.Option("call", 100, 1), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> result = gp.price(*trade, gp.MonteCarlo(paths=100_000))
    >>> print(abs(result.price - 10.4506) < result.error < 0.07)
    True
    """

    name: ClassVar[str] = "mc"
    paths: int | None = None
    steps: int | None = None
    scheme: str | None = None
    antithetic: bool = True
    seed: int = 0
    _: KW_ONLY
    sampler: str = "pseudo"
    control_variate: bool = True
    upper_bound: bool = False

    def __post_init__(self) -> None:
        checks.one_of("antithetic", self.antithetic, (True, False))
        checks.one_of("control_variate", self.control_variate, (True, False))
        checks.one_of("upper_bound", self.upper_bound, (False, True))
        checks.one_of("scheme", self.scheme, ("exact", "euler", "qe", None))
        checks.one_of("sampler", self.sampler, ("pseudo", "sobol"))
        self._check_size("paths", 4 if self.antithetic else 2, MAX_PATHS)
        self._check_size("steps", 1, MAX_STEPS)
        self._keep("seed", checks.whole("seed", self.seed, 0, 2**64 - 1))


@dataclass(frozen=True)
class AutomaticPaths(MonteCarlo):
    """The paths of the automatic choice: Sobol points, and as few as give the error of `MonteCarlo()`."""

    sampler: str = "sobol"


@dataclass(frozen=True)
class PDE(_Method):
    """Finite differences. With any size given, that one grid runs, and its error is NaN unless `tol` is given.

    Parameters
    ----------
    space_steps, time_steps, variance_steps : int, optional
        Left out, they are chosen to meet `tol`.
    scheme : str, optional
        "crank_nicolson", "implicit" or "explicit"; for Heston, "hundsdorfer_verwer", "craig_sneyd" or "douglas".
    exercise_solver : {"direct", "psor"}

    Examples
    --------
    >>> trade = gp.Option("put", 100, 1, exercise="american"), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> print(gp.price(*trade, gp.PDE(400, 200)).price.round(3))
    6.09
    """

    name: ClassVar[str] = "pde"
    space_steps: int | None = None
    time_steps: int | None = None
    variance_steps: int | None = None
    scheme: str | None = None
    exercise_solver: str = "direct"

    def __post_init__(self) -> None:
        self._check_size("space_steps", MIN_SPACE_STEPS, MAX_SPACE_STEPS)
        self._check_size("time_steps", 1, MAX_STEPS)
        self._check_size("variance_steps", 4, MAX_SPACE_STEPS)
        checks.one_of("scheme", self.scheme, (*LINE_SCHEMES, *ADI_SCHEMES, None))
        checks.one_of("exercise_solver", self.exercise_solver, ("direct", "psor"))

    @property
    def has_size(self) -> bool:
        return bool(self.space_steps or self.time_steps or self.variance_steps)


@dataclass(frozen=True)
class Tree(_Method):
    """A lattice. With `steps` given, the value is the textbook lattice's, and its error is NaN unless `tol` is.

    Parameters
    ----------
    kind : {"crr", "jarrow_rudd", "leisen_reimer", "kamrad_ritchken", "jarrow_rudd_trinomial"}
    steps : int, optional
        Left out, they are chosen to meet `tol`.
    stretch : float, optional
        A trinomial tree's spacing, in deviations of a step; √(3/2) by default.

    Examples
    --------
    >>> trade = gp.Option("put", 100, 1, exercise="american"), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> print(gp.price(*trade, gp.Tree("crr", 100)).price.round(4))
    6.0824
    """

    name: ClassVar[str] = "tree"
    kind: str = "crr"
    steps: int | None = None
    stretch: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("kind", self.kind, TREE_KINDS)
        self._check_size("steps", 1, MAX_TREE_STEPS)
        if self.kind == "leisen_reimer" and self.steps is not None and self.steps % 2 == 0:
            raise InvalidInput(f"steps is {self.steps}, but a leisen_reimer tree needs an odd count: {self.steps + 1}")
        if self.stretch is not None:
            if self.kind not in TRINOMIAL_KINDS:
                raise InvalidInput(f"stretch is {self.stretch!r}, but a {self.kind} tree is binomial and has none")
            self._check("stretch", checks.Range("between 1 and 10", 1, 10))
            checks.instance("stretch", self.stretch, float)

    @property
    def has_size(self) -> bool:
        return self.steps is not None


Method: TypeAlias = Analytic | MonteCarlo | PDE | Tree
METHODS = (Analytic, MonteCarlo, PDE, Tree)
