"""Fit a Poisson model of visits to the doctor from a stream, seeing one batch of people at a time.

Data: the RAND Health Insurance Experiment (public domain), from statsmodels. The stream draws its
rows at random, so the fit can be checked against one of the whole table.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show
from statsmodels.datasets import randhie

import apsmodel as aps

table = randhie.load_pandas().data
features = {"lncoins": "coinsurance", "physlm": "physical limitation", "disea": "chronic diseases"}
columns = table[list(features)]
X, visits = np.c_[(columns - columns.mean()) / columns.std(), np.ones(len(table))], table["mdvis"].to_numpy()


def stream(rng, size):
    rows = rng.integers(len(X), size=size)
    return X[rows], visits[rows]


def loss(w, batch):
    people, counts = batch
    return np.mean(np.exp(people @ w) - counts * (people @ w))


problem = aps.Problem(aps.Expectation(loss, stream), x0=np.zeros(4))

if __name__ == "__main__":
    states = []
    result = problem.solve(seed=0, max_iter=70, tol=0, callback=states.append)
    whole = aps.solve(lambda w: loss(w, (X, visits)), np.zeros(4))
    print(f"after {result.counts['samples']:,} samples: {result.x.round(3)}")
    print(f"from the whole table: {whole.x.round(3)}")
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    for k, name in enumerate(features.values()):
        ax.plot(result.history["samples"], [state.x[k] for state in states], color=f"C{k}", label=name)
        ax.axhline(whole.x[k], color=f"C{k}", linestyle=":")
    ax.set(xlabel="samples drawn", ylabel="coefficient (dotted: from the whole table)", xscale="log")
    ax.legend()
    show(figure)
