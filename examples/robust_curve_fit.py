"""Fit a trend and a cycle of unknown period to CO₂ readings, a fifth of which a faulty sensor has spoilt.

Data: weekly CO₂ at Mauna Loa (Keeling and Whorf, 2004; public domain), from statsmodels.
The faults are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show
from statsmodels.datasets import co2

import apsmodel as aps

readings = co2.load_pandas().data["co2"].dropna().loc["1985":]
t = (readings.index - readings.index[0]).days.to_numpy() / 365.25
rng = np.random.default_rng(0)
y = readings.to_numpy() - (rng.random(len(t)) < 0.2) * rng.uniform(5, 40, len(t))


def curve(p):
    level, rise, rate, amplitude, period, phase = p
    return level + rise * np.exp(rate * t) + amplitude * np.cos(2 * np.pi * t / period + phase)


x0 = [300, 40, 0.03, 2, 1.01, -1]
problem = aps.Problem(lambda p: np.abs(curve(p) - y).mean(), x0=x0)

if __name__ == "__main__":
    fits = {"ℓ1": problem.solve(), "least squares": aps.solve(lambda p: np.mean((curve(p) - y) ** 2), x0)}
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    ax.plot(1985 + t, y, ".", color="0.6", markersize=3, label="readings")
    for name, fit in fits.items():
        error = np.abs(curve(fit.x) - readings).mean()
        print(f"{name}: {fit.status}, period {fit.x[4]:.4f} years, {error:.2f} ppm from the true readings")
        ax.plot(1985 + t, curve(fit.x), label=name)
    ax.set(xlabel="year", ylabel="CO₂ (ppm)")
    ax.xaxis.set_major_locator(plt.MultipleLocator(4))
    ax.legend()
    show(figure)
