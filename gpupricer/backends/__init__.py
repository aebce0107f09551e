"""Chooses where kernels run."""

from __future__ import annotations

import os
import sys
import threading
import warnings
from importlib.util import find_spec

from gpupricer.backends.kernel import Backend
from gpupricer.base import checks
from gpupricer.errors import BackendError

NAMES = ("cuda", "native", "numpy")

# Selected now, without starting CUDA, so that a later fork works. The first use confirms the choice.
_candidates = NAMES if sys.modules.get("cupy") or ("cupy" not in sys.modules and find_spec("cupy")) else NAMES[1:]
_started: dict[str | None, Backend] = {}
_lock = threading.RLock()


def _start(name: str) -> Backend:
    if name == "cuda":
        from gpupricer.backends.cuda import CudaBackend

        return CudaBackend()
    if name == "native":
        from gpupricer.backends.native import NativeBackend

        return NativeBackend()
    from gpupricer.backends.numpy_backend import NumpyBackend

    return NumpyBackend()


def _step_down() -> Backend:
    reasons = []
    for name in _candidates:
        try:
            backend = get(name)
            break
        except BackendError as error:
            reasons.append(str(error))
    if reasons:
        _started[None] = backend  # first, in case warnings are errors
        silence = f"Set GPUPRICER_BACKEND={backend.name} to silence this"
        warnings.warn(". ".join([f"using the {backend.name} backend", *reasons, silence]), stacklevel=2)
    return backend


def get(name: str | None = None) -> Backend:
    """Return the backend of this name, which works or raises; or the best one that works."""
    field = "backend"
    if name is None:
        field, name = "GPUPRICER_BACKEND", os.environ.get("GPUPRICER_BACKEND") or None
    if not (name is None or type(name) is str) or name not in _started:
        checks.one_of(field, name, (*NAMES, None))
        with _lock:
            if name not in _started:
                try:
                    _started[name] = _start(name) if name else _step_down()
                except BackendError as error:
                    raise BackendError(f"The {name} backend cannot run: {error}") from error
    return _started[name]
