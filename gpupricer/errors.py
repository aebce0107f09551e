"""What the package raises and warns."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gpupricer.base.arrays import Array, holds_anywhere, to_host


class InvalidInput(ValueError):
    """A value is wrong. The message names the field, the index and the value.

    Examples
    --------
    >>> gp.Market(spot=[100, -1])
    Traceback (most recent call last):
    gpupricer.errors.InvalidInput: spot[1] is -1.0, but must be a finite number above 0
    """


class Unsupported(ValueError):
    """A method cannot price a trade. The message names the methods that can.

    Examples
    --------
    >>> gp.price(gp.Option("put", 9, 1, payoff=gp.Digital()), gp.Market(9), gp.BlackScholes(0.2), gp.Tree())
    Traceback (most recent call last):
    gpupricer.errors.Unsupported: method 'tree' cannot price European digital options under black_scholes: use ...
    """


class BackendError(RuntimeError):
    """A backend cannot run. The message says why, and how to fix it.

    Examples
    --------
    >>> trade = gp.Option("call", 100, 1), gp.Market(100, 0.05), gp.BlackScholes(0.2)
    >>> try:
    ...     result = gp.price(*trade, backend="cuda")
    ... except gp.BackendError:
    ...     result = gp.price(*trade)
    >>> print(result.price.round(4))
    10.4506
    """


class Refusal(Exception):
    """An engine declines some of its trades. `price` raises `error` for the first; a book marks each row."""

    def __init__(self, error: type[ValueError], rows: Array, messages: list[str]) -> None:
        super().__init__(error, rows, messages)
        self.error, self.rows, self.messages = error, rows, messages


def listed(names: Sequence[str], most: int = 10) -> str:
    """Return some names for a message, with the count of those that are left out."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def refuse(
    where: Array | bool, origin: Array, message: str | Callable[[int], str], error: type[ValueError] = InvalidInput
) -> None:
    """Decline the trades under the mask `where`, if there are any. `origin` holds their rows in the batch."""
    if holds_anywhere(where):
        origin = to_host(origin)
        places = np.flatnonzero(np.broadcast_to(to_host(where), origin.shape)).tolist()
        raise Refusal(error, origin[places], [message if isinstance(message, str) else message(k) for k in places])
