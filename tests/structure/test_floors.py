"""Lower bounds from the graph, against values worked by hand."""

import numpy as np
import pytest

import apsmodel as aps
from apsmodel.structure.floors import floor_of

x, A, w = aps.Variable(2), np.arange(6.0).reshape(3, 2), np.array([1.0, 2.0, 3.0])


@pytest.mark.parametrize(
    ("expression", "floor"),
    [
        (np.log1p((A @ x - w) ** 2).mean(), 0),
        (np.sqrt(1 + (A @ x) ** 2).sum() - 1, 2),
        (w @ np.abs(A @ x) ** 1.5 + x @ x, 0),
        (np.cos(A @ x).sum() / 2, -1.5),
        ((1 - np.exp(-((A @ x) ** 2))).sum(), 0),
        (np.maximum(A @ x, -2).sum(), -6),
        (aps.Max(np.exp(A @ x) + 4), 4),
        (np.logaddexp(0, A @ x).mean(), 0),
        ((A @ x).sum(), -np.inf),
        (-aps.Norm1(x), -np.inf),
        (np.log(x**2).sum(), -np.inf),
        ((x**3).sum(), -np.inf),
        (((w - 2) * np.abs(A @ x)).sum(), -np.inf),
    ],
)
def test_floors(expression, floor):
    assert floor_of(expression) == pytest.approx(floor)
