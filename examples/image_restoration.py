"""Restore a photograph in which a quarter of the pixels are noise, without being told which.

Data: "camera" by Lav Varshney (CC0), from scikit-image. The noise is simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show
from skimage import data, transform

import apsmodel as aps

truth = transform.downscale_local_mean(data.camera()[50:306, 120:376] / 255, 2)
rng = np.random.default_rng(0)
noisy = np.where(rng.random(truth.shape) < 0.25, rng.random(truth.shape), truth)

image = aps.Variable(truth.shape)
problem = aps.Problem(aps.Norm1(image - noisy) + 0.55 * aps.TV(image), [image >= 0, image <= 1], x0=noisy)

if __name__ == "__main__":
    result = problem.solve()
    print(result.status)
    figure, axes = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
    for ax, name, picture in zip(
        axes, ["original", "noisy", "restored"], [truth, noisy, result.x], strict=True
    ):
        print(f"{name}: root-mean-square error {np.sqrt(np.mean((picture - truth) ** 2)):.3f}")
        ax.imshow(picture, "gray", vmin=0, vmax=1, interpolation="nearest")
        ax.set(title=name, xticks=[], yticks=[])
    show(figure)
