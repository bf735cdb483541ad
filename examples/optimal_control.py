"""Swing a pole up by pushing its cart, with the least energy and with the least fuel.

Trapezoidal collocation makes each time step's state an unknown, and the dynamics equality constraints.
"""

import matplotlib.pyplot as plt
import numpy as np
from gallery import show

import apsmodel as aps

CART, POLE, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81  # kg, kg, m, m/s²
steps, duration = 200, 2.0
time, h = np.linspace(0, duration, steps + 1), duration / steps

state, force = aps.Variable((4, steps + 1)), aps.Variable(steps + 1)
position, angle, speed, spin = (state[k] for k in range(4))
sin, cos = np.sin(angle), np.cos(angle)
push = (force + POLE * sin * (LENGTH * spin**2 + GRAVITY * cos)) / (CART + POLE * sin**2)
rates = np.stack([speed, spin, push, -(push * cos + GRAVITY * sin) / LENGTH])

goal = np.array([1, np.pi, 0, 0])
rules = [
    np.diff(state) == h / 2 * (rates[:, 1:] + rates[:, :-1]),
    state[:, 0] == 0,
    state[:, -1] == goal,
    abs(force) <= 12,
]
start = {state: np.outer(goal, time / duration), force: 0 * time}
problem = aps.Problem(h * aps.SumSquares(force), rules)

if __name__ == "__main__":
    plans = {
        "least energy": problem.solve(start),
        "least fuel": aps.solve(h * aps.Norm1(force), start, rules),
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for name, plan in plans.items():
        idle = np.mean(plan[force] == 0)
        print(f"{name}: {plan.status}, cost {plan.fun:.4f}, no force for {idle:.0%} of the time")
        right.plot(time, plan[force], label=name)
    x, theta = plans["least energy"][state][:2]
    tip = x + LENGTH * np.sin(theta), -LENGTH * np.cos(theta)
    left.plot(*tip, color="lightgrey")
    for k in range(0, steps + 1, 10):
        colour = plt.cm.viridis(k / steps)
        left.plot([x[k], tip[0][k]], [0, tip[1][k]], "-o", color=colour, markevery=[1])
    left.set(
        xlabel="position, m", ylabel="height, m", aspect="equal", title="least energy, from dark to light"
    )
    right.set(xlabel="time, s", ylabel="force, N")
    right.legend()
    show(figure)
