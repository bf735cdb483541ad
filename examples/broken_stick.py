"""Find when inflation changed: a trend with two breaks at unknown dates, fitted in ℓ1.

Data: the quarterly US consumer price index (Bureau of Labor Statistics; public domain), from statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show
from statsmodels.datasets import macrodata

import apsmodel as aps

table = macrodata.load_pandas().data
years, prices = (table.year + (table.quarter - 1) / 4).to_numpy(), np.log(table.cpi.to_numpy())


def trend(level, rates, breaks):
    since = np.maximum(years[:, None] - breaks, 0)
    return level + rates[0] * (years - years[0]) + since @ np.diff(rates)


start = {"level": 3.0, "rates": [0.02, 0.05, 0.02], "breaks": [1975.0, 1995.0]}
problem = aps.Problem(lambda **p: np.abs(trend(**p) - prices).mean(), x0=start)

if __name__ == "__main__":
    result = problem.solve()
    print(
        result.status, "with breaks in", result.x["breaks"].round(1), "and rates", result.x["rates"].round(3)
    )
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    ax.plot(years, prices, ".", color="0.6", markersize=4, label="quarters")
    ax.plot(years, trend(**{name: np.array(value) for name, value in start.items()}), ":", label="start")
    ax.plot(years, trend(**result.x), label="fit")
    for year in result.x["breaks"]:
        ax.axvline(year, color="0.8", zorder=0)
    ax.set(xlabel="year", ylabel="log of the consumer price index")
    ax.legend()
    show(figure)
