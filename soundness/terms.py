"""The kinds of term: how each is drawn, spelled, and valued on one path.

To add a kind, write a function that makes its `Term`, and give it a line in `KINDS`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from random import Random

from .histories import History
from .models import SAFE, Model, Outcome, decimals, spell

Number = Fraction | int
DISCOUNTS = decimals("1 1 1 0.9 0.5 1.25")
THETAS = decimals("0.5 -0.5 0.1 -0.2 1 0.01")


@dataclass(frozen=True)
class Quantity:
    """A formula, and its value at an epoch, in a state, with an outcome."""

    text: str
    value: Callable[[int, str, Outcome], Number]
    of_state: bool = False
    gross: Callable[[int, str, Outcome], Number] | None = None  # its size before its own parts cancel

    def on_transitions(self, history: History) -> list[Number]:
        """Its value on each transition until a terminal state."""
        return [self.value(t, history.states[t], step) for t, step in enumerate(history.steps) if step]

    def at_epochs(self, history: History) -> list[Number]:
        """Its value in each state if it depends on the state alone, and otherwise on each transition."""
        if self.of_state:
            return [self.value(t, state, None) for t, state in enumerate(history.states)]
        return self.on_transitions(history)

    def unsigned(self) -> Quantity:
        return Quantity(self.text, self.gross or (lambda *at: abs(self.value(*at))), self.of_state)


@dataclass(frozen=True)
class Term:
    """E total(path) or, with a `theta`, (1/θ) log E exp(θ total(path))."""

    text: str
    total: Callable[[History], Number]
    gross: Callable[[History], Number] | None = None  # the sum of its addends' sizes, if they can cancel
    remembered: Callable[[History], Number] | None = None  # what memory holds of it; None for a sum
    is_probability: bool = False
    theta: Fraction | None = None


def column(name: str) -> Quantity:
    return Quantity(name, lambda t, state, o: o.columns[name])


def worth(model: Model) -> Quantity:
    return Quantity("state.worth", lambda t, state, o: model.worth[state], of_state=True)


def is_in(label: str, holds: bool = True) -> Quantity:
    text = f"state {'==' if holds else '!='} '{label}'"
    return Quantity(text, lambda t, state, o: (state == label) == holds, of_state=True)


def by_epoch(numbers: list[Fraction]) -> str:
    """A formula whose value at epoch t is `numbers[t]`."""
    early = [f"{spell(number)} if t == {t} else " for t, number in enumerate(numbers[:-1])]
    return f"({''.join(early)}{spell(numbers[-1])})"


def draw_amount(rng: Random, model: Model) -> Quantity:
    rising = Quantity("cost * (t + 1)", lambda t, state, o: o.columns["cost"] * (t + 1))
    columns = map(column, ("cost", "cost", "gain", "gain", "net", "net", "loss"))
    return rng.choice([*columns, rising, worth(model), is_in(rng.choice(model.states))])


def draw_condition(rng: Random, model: Model, holds: bool) -> Quantity:
    """A bad event or, without `holds`, its opposite."""
    label = rng.choice(model.states[1:])
    if rng.random() < 0.5:
        return is_in(label, holds)
    text, test = rng.choice(
        [
            (f"next_state == '{label}'", lambda o: o.next_state == label),
            ("loss > 0", lambda o: o.columns["loss"] > 0),
            ("cost > 2", lambda o: o.columns["cost"] > 2),
            (f"action != '{SAFE}' and net < 0", lambda o: o.action != SAFE and o.columns["net"] < 0),
        ]
    )
    return Quantity(text if holds else f"not ({text})", lambda t, state, o: test(o) == holds)


def _discounted(v: Quantity, discount: Fraction) -> Callable[[History], Number]:
    if discount == 1:
        return lambda history: sum(v.on_transitions(history))
    return lambda history: sum(discount**t * x for t, x in enumerate(v.on_transitions(history)))


def _option(discount: Fraction) -> str:
    return "" if discount == 1 else f", discount={spell(discount)}"


def sum_of(v: Quantity, discount: Fraction = Fraction(1)) -> Term:
    text = f"sum({v.text}{_option(discount)})"
    return Term(text, _discounted(v, discount), _discounted(v.unsigned(), discount))


def final(v: Quantity) -> Term:
    return Term(f"final({v.text})", lambda history: v.at_epochs(history)[-1])


def product(v: Quantity) -> Term:
    def total(history: History) -> Number:
        return math.prod(v.on_transitions(history))

    return Term(f"prod({v.text})", total, remembered=lambda history: abs(total(history)))


def _event(name: str, test: Callable[[list[Number]], bool], c: Quantity) -> Term:
    def total(history: History) -> bool:
        return test(c.at_epochs(history))

    return Term(f"{name}({c.text})", total, remembered=total, is_probability=True)


def ever(c: Quantity) -> Term:
    return _event("ever", any, c)


def always(c: Quantity) -> Term:
    return _event("always", all, c)


def entropic(v: Quantity, theta: Fraction, discount: Fraction = Fraction(1)) -> Term:
    total, text = _discounted(v, discount), f"entropic({v.text}, {spell(theta)}{_option(discount)})"
    return Term(text, total, _discounted(v.unsigned(), discount), remembered=total, theta=theta)


def at_epoch(v: Quantity, t: int) -> Term:
    """One epoch of `each(v)`. A transition's value is 0 once the process has ended."""
    return Term(f"each({v.text})", lambda history: sum(v.at_epochs(history)[t : t + 1]))


def _draw_sum(rng: Random, model: Model) -> Term:
    return sum_of(column("dear") if rng.random() < 0.1 else draw_amount(rng, model), rng.choice(DISCOUNTS))


def _draw_product(rng: Random, model: Model) -> Term:
    has_terminal = any(not model.actions(0, state) for state in model.states)
    if not has_terminal and rng.random() < 0.2:  # a terminal state's factor, 1, would have the other sign
        return product(Quantity("-factor", lambda t, state, o: -o.columns["factor"]))
    return product(column("factor"))


KINDS: dict[str, Callable[[Random, Model], Term]] = {
    "sum": _draw_sum,
    "final": lambda rng, model: final(rng.choice([worth(model), is_in(rng.choice(model.states))])),
    "prod": _draw_product,
    "ever": lambda rng, model: ever(draw_condition(rng, model, True)),
    "always": lambda rng, model: always(draw_condition(rng, model, False)),
    "entropic": lambda rng, model: entropic(
        draw_amount(rng, model), rng.choice(THETAS), rng.choice(DISCOUNTS)
    ),
}
ADDITIVE_KINDS = ("sum", "sum", "sum", "final")
