"""Likelihoods written with scipy.stats, against SciPy's own fits and closed forms."""

import numpy as np
import pytest
from scipy import stats

import apsmodel as aps

FITS = [
    (stats.norm, [2, 3], [0, 1]),
    (stats.laplace, [2, 3], [0, 1]),
    (stats.t, [4, 1, 2], [10, 0, 1]),
    (stats.gumbel_r, [1, 2], [0, 1]),
    # The rest have a support that moves with the unknowns, and the first three end on its edge.
    (stats.uniform, [1, 2], [0, 5]),
    (stats.expon, [1, 2], [0, 1]),
    (stats.halfnorm, [1, 2], [0, 1]),
    (stats.gamma, [4, 1, 2], [2, 0, 1]),
    (stats.lognorm, [0.6, 1, 2], [1, 0, 1]),
    (stats.weibull_min, [2.5, 1, 2], [1.5, 0, 1]),
    (stats.genextreme, [0.2, 1, 2], [0, 0, 3]),
    (stats.beta, [3, 4, 1, 2], [2, 2, 0, 4]),
]


@pytest.mark.parametrize(("law", "truth", "start"), FITS, ids=[law.name for law, *_ in FITS])
@pytest.mark.parametrize("frozen", [False, True])
def test_a_fit_is_as_likely_as_scipys(law, truth, start, frozen):
    data = law.rvs(*truth, size=200, random_state=0)
    problem = aps.Problem(
        lambda p: -(law(*p).logpdf(data) if frozen else law.logpdf(data, *p)).sum(), x0=start
    )
    assert "finite differences" not in problem.explain()
    result = problem.solve()
    assert result.success, result.message
    assert result.fun == pytest.approx(-law.logpdf(data, *result.x).sum())
    assert result.fun <= law.nnlf(law.fit(data, *truth[:-2]), data) + 1e-6


@pytest.mark.parametrize(("law", "start"), [(stats.uniform, [1.5, 1]), (stats.expon, [2, 1])])
def test_a_start_outside_the_support_is_moved_inside(law, start):
    data = law.rvs(1, 2, size=50, random_state=0)
    result = aps.solve(lambda p: -law.logpdf(data, *p).sum(), start)
    assert result.success
    np.testing.assert_allclose(result.x, law.fit(data), rtol=1e-6)


def test_a_chance_may_end_on_its_bound():
    result = aps.solve(lambda p: -stats.binom.logpmf([[5, 2], [5, 3]], 5, p).sum(), [0.5, 0.3])
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0.5], atol=1e-7)


def test_censored_lifetimes():
    times = stats.weibull_min.rvs(1.5, scale=2, size=100, random_state=0)
    seen = times < 2.5

    def loss(p):
        law = stats.weibull_min(p[0], scale=p[1])
        return -law.logpdf(times[seen]).sum() - (~seen).sum() * law.logsf(2.5)

    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(times.clip(0, 2.5), ~seen), floc=0
    )
    np.testing.assert_allclose(aps.solve(loss, [1, 1]).x, [shape, scale], rtol=1e-3)


def test_a_method_with_no_rule_is_differenced():
    result = aps.solve(lambda p: (stats.gamma(p[0]).ppf(0.9) - 5) ** 2, [1.0])
    assert result.success and stats.gamma(result.x[0]).ppf(0.9) == pytest.approx(5)
