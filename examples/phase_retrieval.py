"""Recover a signal from the squares of 400 measurements, 5% of them corrupt."""

import numpy as np

import apsmodel as aps

rng = np.random.default_rng(0)
A, signal = rng.normal(size=(400, 50)), rng.normal(size=50)
b = (A @ signal) ** 2
b[:20] = 1000 * rng.random(20)
small = A[b < np.median(b)]  # these rows are nearly orthogonal to the signal
x0 = np.linalg.svd(small)[2][-1] * np.sqrt(np.median(b))

problem = aps.Problem(lambda x: np.abs((A @ x) ** 2 - b).mean(), x0=x0)
print(problem.explain(), end="\n\n")
result = problem.solve()
print(result, end="\n\n")
print(f"distance to ±signal: {min(np.linalg.norm(result.x - s) for s in (signal, -signal)):.1e}")
