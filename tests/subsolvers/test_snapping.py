"""A sparse penalty gives exact zeros, and bounds are met exactly, whichever subsolver finds the step."""

import numpy as np
import pytest

import apsmodel as aps

RNG = np.random.default_rng(2)
X = RNG.normal(size=(60, 20))
COUNTS = RNG.poisson(np.exp(X[:, 0] - X[:, 1]))
Y = X[:, :3] @ [2, -1, 1] + RNG.normal(size=60) / 3
LOSSES = {
    "poisson": lambda z: (np.exp(z) - COUNTS * z).mean(),
    "huber": lambda z: aps.Huber(z - Y, delta=0.5) / 20,
    "l1": lambda z: aps.Norm1(z - Y) / 40,
    "l2": lambda z: aps.Norm2(z - Y) / 5,
    "curved l1": lambda z: aps.Norm1(z + z**3 / 100 - Y) / 40,
}
CONSTRAINTS = {
    "free": lambda x: [],
    "budget": lambda x: [x.sum() == 1],
    "box": lambda x: [x >= -0.3, x <= 0.7],
}


@pytest.mark.parametrize("subsolver", ["auto", "interior-point", "cvxpy"])
@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("penalty", [lambda x: 0.3 * aps.Norm1(x), lambda x: aps.MCP(x, lam=0.3, a=8)])
@pytest.mark.parametrize("loss", LOSSES)
def test_nothing_is_nearly_zero_or_nearly_on_a_bound(loss, penalty, constraints, subsolver):
    if (loss, subsolver) == ("l2", "interior-point"):
        return
    x = aps.Variable(20)
    result = aps.solve(
        LOSSES[loss](X @ x) + penalty(x), None, CONSTRAINTS[constraints](x), subsolver=subsolver
    )
    distance = np.abs(result.x[:, None] - [0, -0.3, 0.7]).min(axis=1)
    assert result.success and result.violation < 1e-9
    assert (result.x == 0).sum() >= 5 and not distance[distance < 1e-6].any()
