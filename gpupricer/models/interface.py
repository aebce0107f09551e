"""What a model can offer the engines. Each engine asks for what it needs, and refuses a model that lacks it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

from gpupricer.base import checks
from gpupricer.base.arrays import Array
from gpupricer.base.fields import FIELDS, VOL, Field, Unit, Value
from gpupricer.dates.timeline import Timeline
from gpupricer.marketdata.markets import MARKET_COLUMNS, VOLATILITIES, Markets
from gpupricer.models.jumps import NO_JUMPS, Jumps
from gpupricer.trades.batch import Trades
from gpupricer.volatility.processes import SquareRoot, VolProcess

PerTrade: TypeAlias = Callable[[Trades], Any]


class Toolkit(Protocol):
    """What a formula may call, on whichever hardware holds its trades. The special functions have SciPy's names."""

    def lognormal(self, trades: Trades, digital: bool) -> Array:
        """Return the Black-Scholes price of plain Europeans."""

    def geometric(self, trades: Trades) -> Array:
        """Return the price of geometric Asians under a model that has a `transform`."""

    def ndtr(self, x: Array) -> Array: ...

    def log_ndtr(self, x: Array) -> Array: ...

    def chndtr(self, x: Array, k: Array, centre: Array) -> Array: ...


class Model(Value):
    """Base of the models' value classes, whose fields are all declared."""

    _prefix: ClassVar[str] = ""
    """What a field's declared name has before its argument's, where another model has an argument of the same name."""

    def __post_init__(self) -> None:
        for name in vars(self):
            allowed = FIELDS[self._prefix + name].allowed
            self._check(name, allowed if isinstance(allowed, checks.Range) else None)
        if len(vars(self)) > 1:
            self._check_together()

    def _check_together(self) -> None:
        checks.broadcast_shape(vars(self))
        for name in (name for name in vars(self) if FIELDS[self._prefix + name].at_most):
            other = FIELDS[self._prefix + name].at_most.removeprefix(self._prefix)
            low, high = checks.together({name: getattr(self, name), other: getattr(self, other)})
            checks.reject(name, low > high, low, f"at most {other}, which is {{!r}}", high)

    @classmethod
    def _field_names(cls) -> list[str]:
        """Return the names of its declared fields. A surface is the field `vol`."""
        names = (each.name for each in dataclasses.fields(cls))  # type: ignore[arg-type]
        return ["vol" if name == "surface" else cls._prefix + name for name in names]

    def _columns(self) -> dict[str, Any]:
        """Return its values under those names."""
        return dict(zip(self._field_names(), vars(self).values(), strict=True))

    @classmethod
    def _of_columns(cls, columns: Mapping[str, Any]) -> Self:
        return cls(*(columns[name] for name in cls._field_names()))


class Traits(Protocol):
    """What a formula or a control variate may ask about a kind of trade. `Kind` describes each."""

    @property
    def models(self) -> tuple[Dynamics, ...]: ...
    @property
    def barriers(self) -> int: ...
    @property
    def discrete(self) -> bool: ...
    @property
    def dividends(self) -> bool: ...
    @property
    def curves(self) -> bool: ...
    @property
    def plain(self) -> bool: ...


class Formula(NamedTuple):
    applies: Callable[[Traits], bool]
    value: Callable[[Trades, Trades, Toolkit], Array]
    """The price of the first trades, which are the second or a bump of them."""
    rounding: float
    bump: float
    truncation: PerTrade = lambda _: 0.0
    ages: bool = False
    """Whether theta needs a bump, since the pricing equation does not give it."""


