"""The closed forms for one row, against brute force and the general subsolvers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import apsmodel as aps
from apsmodel.linalg.linear import Selection
from apsmodel.subsolvers.one_row import OneRowRoute, loss_of, quadratic_step
from apsmodel.subsolvers.route import Route
from apsmodel.subsolvers.subproblem import Accuracy, Subproblem, Term

PIECEWISE = [aps.Norm1(), aps.Quantile(tau=0.2), aps.Hinge(), aps.Huber(delta=0.5), aps.SumSquares()]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**32), atom=st.sampled_from(PIECEWISE), k=st.integers(1, 2), flat=st.booleans())
def test_the_step_on_a_quadratic_is_the_global_minimiser(seed, atom, k, flat):
    rng = np.random.default_rng(seed)
    c, slopes, bends = rng.normal(0, 2), rng.normal(size=k), rng.normal(0, 2, k)
    slopes[0] *= not flat
    weight, (piece,) = 10 ** rng.uniform(-2, 3), atom.pieces((1,))

    def cost(v):
        r = c + v @ slopes + v**2 @ bends / 2 - piece.shift
        u = np.clip(r / (piece.curvature or 1e-100), piece.lower, piece.upper)
        return weight * (u * r - piece.curvature * u**2 / 2) + (v**2).sum(axis=-1) / 2

    step = np.array(quadratic_step(loss_of(atom), weight, c, slopes.tolist(), bends.tolist()))
    rivals = [rng.uniform(-6, 6, (4000, k)), *(step + rng.normal(0, s, (200, k)) for s in (1e-2, 1e-4))]
    assert cost(step) <= cost(np.vstack(rivals)).min() + 1e-6 * cost(0 * step)


@pytest.mark.parametrize("atom", [*PIECEWISE, aps.Logistic(), aps.Norm2()], ids=lambda a: type(a).__name__)
@pytest.mark.parametrize("regulariser", [None, aps.Norm1(), aps.Ball(radius=2.0)], ids=["none", "l1", "ball"])
def test_a_row_beside_a_regulariser(atom, regulariser):
    rng = np.random.default_rng(0)
    for gamma in (0.03, 30.0):
        x = rng.uniform(-1, 1, 4)
        terms = [Term(atom, 1.5, rng.normal(0, 2, 1), rng.normal(size=(1, 4)), (1,))]
        terms += [Term(regulariser, 0.3, x, Selection(np.arange(4), 4), (4,))] * (regulariser is not None)
        subproblem = Subproblem(x, gamma, rng.normal(0, 0.1, 4), terms)
        ours, theirs = (route.solve(subproblem, Accuracy()) for route in (OneRowRoute(), Route("cvxpy")))
        assert ours.subsolver == "closed-form"
        np.testing.assert_allclose(ours.step, theirs.step, atol=2e-4)
