"""Small models with a terminal state and data by time, and `each` on them by plain NumPy and SciPy."""

import numpy as np
from models import dense, occupancy_lp

import ccmdp

STATES, ACTIONS = 4, 2
END = STATES - 1  # terminal


class Periods:
    """A random model as arrays and as an MDP. `loss` is by outcome, `size` by state and `funds` by time."""

    def __init__(self, seed, horizon=4):
        rng, self.horizon = np.random.default_rng(seed), horizon
        self.P = dense(rng, STATES, ACTIONS)
        self.P[END] = np.eye(STATES)[END]
        self.cost, self.gain = rng.integers(1, 9, (2, STATES, ACTIONS)).astype(float)
        self.loss = rng.integers(-3, 6, self.P.shape).astype(float)
        self.cost[END] = self.gain[END] = self.loss[END] = 0
        self.size, self.funds = rng.uniform(1, 5, STATES), rng.uniform(2, 4, horizon + 1)
        self.start = np.array([0.5, 0.3, 0.2, 0])
        x, a, y = np.nonzero(self.P[:END])
        table = {"state": x, "action": a, "next_state": y, "probability": self.P[x, a, y]}
        table |= {"cost": self.cost[x, a], "gain": self.gain[x, a], "loss": self.loss[x, a, y]}
        self.mdp = ccmdp.read_table(
            table,
            horizon=horizon,
            start=dict(enumerate(self.start[:END])),
            terminal=[END],
            states={"state": range(STATES), "size": self.size},
            data=[{"time": range(horizon + 1), "funds": self.funds}],
        )
        self.rules = rng.dirichlet(np.ones(ACTIONS), (horizon, STATES))
        t, x, a = np.indices((horizon, END, ACTIONS)).reshape(3, -1)
        self.policy = ccmdp.Policy.load(
            {"time": t, "state": x, "action": a, "probability": self.rules[t, x, a]}
        )

    def occupancy(self):
        """(T, S, A) under `policy`."""
        mass, found = self.start, []
        for rule in self.rules:
            found.append(mass[:, None] * rule)
            mass = np.einsum("xa,xay->y", found[-1], self.P)
        return np.array(found)

    def rows(self, formula):
        """(epochs, T, S, A): the coefficient of each occupancy in one of `FORMULAS`, at each epoch."""
        T = self.horizon

        def of_pairs(values):
            return np.eye(T)[:, :, None, None] * values

        def of_states(values):
            last = np.eye(T)[-1][None, :, None, None] * (self.P @ values)
            return np.concatenate((of_pairs(np.repeat(values[:, None], ACTIONS, 1)), last))

        return {
            "each(cost)": of_pairs(self.cost),
            "3 * each(loss)": 3 * of_pairs((self.P * self.loss).sum(2)),
            "each(state.size)": of_states(self.size),
            "each(state == 3)": of_states(np.eye(STATES)[END]),
            "each(funds * cost)": of_pairs(self.cost) * self.funds[:T, None, None, None],
            "each(cost) - 0.5 * each(state.size)": of_pairs(self.cost) - 0.5 * of_states(self.size)[:T],
            "each(state.size) + 0.2 * sum(cost)": of_states(self.size) + 0.2 * self.cost,
        }[formula]

    def values(self, formula):
        """A formula's value at each epoch, under `policy`."""
        return np.tensordot(self.rows(formula), self.occupancy(), 3)

    def limits(self, formula):
        """Limits that `policy` meets with a little to spare."""
        return self.values(formula) + 0.01

    def problem(self, formula, objective="sum(gain)", **others):
        """The most gain, within `limits`."""
        constraints = {"cap": f"{formula} <= 0", **others}
        problem = ccmdp.Problem(self.mdp, maximize=objective, subject_to=constraints)
        return problem.with_values(cap=self.limits(formula))

    def optimum(self, formula, limits=None):
        """The most gain by the occupancy LP, or None if the limits cannot hold."""
        held = zip(self.rows(formula), self.limits(formula) if limits is None else limits, strict=True)
        result = occupancy_lp(self.P, self.start, self.horizon, -self.gain, list(held))
        return -result.fun if result.success else None


FORMULAS = (
    "each(cost)",
    "3 * each(loss)",
    "each(state.size)",
    "each(state == 3)",
    "each(funds * cost)",
    "each(cost) - 0.5 * each(state.size)",
    "each(state.size) + 0.2 * sum(cost)",
)
