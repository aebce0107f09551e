"""Batched tridiagonal solves."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpupricer.backends.kernel import FLOAT32, FLOAT64
from gpupricer.backends.kernels import TRIDIAGONAL
from gpupricer.base import checks
from gpupricer.base.arrays import Array, Numbers, namespace, on_device, to_host
from gpupricer.engines.job import Job
from gpupricer.errors import InvalidInput


def solve_tridiagonal(
    lower: Numbers,
    diag: Numbers,
    upper: Numbers,
    rhs: Numbers,
    *,
    backend: str | None = None,
    threads: int | None = None,
) -> Any:
    """Solve lower[i] x[i−1] + diag[i] x[i] + upper[i] x[i+1] = rhs[i] along the last axis.

    Parameters
    ----------
    lower, diag, upper, rhs : array_like
        The last axis has one length in all four; lower[0] and upper[−1] are unused. The other axes broadcast, so one
        matrix may serve many right-hand sides.
    backend : {"cuda", "native", "numpy"}, optional
        One that is named works or raises `BackendError`. By default it is the best that works.
    threads : int, optional
        Of the CPU; all usable cores by default.

    Returns
    -------
    ndarray
        float32 if all four are, and float64 otherwise.

    Raises
    ------
    InvalidInput
        Naming the system, for a value that is not finite or for a zero pivot: there is no pivoting.

    Examples
    --------
    >>> gp.solve_tridiagonal(lower=[0, 1, 1], diag=[4, 4, 4], upper=[1, 1, 0], rhs=[5, 6, 5]).round(12)
    array([1., 1., 1.])
    """
    given = {
        name: _real_array(name, v) for name, v in (("lower", lower), ("diag", diag), ("upper", upper), ("rhs", rhs))
    }
    size = given["diag"].shape[-1]
    for name, values in given.items():
        if values.shape[-1] != size:
            raise InvalidInput(f"{name} has {values.shape[-1]} entries on its last axis, but diag has {size}")
    shape = checks.broadcast_shape(given)
    dtype = FLOAT32 if all(values.dtype == FLOAT32 for values in given.values()) else FLOAT64
    job = Job.of(None, False, dtype, backend, threads)
    xp = namespace(*given.values())
    flat = {
        name: (values if job.backend.xp is xp else to_host(values))
        .astype(dtype, order="C", copy=False)
        .reshape(-1, size)
        for name, values in given.items()
    }
    rows = TRIDIAGONAL.records("Rows", shape[:-1])
    for name, values in given.items():
        rows[name] = np.arange(len(flat[name])).reshape(values.shape[:-1])
    x, faults = _solve(flat, rows.reshape(-1), job, keep_on_device=xp is not np)
    for system in np.flatnonzero(faults)[:1]:
        raise InvalidInput(_explain(faults[system], checks.subscript(system, shape[:-1]), flat, rows.flat[system]))
    return xp.asarray(x).reshape(shape)


def _real_array(name: str, values: Numbers) -> Array:
    try:
        array = values if on_device(values) else np.asarray(values)
    except ValueError as error:
        raise InvalidInput(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind not in "fiub" or array.ndim == 0 or array.shape[-1] == 0:
        demand = "must hold real numbers, one or more on its last axis"
        raise InvalidInput(f"{name} has type {array.dtype} and shape {array.shape}, but {demand}")
    return array


def _solve(flat: dict[str, Array], rows: Array, job: Job, keep_on_device: bool) -> tuple[Array, Array]:
    """Solve the systems. Out of memory, it goes on with half of the systems at a time."""
    systems, size = len(rows), flat["diag"].shape[1]
    try:
        x, faults = job.empty((systems, size), job.dtype), job.empty(systems, job.dtype)
        one_matrix = math.prod(len(flat[name]) for name in ("lower", "diag", "upper")) == 1
        arguments: dict[str, Any] = {"rows": rows, "size": size, "one_matrix": one_matrix, "x": x, "faults": faults}
        arguments |= flat
        job.run(
            TRIDIAGONAL.variant(job.dtype),
            systems,
            cost=4 * size,
            scratch=4 * size,
            layout={"width": size},
            **arguments,
        )
        with job.backend.reporting_faults():
            return x if keep_on_device else to_host(x), to_host(faults)
    except MemoryError:
        if systems <= 1:
            raise
    x = faults = arguments = None  # type: ignore[assignment]
    halves = []
    for half in np.array_split(rows.copy(), 2):
        needed = {name: values[int(half[name].min()) : int(half[name].max()) + 1] for name, values in flat.items()}
        for name in flat:
            half[name] -= half[name].min()
        halves.append(_solve(needed, half, job, keep_on_device))
    solutions, codes = zip(*halves, strict=True)
    return namespace(*solutions).concatenate(solutions), np.concatenate(codes)


def _explain(fault: float, place: str, flat: dict[str, Array], rows: Any) -> str:
    system = f"system {place or '[0]'}"
    for name, values in flat.items():
        row = to_host(values[int(rows[name])])
        unused = {"lower": 0, "upper": len(row) - 1}.get(name)
        for i in np.flatnonzero(~np.isfinite(row)):
            if i != unused:
                return f"{system} has {name}[{i}] = {row[i]}, which is not finite"
    if fault == TRIDIAGONAL.constant("BAD_PIVOT"):
        return f"{system} has a zero pivot, or one too small to trust: it is singular, or needs a solver that pivots"
    return f"{system} has a solution that is not finite: it is singular, or nearly"
