"""The paper's first experiment: APS, which is not told ρ, against the fixed safe step 1/(2ρ)."""

import matplotlib.pyplot as plt
import numpy as np
import paper_setting as paper

size = paper.flags(__doc__, default=(2, 10_000), paper=(10, 10_000))
study = paper.compare(
    {"APS": paper.adaptive(inner_steps=size.steps), "fixed safe γ": paper.fixed_safe(inner_steps=size.steps)},
    size,
)
print(study)
peaks = [study.history("APS", seed)["gamma"].max() / paper.instance(seed).safe for seed in range(size.seeds)]
print(f"APS raises γ to {np.median(peaks):.0f} times the safe step.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
study.plot(ax=left).set_ylabel("distance to the signal")
study.plot(y="gamma", ax=right)
paper.finish(figure, size)
