"""Design a recursive low-pass filter whose worst error in power gain is least.

The power gain of a filter of order n is a ratio of two cosine series of degree n, neither of them negative.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show

import apsmodel as aps

order = 4
frequency = np.linspace(0, 1, 201)  # 1 is half the sampling rate
cosines = np.cos(np.pi * np.outer(frequency, range(order + 1)))
bands, wanted = (frequency <= 0.4) | (frequency >= 0.5), frequency <= 0.4

p, q = aps.Variable(order + 1), aps.Variable(order)
top, bottom = cosines @ p, 1 + cosines[:, 1:] @ q
error = (top / bottom - wanted)[bands]
realisable = [top >= 0, bottom >= 1e-4]
problem = aps.Problem(aps.NormInf(error), realisable)

if __name__ == "__main__":
    designs = {
        "minimax": problem.solve(),
        "least squares": aps.solve(aps.SumSquares(error), None, realisable),
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for name, design in designs.items():
        gain = cosines @ design[p] / (1 + cosines[:, 1:] @ design[q])
        print(f"{name}: {design.status}, worst error {np.abs(gain - wanted)[bands].max():.5f}")
        left.plot(frequency, gain, label=name)
        right.plot(frequency, np.where(bands, gain - wanted, np.nan))
    left.set(xlabel="frequency", ylabel="power gain")
    right.set(xlabel="frequency", ylabel="error")
    left.legend()
    show(figure)
