"""The paper's third experiment: both oracles sampled, at batch sizes 64, 128 and 256."""

import matplotlib.pyplot as plt
import paper_setting as paper

size = paper.flags(__doc__, default=(40, 100), paper=(40, 100))

figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained", sharey=True)
for ax, batch in zip(axes, (64, 128, 256), strict=True):
    options = {"batch_size": batch, "inner_steps": size.steps}
    study = paper.compare(
        {"APS": paper.adaptive(**options), "fixed safe γ": paper.fixed_safe(**options)}, size
    )
    ours, fixed = (paper.median_error(study, variant) for variant in study.variants)
    print(f"batch {batch}: median error {ours:.1e} for APS and {fixed:.1e} fixed, ratio {fixed / ours:.0f}")
    study.plot(ax=ax).set(title=f"batches of {batch}", ylabel="distance to the signal" * (ax is axes[0]))
paper.finish(figure, size)
