"""Sparse nonlinear constraints and kinks: control, a cable, packing, a path, and a chain of maxima."""

import tracemalloc
from functools import partial

import numpy as np
from row import Peer, Row, converged

import apsmodel as aps


def value(result):
    converged(result)
    return result.fun


def described(answer):
    return f"value {float(answer):.7g}"


def ipopt(build):
    """IPOPT through CasADi's `Opti`. `build(casadi, opti)` declares the problem, and is timed as ours is."""
    import casadi

    def solve():
        opti = casadi.Opti()
        build(casadi, opti)
        opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
        return opti.solve().value(opti.f)

    return solve


def swing_rules(library, x, angle, speed, spin, force):
    """The trapezoidal rule for a pole on a cart, which must be swung up in two seconds."""
    sin, cos, h = library.sin(angle), library.cos(angle), 2 / (x.shape[0] - 1)
    push = (force + 0.3 * sin * (spin**2 / 2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
    states = [
        (x, speed, 1),
        (angle, spin, np.pi),
        (speed, push, 0),
        (spin, -2 * (push * cos + 9.81 * sin), 0),
    ]
    rules = [force <= 12, force >= -12]
    for z, rate, goal in states:
        rules += [z[1:] - z[:-1] == h / 2 * (rate[1:] + rate[:-1]), z[0] == 0, z[-1] == goal]
    return rules


def swing_start(steps):
    return np.outer([1, np.pi, 0, 0, 0], np.linspace(0, 1, steps + 1))


def swing(steps, fuel=False):
    unknowns = [aps.Variable(steps + 1) for _ in range(5)]
    effort = np.abs(unknowns[-1]) if fuel else unknowns[-1] ** 2
    start = dict(zip(unknowns, swing_start(steps), strict=True))
    return value(aps.solve(2 / steps * effort.sum(), start, swing_rules(np, *unknowns)))


def control(steps, fuel=False):
    def build(casadi, opti):
        unknowns = [opti.variable(steps + 1) for _ in range(5)]
        for unknown, start in zip(unknowns, swing_start(steps), strict=True):
            opti.set_initial(unknown, start)
        opti.subject_to(swing_rules(casadi, *unknowns))
        force = unknowns[-1]
        effort = opti.variable(steps + 1) if fuel else force**2
        if fuel:
            opti.subject_to([force <= effort, -force <= effort])
        opti.minimize(2 / steps * casadi.sum1(effort))

    return Row(partial(swing, steps, fuel), described, [Peer("IPOPT", partial(ipopt, build))])


def growth(solve, size):
    """The time at a size beside that at a tenth of it, and the peak of Python's and NumPy's memory."""

    def measured(size):
        return solve(size), size

    def accuracy(answer):
        tracemalloc.start()
        solve(answer[1])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return f"{described(answer[0])}, peak {peak / 1e6:.1f} MB"

    smaller = Peer(f"itself at {size // 10:,}", lambda: partial(measured, size // 10))
    return Row(partial(measured, size), accuracy, [smaller])


def cable(links):
    """A cable of length 3 between two masts, which grows heavier towards one end."""
    P, t = aps.Variable((links + 1, 2)), np.linspace(0, 1, links + 1)
    rules = [
        np.linalg.norm(np.diff(P, axis=0), axis=1) == 3 / links,
        P[0] == [0, 1],
        P[-1] == [2, 1.5],
    ]
    return value(aps.solve((1 + t) @ P[:, 1] / links, np.c_[2 * t, 1 + t / 2 - 2 * t * (1 - t)], rules))


def maxima(n):
    """Each term is the worst of three smooth costs of two neighbours."""
    a = np.sin(np.arange(n - 1))

    def f(x):
        p, q = x[:-1], x[1:]
        return np.maximum(np.maximum((p - a) ** 2 + q**2, p * q), np.exp(q - p) - 1).sum()

    return value(aps.solve(f, np.ones(n)))


def convex_concave(build):
    """The dccp package at its defaults. `build(cvxpy)` gives the problem, with the variables at the start."""
    import cvxpy
    import dccp  # noqa: F401 (it registers the method)

    return lambda: build(cvxpy).solve(method="dccp", solver="CLARABEL")


def packing(n=14):
    """The least square that holds circles of radius 1 to 5."""
    radii, (i, j) = np.linspace(1, 5, n), np.triu_indices(n, 1)
    start = 10 * np.random.default_rng(0).standard_normal((n, 2))

    def ours():
        c = aps.Variable((n, 2))
        apart = np.linalg.norm(c[i] - c[j], axis=1) >= radii[i] + radii[j]
        return value(aps.solve((np.abs(c).max(axis=1) + radii).max(), start, [apart]))

    def build(cp):
        c = cp.Variable((n, 2), value=start)
        apart = cp.norm(c[i] - c[j], axis=1) >= radii[i] + radii[j]
        return cp.Problem(cp.Minimize(cp.max(cp.max(cp.abs(c), axis=1) + radii)), [apart])

    return Row(ours, described, [Peer("dccp", partial(convex_concave, build))])


def path(n=50):
    """The shortest path of n equal steps around five discs."""
    discs = [([2, 2.4], 1.0), ([4.4, 5], 0.9), ([5.5, 8], 0.6), ([7.2, 6.2], 1.3), ([8.4, 9], 0.5)]
    start = np.linspace([0, 0], [10, 10], n + 1)

    def rules(norm, x, length):
        clear = [norm(x - np.tile(centre, (n + 1, 1)), axis=1) >= radius for centre, radius in discs]
        return [x[0] == 0, x[n] == 10, norm(x[1:] - x[:-1], axis=1) <= length / n, *clear]

    def ours():
        x, length = aps.Variable((n + 1, 2)), aps.Variable()
        return value(aps.solve(length, {x: start, length: 15.0}, rules(np.linalg.norm, x, length)))

    def build(cp):
        x, length = cp.Variable((n + 1, 2), value=start), cp.Variable(value=15.0)
        return cp.Problem(cp.Minimize(length), rules(cp.norm, x, length))

    return Row(ours, described, [Peer("dccp", partial(convex_concave, build))])