@dataclass(frozen=True)
class Scheme:
    """A time step of paths, whose spot starts at 1."""

    header: str
    """The step's file in `kernels/models`. It declares `Coefficients` and `take_step`."""
    step: Callable[..., tuple[Any, ...]] = field(compare=False)
    """Its NumPy form: from (level, variance, coefficients, normals, draw) to the next two and the move's variance.
    The adjoint is traced from it, with no `draw` and no table, and needs the level to be linear in the last normal."""
    coefficients: Callable[[Trades, Timeline, Array, Array], dict[str, Any]] = field(compare=False)
    """Gives the step's coefficients from its length and the log-growth in it, with a column for each period."""
    _: KW_ONLY
    skew: PerTrade | None = field(default=None, compare=False)
    """How much the variance for a year moves with the level, on average."""
    cost: int
    """Roughly the nanoseconds of a step."""
    factors: int = 1
    logarithmic: bool = True
    """Whether the level is the spot's logarithm, or else the spot."""
    steps: Callable[[Trades, Any, bool, bool], Array] | None = field(default=None, compare=False)
    """The steps that hide its bias, from (trades, precision, is watched, is watched continuously). None if exact."""
    fewest_steps: PerTrade = field(default=lambda _: 1, compare=False)
    """Below which it is not defined."""
    reads_table: bool = False
    """Whether its coefficients come with a `table` for all the trades, which `step` then takes last."""
    fixed: tuple[str, ...] = ()
    """The coefficients that only say where to read that."""
    is_rough: PerTrade = field(default=lambda _: False, compare=False)
    """Where a path's derivatives miss a part of the price's, so that bumps must stand in for the adjoint."""

    @property
    def source(self) -> str:
        constants = f"constexpr int FACTORS = {self.factors};\nconstexpr bool LOGARITHMIC = {self.logarithmic:d};\n"
        return f'{constants}#include "{self.header}"\n'

    def __str__(self) -> str:
        return self.header.removesuffix(".h")


class Band(NamedTuple):
    """The volatility lies anywhere from `low` to `high`. `bound` is 1 for the highest price, and −1 for the lowest."""

    low: Any = 0.0
    high: Any = 0.0
    bound: Any = 1.0


class Search(NamedTuple):
    """Says where a calibration looks. It has one unknown for each field."""

    starts: Callable[[float, float], list[list[float]]]
    """Gives first guesses from the volatility at the money, at the shortest and the longest expiry."""
    lowest: list[float]
    highest: list[float]
    fields: Callable[[Any, float], Any] = lambda unknowns, _: unknowns
    """The fields in order, from the unknowns and the spot."""
    flattened: Callable[[Trades], Trades] | None = None
    """The same Europeans with no curves, if the curves' means do not give them."""
    rough_vols: Callable[[Trades], Array] | None = None
    """For a model with no formula: the implied volatilities, roughly. Its own prices then correct them."""


