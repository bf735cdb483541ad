"""Recover a complex image from the intensities of six coded diffraction patterns, 5% of them spoilt.

Data: the amplitude is "camera" by Lav Varshney (CC0), and the phase is "coins" from the Brooklyn Museum (no
known copyright restrictions), both from scikit-image. The measurements are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show
from skimage import data, transform

import apsmodel as aps

amplitude = 0.2 + transform.downscale_local_mean(data.camera()[50:306, 120:376] / 255, 2)
truth = amplitude * np.exp(2j * transform.downscale_local_mean(data.coins()[20:276, 10:266] / 255, 2))

rng = np.random.default_rng(0)
masks = np.exp(2j * np.pi * rng.random((6, *truth.shape)))
power = np.abs(np.fft.fft2(masks * truth)) ** 2
spoilt = rng.random(power.shape) < 0.05
power[spoilt] = 10 * power.mean() * rng.random(spoilt.sum())

noise = rng.standard_normal((*truth.shape, 2)) @ [1, 1j]
start = truth + 0.3 * np.linalg.norm(truth) / np.linalg.norm(noise) * noise


def misfit(z):
    return np.abs(np.abs(np.fft.fft2(masks * z)) ** 2 - power).mean()


problem = aps.Problem(misfit, x0=start)

if __name__ == "__main__":
    result = problem.solve()
    found = result.x * np.exp(1j * np.angle(np.vdot(result.x, truth)))  # intensities hide the overall phase
    print(f"{result.status}: relative error {np.linalg.norm(found - truth) / np.linalg.norm(truth):.0e}")
    figure, axes = plt.subplots(2, 3, figsize=(8, 5.6), layout="constrained")
    for column, name, z in zip(axes.T[1:], ["start", "recovered"], [start, found], strict=True):
        column[0].imshow(np.abs(z), "gray", vmin=0.2, vmax=1.2)
        column[1].imshow(np.angle(z), "viridis", vmin=0, vmax=2)
        column[0].set_title(f"{name}: amplitude")
        column[1].set_title(f"{name}: phase")
    axes[0, 0].imshow(np.angle(masks[0]), "twilight")
    axes[0, 0].set_title("one mask: phase")
    axes[1, 0].imshow(np.fft.fftshift(power[0]), "magma")
    axes[1, 0].set_title("its measured intensity")
    plt.setp(axes, xticks=[], yticks=[])
    show(figure)
