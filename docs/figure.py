"""Draws docs/figure.png: the lock-down policy under a 5% limit, and what other limits would cost."""

from pathlib import Path

import matplotlib.pyplot as plt

import ccmdp

problem = ccmdp.examples.epidemic(risk=0.05)
sweep = ccmdp.sweep(problem, {"risk": [0.005, 0.01, 0.015, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2]})

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained", width_ratios=(1.15, 1))
ccmdp.plot.policy(problem, ccmdp.solve(problem), states=range(13), ax=left)
left.set(
    title="The best policy with a 5% limit on the chance of a peak", xlabel="week", ylabel="people infected"
)
ccmdp.plot.trade_off(sweep, ax=right)
right.set(
    title="What a stricter limit costs",
    xlabel="limit on the chance that more than 4 are ever infected at once",
)
right.set_ylabel("objective (lower is better)")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
