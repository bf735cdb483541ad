"""Coded-diffraction phase retrieval of a complex image, in ℓ1."""

import numpy as np
from row import Peer, Row, converged
from scipy import fft, optimize

import apsmodel as aps

SIDE, MASKS, SPOILT, START = 128, 6, 0.05, 0.3


def coded():
    rng = np.random.default_rng(0)
    truth, noise = rng.standard_normal((2, SIDE, SIDE, 2)) @ [1, 1j]
    masks = np.exp(2j * np.pi * rng.random((MASKS, SIDE, SIDE)))
    power = np.abs(np.fft.fft2(masks * truth)) ** 2
    spoilt = rng.random(power.shape) < SPOILT
    power[spoilt] = 10 * power.mean() * rng.random(spoilt.sum())
    start = truth + START * np.linalg.norm(truth) / np.linalg.norm(noise) * noise

    def ours():
        return converged(
            aps.solve(lambda z: np.abs(np.abs(np.fft.fft2(masks * z)) ** 2 - power).mean(), start)
        )

    conjugates = masks.conj()

    def with_subgradient(x):
        waves = fft.fft2(masks * x.view(complex).reshape(SIDE, SIDE))
        misfit = waves.real**2 + waves.imag**2 - power
        slope = (conjugates * fft.ifft2(np.sign(misfit) * waves, norm="forward")).sum(axis=0)
        return np.abs(misfit).mean(), slope.view(float).ravel() * (2 / power.size)

    def lbfgs():
        options = {"maxiter": 5000, "ftol": 1e-12, "gtol": 0}
        x = optimize.minimize(
            with_subgradient, start.view(float).ravel(), jac=True, method="L-BFGS-B", options=options
        ).x
        return x.view(complex).reshape(SIDE, SIDE)

    def accuracy(z):
        turned = z * np.exp(1j * np.angle(np.vdot(z, truth)))
        return f"error {np.linalg.norm(turned - truth) / np.linalg.norm(truth):.0e}"

    return Row(ours, accuracy, [Peer("L-BFGS-B, subgradient by hand", lambda: lbfgs)])
