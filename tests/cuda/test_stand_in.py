"""The stand-in refuses what CuPy 14 refuses, and takes what CuPy takes in its place."""

import enum

import numpy as np
import pytest

from gpupricer.base.arrays import choose

ONE, ZERO_D = enum.IntEnum("Code", "ONE").ONE, np.array(1.0)
REFUSED = {
    "an enum": lambda xp, a: a == ONE,
    "an enum in where": lambda xp, a: xp.where(a > 0, ONE, a),
    "a 0-d array": lambda xp, a: a + ZERO_D,
    "a 0-d array on the left": lambda xp, a: ZERO_D * a,
    "a 0-d array as a condition": lambda xp, a: np.where(np.array(True), a, 1),
    "a bool as a condition": lambda xp, a: np.where(True, a, 1),
    "a host array": lambda xp, a: a + np.ones(3),
    "a number to clip": lambda xp, a: np.clip(1.0, a, 2),
    "a number to stack": lambda xp, a: np.stack([a[0], 1.0]),
    "a number to broadcast": lambda xp, a: xp.broadcast_to(1.0, (3,)),
    "spacing": lambda xp, a: np.spacing(a),
    "initial": lambda xp, a: a.max(initial=0),
    "where in a ufunc": lambda xp, a: np.add(a, 1, where=a > 0),
    "a mode of take": lambda xp, a: a.take(xp.arange(1), mode="clip"),
}


@pytest.mark.parametrize("operation", REFUSED.values(), ids=REFUSED)
def test_it_refuses(operation, cupy):
    with pytest.raises((TypeError, AttributeError)):
        operation(cupy, cupy.arange(3.0))


def test_choose_takes_one_number_for_any_argument(cupy):
    values = cupy.arange(3.0)
    assert choose(True, values, 7).get().tolist() == [0, 1, 2]
    assert choose(np.array(False), values, 7).get().tolist() == [7, 7, 7]
    assert (values * choose(False, 1.0, 2.0)).get().tolist() == [0, 2, 4]
