"""Problems with many unknowns: a banded system of equations, and image deblurring."""

import contextlib
import tracemalloc
from functools import cache, partial

import numpy as np
from row import Peer, Row, converged
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import apsmodel as aps

SIDE, WEIGHT = 256, 1e-3
STEPS = 20_000  # the most that PyProximal is given


def tridiagonal(x):
    padded = np.concatenate([[0.0], x, [0.0]])
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden():
    def solve(n):
        return converged(aps.solve(lambda x: np.abs(tridiagonal(x)).sum(), -np.ones(n)))

    def accuracy(x):
        tracemalloc.start()
        solve(len(x))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return f"residual {np.abs(tridiagonal(x)).max():.0e}, peak {peak / 1e6:.0f} MB"

    return Row(partial(solve, 100_000), accuracy, [Peer("itself at 10,000", lambda: partial(solve, 10_000))])


class Reached(Exception):
    """Ends a run of PyProximal from its callback."""


class Deblurring:
    """The cameraman under a periodic Gaussian blur of width 2, with noise of 1%."""

    def __init__(self):
        from skimage import data

        distance = np.minimum(np.arange(SIDE), SIDE - np.arange(SIDE))
        kernel = np.exp(-(distance[:, None] ** 2 + distance**2) / 8)
        self.transfer = fft.rfft2(kernel / kernel.sum()).real
        noise = 0.01 * np.random.default_rng(0).standard_normal(SIDE**2)
        self.seen = self.blur(data.camera()[::2, ::2] / 255) + noise
        self.optimum = self.value(converged(self.solve()))

    def blur(self, x):
        return fft.irfft2(self.transfer * fft.rfft2(x.reshape(SIDE, SIDE))).ravel()

    def value(self, x):
        variation = sum(np.abs(np.diff(x.reshape(SIDE, SIDE), axis=axis)).sum() for axis in (0, 1))
        return np.sum((self.blur(x) - self.seen) ** 2) / 2 + WEIGHT * variation

    def solve(self, **options):
        blur, image = (
            LinearOperator((SIDE**2, SIDE**2), self.blur, self.blur, dtype=float),
            aps.Variable((SIDE, SIDE)),
        )
        objective = aps.SumSquares(blur @ image.ravel() - self.seen) / 2 + WEIGHT * aps.TV(image)
        return aps.solve(objective, self.seen.reshape(SIDE, SIDE), **options)

    def primal_dual(self, level):
        """PyProximal at the best of several step sizes, for as many steps as it needs to reach the level."""
        import pylops
        import pyproximal
        from pyproximal.optimization.primaldual import PrimalDual

        n = SIDE**2

        def solve(tau, steps, callback=None):
            differences = pylops.Gradient((SIDE, SIDE), edge=False, kind="forward")
            operator = pylops.VStack([pylops.FunctionOperator(self.blur, self.blur, n, n), differences])
            terms = pyproximal.VStack([pyproximal.L2(b=self.seen), pyproximal.L1(WEIGHT)], nn=[n, 2 * n])
            free = pyproximal.Box(-np.inf, np.inf)
            return PrimalDual(
                free, terms, operator, self.seen.copy(), tau, 0.124 / tau, niter=steps, callback=callback
            )

        def values(tau, steps):
            seen = []

            def watch(x):
                seen.append(self.value(x) if len(seen) % 10 == 9 else np.inf)
                if seen[-1] <= level:
                    raise Reached

            with contextlib.suppress(Reached):
                solve(tau, steps, watch)
            return len(seen), seen[-1]

        tau = min((1, 3, 10, 30), key=lambda tau: values(tau, 1000))
        return partial(solve, tau, values(tau, STEPS)[0])

    def row(self, ours, level, slow):
        peer = Peer("PyProximal's primal-dual, tuned", partial(self.primal_dual, level), slow)
        return Row(ours, lambda x: f"value {self.value(x):.7f}", [peer])


picture = cache(Deblurring)


def deblurring_roughly():
    level = 1.001 * picture().optimum
    return picture().row(lambda: picture().solve(callback=lambda state: state.fun <= level).x, level, False)


def deblurring():
    return picture().row(lambda: converged(picture().solve()), picture().optimum, True)
