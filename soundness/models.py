"""Tiny models whose numbers are short decimals, held as exact fractions."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from random import Random
from typing import Literal

Entry = Literal["any", "rarely", "surely"]

TERMINAL = "end"
SAFE = "safe"
"""Every state has this action. It has no loss and no penalty, so limits of 0 can be met."""

PENALTY = Fraction(10**9)


def decimals(text: str) -> list[Fraction]:
    return [Fraction(word) for word in text.split()]


def spell(number: Fraction) -> str:
    """The double nearest to a number, as a formula."""
    return repr(float(number)).removesuffix(".0")


AMOUNTS = decimals("0 0.1 0.2 0.3 0.7 0.9 1 1.1 2 2.5 3 4.35 7 12.6")
FACTORS = decimals("0 0.1 0.5 0.7 0.9 0.95 1 1 1.1 1.5 3")
SHARES = decimals("0.1 0.15 0.3 0.35 0.6 0.7")
RARE = decimals("1e-12 1e-12 1e-10 3e-9")
ESCAPES = decimals("0.5 0.01 1e-4 1e-4 3e-6 1e-12")
SPLITS = [
    decimals(text) for text in ("1", "1", "1", "0.5 0.5", "0.1 0.9", "0.3 0.7", "0.99 0.01", "0.35 0.65")
]
SPLITS.append(decimals("0.1 0.2 0.7"))


@dataclass(frozen=True)
class Outcome:
    action: str
    next_state: str
    probability: Fraction
    columns: dict[str, Fraction]


@dataclass(frozen=True)
class Model:
    horizon: int
    start: dict[str, Fraction]
    worth: dict[str, Fraction]  # an attribute of each state
    share: Fraction  # waste / units under the safe action
    rows: dict[tuple[int | None, str], dict[str, list[Outcome]]]  # by epoch (None is any), state and action

    @property
    def states(self) -> list[str]:
        return list(self.worth)

    def actions(self, t: int, state: str) -> dict[str, list[Outcome]]:
        """The outcomes of each action. A terminal state has none."""
        return self.rows.get((None, state), {}) | self.rows.get((t, state), {})


def draw_model(rng: Random, last: Entry = "any") -> Model:
    """`last` says how the last state is entered: like any other, very rarely, or all but surely."""
    horizon = rng.choice((1, 2, 2, 2, 3, 3, 3, 4))
    active = ["a", "b", "c"][: rng.choice((1, 2, 2, 3, 3))]
    states = [*active, TERMINAL] if len(active) == 1 or rng.random() < 0.3 else active
    sink = states[-1] if last == "surely" or rng.random() < 0.2 else None  # all that the last state leads to
    if last == "surely" and len(active) > 1 and rng.random() < 0.6:
        states, sink = [*active[:-1], TERMINAL, active[-1]], TERMINAL
    common = states if last == "any" else states[:-1]
    worth = {state: rng.choice(AMOUNTS) for state in states}
    share = rng.choice(SHARES)
    has_rare_outcomes = last == "rarely" or rng.random() < 0.15

    def outcomes(state: str, action: str) -> list[Outcome]:
        split = list(rng.choice(SPLITS))
        targets = [rng.choice(common) for _ in split]
        if sink and state == states[-1]:
            targets = [sink] * len(split)
        elif last == "surely":
            escape = rng.choice(ESCAPES)
            split, targets = [escape, 1 - escape], [targets[0], states[-1]]
        elif has_rare_outcomes and action != SAFE and rng.random() < 0.7:
            split.append(rng.choice(RARE))
            split[0] -= split[-1]
            targets.append(states[-1])
        penalized = action != SAFE and rng.random() < 0.4
        return [
            Outcome(action, target, p, _columns(rng, action, penalized, share, worth[target] - worth[state]))
            for target, p in zip(targets, split, strict=True)
        ]

    rows: dict[tuple[int | None, str], dict[str, list[Outcome]]] = {}
    for state in active:
        actions = [SAFE, "bold", "wild"][: rng.choice((1, 2, 2, 2, 2, 2, 3))]
        rows[None, state] = {action: outcomes(state, action) for action in actions}
    if rng.random() < 0.25:
        state, action = rng.choice(active), rng.choice((SAFE, "bold"))
        rows[rng.randrange(horizon), state] = {action: outcomes(state, action)}
    entered = {o.next_state for actions in rows.values() for row in actions.values() for o in row}
    if TERMINAL in states and TERMINAL not in entered:  # the table would not name it
        return draw_model(rng, last)
    start = {"a": Fraction(1)}
    if "b" in common and rng.random() < 0.2:
        start = dict(zip("ab", decimals("0.3 0.7"), strict=True))
    return Model(horizon, start, worth, share, rows)


def _columns(
    rng: Random, action: str, penalized: bool, share: Fraction, rise: Fraction
) -> dict[str, Fraction]:
    cost, gain, units = rng.choice(AMOUNTS), rng.choice(AMOUNTS), rng.choice(AMOUNTS[1:])
    loss = Fraction(0) if action == SAFE or rng.random() < 0.4 else rng.choice(AMOUNTS)
    return {
        "cost": cost,
        "gain": gain,
        "net": rng.choice(AMOUNTS) * rng.choice((-1, 1)),
        "loss": loss,
        "dear": PENALTY if penalized else cost,
        "factor": rng.choice(FACTORS),
        # Each of these cancels against others wherever there is no loss.
        "units": units,
        "waste": share * units + loss,
        "turnover": cost + gain - loss,
        "flow": rise + loss,
    }
