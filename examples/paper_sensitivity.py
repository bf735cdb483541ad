"""The paper's second experiment: the final error against the first γ, with full and with sampled batches."""

import matplotlib.pyplot as plt
import numpy as np
import paper_setting as paper

import apsmodel as aps

size = paper.flags(__doc__, default=(6, 300), paper=(30, 10_000))
gammas = np.logspace(-3, 3, 3 if size.quick else 7)
safe = np.median([paper.instance(seed).safe for seed in range(size.seeds)])
settings = {
    f"full batch, {size.steps:,} inner steps": {"inner_steps": size.steps},
    "batches of 256, 100 inner steps": {"inner_steps": 100, "batch_size": 256},
}

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
for ax, (title, options) in zip(axes, settings.items(), strict=True):
    variants = {f"APS {gamma:g}": paper.adaptive(gamma, **options) for gamma in gammas}
    variants |= {f"fixed {gamma:g}": {"rule": aps.Fixed(gamma), **options} for gamma in gammas}
    study = paper.compare(variants, size)
    print(title, study, sep="\n")
    study.plot_sensitivity("gamma0", ax=ax)
    ax.axvline(safe, color="grey", linestyle=":", label="safe γ")
    ax.set(title=title, ylabel="final distance to the signal", ylim=(1e-8, 1e2))
    ax.legend()
paper.finish(figure, size)
