"""Several starts."""

import numpy as np
import pytest

import apsmodel as aps


def wells(x):
    return x**4 - 3 * x**2 - x  # a local minimum near -1.13, and the global one at 1.30084


def drawn(problem, count=40, **options):
    with pytest.warns(aps.ConvergenceWarning):
        result = problem.solve(starts=count, max_iter=0, **options)
    return np.array([run.x for run in (result, *result.others)])


def test_a_count_escapes_a_local_minimum():
    assert aps.solve(wells, -1.0).x < 0
    result = aps.solve(wells, -1.0, starts=12)
    assert result.success and result.x == pytest.approx(1.30084, abs=1e-5) and len(result.others) == 11
    values = [run.fun for run in (result, *result.others)]
    assert values == sorted(values)


@pytest.mark.parametrize("starts", [[-1.0, 2.0], np.array([-1.0, 2.0]), ({"x": -1.0}, {"x": 2.0})])
def test_a_list_is_used_as_it_is(starts):
    result = aps.solve(wells(aps.Variable(name="x")), starts=starts)
    assert result.x == pytest.approx(1.30084, abs=1e-5) and [run.x < 0 for run in result.others] == [True]


def test_draws_are_seeded_and_leave_numpys_generator_alone():
    problem, state = aps.Problem(wells, x0=1.0), np.random.get_state()[1].copy()  # noqa: NPY002
    assert (
        drawn(problem, seed=1).tolist() == drawn(problem, seed=1).tolist() != drawn(problem, seed=2).tolist()
    )
    assert 1.0 in drawn(problem)
    np.testing.assert_array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_draws_fill_the_bounds_and_follow_the_scale():
    x = aps.Variable(4)
    problem = aps.Problem(np.sum(np.cos(x)), [x[0] >= 0, x[0] <= 100, -2 * x[1] <= -2], [1, 1.5, 1e6, 1e-6])
    points = drawn(problem)
    assert np.histogram(points[:, 0], 10, (0, 100))[0].min() >= 3
    assert points[:, 1].min() > 1 and 1e5 < points[:, 2].std() < 1e7
    assert (np.abs(points[:, 3]) < 1e-4).sum() >= 20


def test_draws_stay_in_the_domain():
    points = drawn(aps.Problem(lambda x: np.sum(x - np.log(x)), x0=np.full(6, 3.0)), 10)
    assert len(points) == 10 and points.min() > 0


def test_a_converged_start_beats_a_lower_one_that_is_not():
    local = aps.solve(wells, -1.0).x
    result = aps.solve(wells, starts=[1.0, local], max_iter=2)
    assert result.success and result.others[0].fun < result.fun and "One got lower" in result.message


def test_a_feasible_start_beats_a_lower_one_that_is_not():
    x = aps.Variable()
    with pytest.warns(aps.ConvergenceWarning):
        result = aps.solve(x, constraints=[x**3 >= 1], starts=[-5.0, 4.0], max_iter=0)
    assert result.x == 4


def test_a_start_that_fails_does_not_lose_the_rest():
    def f(x):
        return x - np.log(x)

    result = aps.solve(f, starts=[-1.0, 3.0])
    assert result.success and result.x == pytest.approx(1) and "start 0 raised" in result.message
    with pytest.raises(aps.ModelError, match="log"):
        aps.solve(f, starts=[-1.0, -2.0])


def test_ctrl_c_ends_all_starts():
    begun = []

    def interrupt(state):
        begun.append(state.nit == 1)
        if sum(begun) == 2:
            raise KeyboardInterrupt

    result = aps.solve(wells, starts=[2.0, -2.0, 3.0], callback=interrupt)
    assert (result.status, len(result.others)) == ("stopped", 1) and result.x == pytest.approx(
        1.30084, abs=1e-5
    )


@pytest.mark.parametrize("starts", [0, 2.5, [], "many", True, [[1.0, 2.0], [1.0]]])
def test_mistakes(starts):
    with pytest.raises(aps.ModelError, match="starts"):
        aps.solve(lambda x: np.sum(x**2), [1.0, 1.0], starts=starts)
