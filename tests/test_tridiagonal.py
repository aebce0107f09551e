import numpy as np
import pytest

import gpupricer as gp

pytestmark = pytest.mark.usefixtures("backend")


def dense(lower, diag, upper):
    return np.diag(lower[1:], -1) + np.diag(diag) + np.diag(upper[:-1], 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1, 2, 3, 17, 300])
def test_solutions_equal_lapacks(size, dtype):
    lower, diag, upper, rhs = np.random.default_rng(size).uniform(-1, 1, (4, 21, size)).astype(dtype)
    diag += 3
    lower[:, 0] = upper[:, -1] = np.nan  # unused
    x = gp.solve_tridiagonal(lower, diag, upper, rhs)
    assert x.dtype == dtype
    expected = [
        np.linalg.solve(dense(*rows[:3]).astype(float), rows[3]) for rows in zip(lower, diag, upper, rhs, strict=True)
    ]
    np.testing.assert_allclose(x, expected, rtol=0, atol=4 * np.finfo(dtype).eps)


def test_one_matrix_serves_many_right_hand_sides():
    matrix, rhs = (np.full(9, -1.0), np.full(9, 2.0), np.full(9, -1.0)), np.random.default_rng(0).random((3, 50, 9))
    np.testing.assert_allclose(gp.solve_tridiagonal(*matrix, rhs) @ dense(*matrix), rhs, atol=1e-13)


def test_faults_name_the_system():
    ones, diag, rhs = np.ones(3), np.full((2, 4, 3), 4.0), np.ones((2, 4, 3))
    diag[1, 2, :2] = 1
    with pytest.raises(gp.InvalidInput, match=r"system \[1, 2\] has a zero pivot"):
        gp.solve_tridiagonal(ones, diag, ones, rhs)
    rhs[0, 3, 1] = np.inf
    with pytest.raises(gp.InvalidInput, match=r"system \[0, 3\] has rhs\[1\] = inf"):
        gp.solve_tridiagonal(ones, diag, ones, rhs)
    with pytest.raises(gp.InvalidInput, match="lower has 2 entries on its last axis, but diag has 3"):
        gp.solve_tridiagonal(ones[1:], diag, ones, rhs)


@pytest.mark.parametrize("value", [np.inf, np.nan])
@pytest.mark.parametrize("coupling", [0, 1])
@pytest.mark.parametrize(
    ("name", "place"),
    [("lower", 1), ("lower", 69), ("diag", 0), ("diag", 69), ("upper", 0), ("upper", 68), ("rhs", 0), ("rhs", 69)],
)
def test_a_value_that_is_not_finite_is_found_wherever_it_is(name, place, coupling, value):
    """Even where the solution would hide it: an infinite diagonal only makes its unknown 0."""
    fills = {"lower": coupling, "diag": 4, "upper": coupling, "rhs": 1}
    given = {each: np.full((3, 70), float(fill)) for each, fill in fills.items()}
    given[name][1, place] = value
    with pytest.raises(gp.InvalidInput, match=rf"system \[1\] has {name}\[{place}\] = {value}"):
        gp.solve_tridiagonal(**given)
