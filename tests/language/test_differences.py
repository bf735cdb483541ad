"""Finite differences against exact derivatives: their steps, their bounds, their errors and their calls."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import apsmodel as aps
from apsmodel.language.expression import Variable
from apsmodel.language.opaque import Opaque
from apsmodel.linalg import linear


class Counted:
    """A function that cannot be traced, and that notes where it is called."""

    def __init__(self, function):
        self.points = []
        self.function = lambda x: (
            self.points.append(np.frombuffer(x.tobytes())) or function(self.points[-1].copy())
        )


def differenced(function, x, limits=None):
    counted, x = Counted(function), np.array(x, float)
    node = Opaque(counted.function, [Variable(len(x))], [x], np.shape(function(x)), limits=[limits])
    return node, counted.points


def slopes(node, x):
    return linear.dense(node.local([np.array(x, float)], None, 0))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from([0, 1, -300, 1e7]),
    st.sampled_from([1e-3, 1, 1e5]),
    st.floats(-2, 2),
    st.sampled_from([0, 50]),
)
def test_the_step_suits_the_width_wherever_the_origin_is(origin, width, offset, level):
    x = [origin + width * offset]
    node, _ = differenced(lambda x: level + np.exp(-(((x[0] - origin) / width) ** 2)), x)
    z = (x[0] - origin) / width
    error = abs(slopes(node, x).item() + 2 * z * np.exp(-z * z) / width)
    assert error * width < 1e-6 + 10 * np.spacing(float(origin)) / width  # x itself is rounded to that share


def test_a_confirmed_step_takes_two_calls_for_each_unknown():
    node, points = differenced(lambda x: np.exp(x[0] - 1e6) * np.sin(x[1:]), [1e6, 1, 2])
    slopes(node, [1e6, 1, 2])
    del points[:]
    J = slopes(node, [1e6 + 0.3, 1.1, 2.2])
    assert len(points) == 7
    np.testing.assert_allclose(J, np.exp(0.3) * np.c_[np.sin([1.1, 2.2]), np.diag(np.cos([1.1, 2.2]))], 1e-7)
    slopes(node, [1e6 + 0.3, 1.1, 2.2])
    assert len(points) == 7


@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-5])
def test_noise_lengthens_the_step(noise):
    node, _ = differenced(lambda x: np.exp(x) + noise * np.sin(1e15 * x * x), [0.7])
    error = abs(slopes(node, [0.7]).item() - np.exp(0.7))
    assert error < 30 * noise ** (2 / 3)


def test_slopes_at_a_kink_and_at_a_wall():
    x = np.array([1.0, 2.0, 3.0])
    node, _ = differenced(lambda x: 5 + abs(x[0] - 1) + (x[1] - 2) ** 2 + (x[2] if x[2] >= 3 else np.nan), x)
    np.testing.assert_allclose(slopes(node, x), [[0, 0, 1]], atol=1e-8)


def test_differences_stay_within_the_bounds():
    lower, upper = np.array([0, -1, 2, 1.0]), np.array([1, 0.5, 2, 1 + 1e-6])
    x = np.array([0, 0.5, 2, 1.0])
    node, points = differenced(np.exp, x, (lower, upper))
    np.testing.assert_allclose(slopes(node, x), np.diag(np.exp(x) * [1, 1, 0, 1]), atol=1e-7)
    np.testing.assert_allclose(node.evaluate(x - [1e-4, 0, 0, 0])[0], np.exp(-1e-4), 1e-7)
    assert all((lower <= point).all() and (point <= upper).all() for point in points)


@pytest.mark.parametrize("given_gradient", [False, True])
@pytest.mark.parametrize("start", [[0.5, 0.5, 0.5], [0, 1, 1], [-3, 2, 9]])
def test_no_solve_calls_a_function_outside_its_bounds(start, given_gradient):
    counted = Counted(lambda x: np.sum((x - [0.3, -2, 3]) ** 2))
    gradient = Counted(lambda x: 2 * (x - [0.3, -2, 3]))
    block = aps.Smooth(counted.function, gradient.function if given_gradient else None)
    problem = aps.Problem(block, x0=start, bounds=(0, 1))
    assert problem.solve().fun == pytest.approx(8)
    assert np.min(counted.points + gradient.points) >= 0 and np.max(counted.points + gradient.points) <= 1
    assert problem.value([0.3, -2, 3]) == 0


def test_a_large_sparse_function_takes_few_calls():
    n = 2500
    x = np.linspace(0, 1, n)
    node, points = differenced(lambda x: np.r_[x[1:], 0] * x - np.sin(np.roll(x, 700)), x)
    for point in (x, x + 0.1):
        del points[:]
        J = node.local([point], None, 0)
        wrap = sp.eye_array(n, format="csr")[np.roll(np.arange(n), 700)]
        exact = sp.diags_array([np.r_[point[1:], 0], point[:-1]], offsets=[0, 1]) - wrap * np.cos(point)
        assert abs(J - exact).max() < 1e-6 and len(points) < (400 if point is x else 80)


def test_a_pattern_that_grows_is_noticed():
    x = np.zeros(100)
    node, _ = differenced(lambda x: x + np.maximum(x[::-1] - 1, 0), x)
    np.testing.assert_allclose(slopes(node, x), np.eye(100), atol=1e-9)
    np.testing.assert_allclose(slopes(node, x + 2), np.eye(100) + np.eye(100)[::-1], atol=1e-9)


@pytest.mark.parametrize("size", [0, 1e-300, 1e-20, 1e-14, 1e-9, 1])
def test_a_right_gradient_passes_however_small_the_point(size):
    def f(x):
        return x[0] ** 3 + (x[0] + x[1]) ** 2 + (np.exp(x[1]) - 1) ** 2 + (np.exp(x[2]) - 1)

    def gradient(x):
        inner = 2 * (x[0] + x[1])
        return [3 * x[0] ** 2 + inner, inner + 2 * (np.exp(x[1]) - 1) * np.exp(x[1]), np.exp(x[2])]

    assert aps.Problem(aps.Smooth(f, gradient), x0=size * np.array([1, -1, 0.5])).form
    with pytest.raises(aps.ModelError, match="does not match"):
        aps.Problem(aps.Smooth(f, lambda x: -np.array(gradient(x))), x0=np.full(3, max(size, 1e-9)))


def test_a_solve_asks_for_nothing_twice():
    value, gradient = Counted(lambda x: np.cosh(x - [1, 2]).sum()), Counted(lambda x: np.sinh(x - [1, 2]))
    assert aps.solve(aps.Smooth(value.function, gradient.function), [3.0, -1]).success
    for points in (value.points, gradient.points):
        assert len({point.tobytes() for point in points}) == len(points)
