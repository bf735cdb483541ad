"""Problems that several test files share."""

import numpy as np

import apsmodel as aps


def phase_retrieval(m=400, n=50, seed=0):
    """The paper's instance: A, b with 5% outliers, the signal, and a spectral start from the small rows."""
    rng = np.random.default_rng(seed)
    A, signal = rng.standard_normal((m, n)), rng.standard_normal(n)
    signal /= np.linalg.norm(signal)
    b = (A @ signal) ** 2
    b[rng.choice(m, m // 20, replace=False)] = 25 * rng.random(m // 20)
    small = A[b < np.median(b)]
    return A, b, signal, np.linalg.eigh(small.T @ small)[1][:, 0]


def sign_free_error(x, signal):
    return min(np.linalg.norm(x - signal), np.linalg.norm(x + signal))


def regression(m=30, n=5, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    return A, A @ rng.standard_normal(n) + 0.3 * rng.standard_normal(m)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def one_of_each_form(unit=1.0):
    """name -> (objective, constraints, start)."""
    A, b = regression()
    P, c, _, start = phase_retrieval(60, 5)
    t = np.linspace(0, 3, 25)
    y = 2 * np.exp(-0.7 * t) + 0.01 * np.sin(40 * t)
    x = aps.Variable(5, name="x")
    return {
        "smooth": (unit * aps.Smooth(rosenbrock), [], [-1.2, 1.0]),
        "lasso": (unit * (aps.SumSquares(A @ x - b) + 20 * aps.Norm1(x)), [], np.zeros(5)),
        "least deviations": (unit * aps.Norm1(A @ x - b), [], np.zeros(5)),
        "phase retrieval": (unit * aps.Norm1((P @ x) ** 2 - c), [], start),
        "curve": (
            unit * aps.SumSquares(aps.Residual(lambda p: p[0] * np.exp(-p[1] * t) - y)),
            [],
            [1.0, 1.0],
        ),
        "minimax": (unit * aps.NormInf(aps.Residual(lambda p: p[0] * np.exp(-p[1] * t) - y)), [], [1.0, 1.0]),
        "on a circle": (
            unit * aps.Smooth(lambda p: p[0] + 2 * p[1]),
            [aps.Residual(lambda p: p @ p) == 5],
            [1.0, 0.5],
        ),
    }


def sealed(f):
    """The function as compiled code offers it, for arrays of numbers alone. No trace enters."""

    def compiled(x):
        if type(x) is not np.ndarray:
            raise TypeError("An array is required.")
        return f(x)

    return compiled