@dataclass(frozen=True, eq=False)
class Dynamics:
    value_class: type[Model]
    words: str
    """What a book's `model` column may hold, the proper word first."""
    title: str
    variance: PerTrade
    """The variance of the log-spot's diffusion up to expiry, with flat curves. It sets the scale of grids and bumps."""
    _: KW_ONLY
    is_lognormal: bool = False
    """Whether it is Black and Scholes's model, for which most formulas and all trees are made."""
    is_local: bool = False
    """Whether it reads a table that gives each trade's `surface` back. `vol` is then the volatility at the money."""
    flattens: bool = False
    """Whether the curves' means give exactly a plain European's price."""
    elasticity: Callable[[Markets], Any] | None = None
    """The power of the spot in its own diffusion, if not 1."""
    jumps: Callable[[Trades], Jumps] | None = None
    """They add to what every capability below describes."""
    formula: Formula | None = None
    transform: Callable[[Trades], SquareRoot] | None = None
    """The square-root process that Fourier integration takes."""
    one_factor: bool = False
    """Whether the spot is the only factor, and diffuses by `vol`, `elasticity`, `band` or a surface."""
    band: Callable[[Trades], Band] | None = None
    two_factor: Callable[[Trades], VolProcess] | None = None
    """The process that drives the spot's variance, for finite differences in both. An `elasticity` multiplies it."""
    schemes: Mapping[str, Scheme] = field(default_factory=dict)
    """The steps that paths may take. The first is the default."""
    first_variance: PerTrade = lambda _: 0.0
    heavy_tail: Callable[[Trades, Array], Any] = lambda _, __: False
    """Whether the final spot's variance is far larger than the log-variance given suggests."""
    search: Search | None = None

    def __post_init__(self) -> None:
        """Make the model's fields a part of every market, and refuse a model that the engines would misread."""
        MARKET_COLUMNS.update(each.name for each in self.fields)
        if self.volatility and self.volatility.name not in VOLATILITIES:
            VOLATILITIES.append(self.volatility.name)
        if (self.one_factor or self.elasticity) and not (self.volatility or self.band):
            raise ValueError(f"{self.name} needs just one field that is declared with Unit.VOL and vega=True")
        if self.is_lognormal and self.volatility is not VOL:
            raise ValueError(f"{self.name} is lognormal, so its volatility must be the field vol")

    @cached_property
    def volatility(self) -> Field | None:
        """The field that multiplies the spot's Brownian motion, if one does. A timeline's `variance` is its square."""
        found = [each for each in self.fields if each.vega and each.unit is Unit.VOL]
        return found[0] if len(found) == 1 else None

    def money_powers(self, markets: Markets) -> dict[str, Any]:
        """Return the power of money in the unit of each field that has one. That says how the model rescales."""
        powers: dict[str, Any] = {each.name: 1.0 for each in self.fields if each.unit is Unit.MONEY}
        if self.elasticity and self.volatility:
            powers[self.volatility.name] = 1 - self.elasticity(markets)
        return powers

    @property
    def name(self) -> str:
        return self.words.split()[0]

    @property
    def code(self) -> float:
        return float(MODELS.index(self))

    @cached_property
    def fields(self) -> tuple[Field, ...]:
        return tuple(FIELDS[name] for name in self.value_class._field_names())

    @cached_property
    def parameters(self) -> tuple[Field, ...]:
        """Its fields, but for the one that a surface stands in for."""
        return tuple(field for field in self.fields if not (self.is_local and field is VOL))

    @cached_property
    def vega_fields(self) -> tuple[Field, ...]:
        """The fields that vega moves. A model that fits a surface follows that alone."""
        return (VOL,) if self.is_local else tuple(field for field in self.fields if field.vega)

    @cached_property
    def telling_fields(self) -> tuple[Field, ...]:
        """The fields that show a row to be under this model, where it names none. A surface alone does not."""
        return self.parameters if self.is_local else tuple(field for field in self.fields if field.required)

    @property
    def has_leverage(self) -> bool:
        """Whether its table multiplies a stochastic variance."""
        return self.is_local and self.two_factor is not None

    @property
    def scales_with_spot(self) -> bool:
        """Whether the law of its returns is the same at any spot."""
        return not (self.elasticity or self.is_local)

    def argument(self, name: str) -> str:
        """Return what the value class calls the field of this name."""
        return name.removeprefix(self.value_class._prefix)

    def factor_today(self, trades: Trades) -> Any:
        """Return the second factor's value, at which a grid is read. With one factor, any number will do."""
        return self.two_factor(trades).start if self.two_factor else trades.spot

    def integrates_averages(self, trades: Trades) -> Any:
        """Return where Fourier integration prices a geometric average. It is unstable where the variance runs away as
        the spot rises."""
        variance = self.transform(trades) if self.transform else None
        return variance is not None and variance.rho * variance.xi <= 0.9 * variance.kappa

    def band_of(self, trades: Trades) -> Band:
        return self.band(trades) if self.band else Band()

    def jumps_of(self, trades: Trades) -> Jumps:
        return self.jumps(trades) if self.jumps else NO_JUMPS


MODELS: list[Dynamics] = []
"""Filled by `gpupricer.models`. A trade's `model` is a place in it."""
