"""What the package raises and warns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpupricer.core.arrays import Array, holds_anywhere


class InvalidInput(ValueError):
    """A value is wrong. The message names the field, the index and the value."""


class Unsupported(ValueError):
    """A method cannot price a trade. The message names the methods that can."""


class BackendError(RuntimeError):
    """A backend cannot run. The message says why, and how to fix it."""


class Refusal(Exception):
    """An engine declines some of its trades. `price` raises `error` for the first; a book marks each row."""

    def __init__(self, error: type[ValueError], rows: Array, messages: list[str]) -> None:
        super().__init__(error, rows, messages)
        self.error, self.rows, self.messages = error, rows, messages


def refuse(
    where: Array | bool, origin: Array, message: str | Callable[[int], str], error: type[ValueError] = InvalidInput
) -> None:
    """Decline the trades under the mask `where`, if there are any. `origin` holds their rows in the batch."""
    if holds_anywhere(where):
        places = np.flatnonzero(np.broadcast_to(where, origin.shape)).tolist()
        raise Refusal(error, origin[places], [message if isinstance(message, str) else message(k) for k in places])
