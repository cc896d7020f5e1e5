"""Draws a problem from a seed, with each limit set from the exact value of a witness policy.

To add a family of problems, write a function that gives its constraints, and give it a line in `FAMILIES`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from random import Random

from . import terms
from .criteria import Criterion, Row, spell_parts
from .histories import ONE, Rules, Tree, count_paths, markov
from .models import AMOUNTS, SAFE, Entry, Model, decimals, draw_model, spell
from .terms import Quantity, Term, column, sum_of

MOST_PATHS = 80
"""Larger models are drawn again, since the oracle's work grows with the paths."""

COEFFICIENTS = decimals("1 1 1 -1 0.3 -0.7 2.5 -3 60")
MIXES = decimals("0.5 0.25 0.1 0.8")
SENSES = {1: "<=", -1: ">="}

INEXACT = Fraction("1e-70")
"""More than the error of an entropic value. A limit is moved out by this much, so its witness meets it."""

NEAR_ONE_DIGITS = Fraction("1e-10")
"""Near 1, the decimal of the nearest double may shut the witness out. The next double is then the limit."""


@dataclass(frozen=True)
class Case:
    family: str
    tree: Tree
    sign: int  # 1 to minimize and -1 to maximize
    objective: Criterion
    rows: list[Row]
    formulas: dict[str, str]  # each constraint, as it is put to the solver
    witness: Rules  # it meets the constraints, unless they were made infeasible
    memory: bool
    deterministic: bool = False
    stationary: bool = False

    @property
    def is_simple(self) -> bool:
        """Whether the problem asks for a simple policy."""
        return self.deterministic or self.stationary

    @property
    def products(self) -> list[Term]:
        """The distinct terms that are not sums, in the order written."""
        criteria = [self.objective, *(row.criterion for row in self.rows)]
        return list(
            {t.text: t for criterion in criteria for _, t in criterion.parts if t.remembered}.values()
        )

    @property
    def is_linear(self) -> bool:
        """Whether the problem is a linear program, whose optimum is that over all policies."""
        return (self.memory or not self.products) and not self.is_simple


@dataclass
class Draft:
    """A problem that is being drawn."""

    rng: Random
    tree: Tree
    kinds: Sequence[str]
    witness: Rules = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    formulas: dict[str, str] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.tree.model

    def lone(self, term: Term) -> Criterion:
        return Criterion(self.tree, [(ONE, term)])

    def criterion(self) -> Criterion:
        rng = self.rng
        drawn = [terms.KINDS[rng.choice(self.kinds)](rng, self.model) for _ in range(rng.choice((1, 1, 2)))]
        if any(term.theta for term in drawn):
            drawn = drawn[:1]  # an entropic term stands alone
        if len(drawn) == 1 and rng.random() < 0.6:
            return self.lone(drawn[0])
        parts = [(rng.choice(COEFFICIENTS), term) for term in drawn]
        return Criterion(self.tree, parts, rng.choice(decimals("0 0 0 1 -0.3")))

    def sign(self) -> int:
        return self.rng.choice((1, -1))

    def pick_witness(self, *, safe: float, mixed: float = 0.3) -> None:
        """A rule is the safe action with probability `safe`, and else mixes with probability `mixed`."""
        for t in range(self.model.horizon):
            for state in self.model.states:
                actions = list(self.model.actions(t, state))
                if len(actions) > 1 and self.rng.random() >= safe:
                    first, second = self.rng.sample(actions, 2)
                    p = self.rng.choice(MIXES) if self.rng.random() < mixed else ONE
                    self.witness[t, state] = {first: p, second: 1 - p}
                elif actions:
                    self.witness[t, state] = {SAFE: ONE}

    def pick_best_witness(self, criterion: Criterion, sign: int) -> None:
        """No Markov policy beats the best deterministic one, since a criterion is linear in each rule."""
        policies = self.tree.deterministic_policies()
        self.pick_witness(safe=1)
        self.witness |= min(policies, key=lambda policy: sign * criterion.vector.total(policy[1]))[0]

    def reached(self, criterion: Criterion, sign: int) -> Fraction:
        """The tightest limit that the witness meets."""
        level = criterion.vector.mean(self.tree.plan(markov(self.witness)))
        value = criterion.value_at(level)
        return value if criterion.level_at(value) == level else value + sign * INEXACT

    def constrain(self, criterion: Criterion, sign: int, slack: Fraction = Fraction(0)) -> None:
        name, limit = f"c{len(self.formulas)}", self.reached(criterion, sign) + sign * slack
        if criterion.is_probability and sign * (limit - Fraction(repr(float(limit)))) > NEAR_ONE_DIGITS * abs(
            1 - limit
        ):
            limit = Fraction(repr(math.nextafter(float(limit), sign * math.inf)))
        self.rows.append(Row(name, criterion, sign, limit))
        left = [(c, term) for c, term in criterion.parts if c > 0]
        right = [(-c, term) for c, term in criterion.parts if c < 0]
        if left and right and limit == criterion.constant == 0:
            self.formulas[name] = f"{spell_parts(left)} {SENSES[sign]} {spell_parts(right)}"
        else:
            self.formulas[name] = f"{criterion} {SENSES[sign]} {spell(limit)}"

    def constrain_at_random(self, count: int) -> None:
        for _ in range(count):
            slack = self.rng.choice(AMOUNTS) / 10 if self.rng.random() < 0.4 else Fraction(0)
            self.constrain(self.criterion(), self.sign(), slack)


def _general(draft: Draft) -> None:
    draft.pick_witness(safe=0)
    draft.constrain_at_random(draft.rng.choice((0, 1, 1, 1, 2)))


def _tightest(draft: Draft) -> None:
    criterion, sign = draft.criterion(), draft.sign()
    draft.pick_best_witness(criterion, sign)
    draft.constrain(criterion, sign)


def _infeasible(draft: Draft) -> None:
    criterion, sign = draft.criterion(), draft.sign()
    draft.pick_best_witness(criterion, sign)
    margin = draft.rng.choice(decimals("0.001 0.1")) * (1 + abs(draft.reached(criterion, sign)))
    if draft.rng.random() < 0.3:  # two limits that cross
        draft.pick_witness(safe=0)
        draft.constrain(criterion, -sign)
    draft.constrain(criterion, sign, -margin)


def _equality(draft: Draft) -> None:
    draft.pick_witness(safe=0.3)
    criterion = draft.criterion()
    draft.constrain(criterion, 1)
    draft.constrain(criterion, -1)


def _zero(draft: Draft) -> None:
    """A budget, a risk or an entropic loss of 0."""
    rng, loss = draft.rng, column("loss")
    lost = Quantity("loss > 0", lambda t, state, o: o.columns["loss"] > 0)
    options = {
        "sum": sum_of(loss, rng.choice(terms.DISCOUNTS)),
        "ever": terms.ever(lost),
        "entropic": terms.entropic(loss, rng.choice(terms.THETAS)),
    }
    draft.pick_witness(safe=1)
    draft.constrain(draft.lone(rng.choice([options[kind] for kind in options if kind in draft.kinds])), 1)


def _cancelling(draft: Draft) -> None:
    """Sums that come to exactly 0 under the safe action, but not in doubles."""
    model, rng = draft.model, draft.rng
    schedule = [rng.choice(AMOUNTS) for _ in range(model.horizon - 1)]
    schedule.append(-sum(schedule, Fraction(0)))
    charge = Quantity(
        f"{terms.by_epoch(schedule)} + loss", lambda t, state, o: schedule[t] + o.columns["loss"]
    )
    parts = rng.choice(
        [
            [(ONE, sum_of(column("waste"))), (-model.share, sum_of(column("units")))],
            [
                (ONE, sum_of(column("cost"))),
                (ONE, sum_of(column("gain"))),
                (-ONE, sum_of(column("turnover"))),
            ],
            [(ONE, sum_of(column("flow"))), (-ONE, terms.final(terms.worth(model)))],
            [(ONE, sum_of(charge))],
        ]
    )
    draft.pick_witness(safe=rng.choice((1, 1, 0.7)))
    for sign in rng.choice([(1,), (1,), (1,), (-1,), (1, -1)]):
        draft.constrain(Criterion(draft.tree, parts), sign)


def _difference(draft: Draft) -> None:
    """A ratio whose two sides cancel inside one formula."""
    share = draft.model.share
    surplus = Quantity(
        f"waste - {spell(share)} * units",
        lambda t, state, o: o.columns["waste"] - share * o.columns["units"],
        gross=lambda t, state, o: o.columns["waste"] + share * o.columns["units"],
    )
    draft.pick_witness(safe=1)
    draft.constrain(draft.lone(sum_of(surplus)), 1)


def _rare(draft: Draft) -> None:
    """A probability that is tiny, or all but 1."""
    last = draft.model.states[-1]
    enters = Quantity(f"next_state == '{last}' or t > 0", lambda t, state, o: o.next_state == last or t > 0)
    stays_out = terms.always(terms.is_in(last, holds=False))
    term, sign = draft.rng.choice(
        [
            (stays_out, -1),
            (stays_out, -1),
            (terms.ever(terms.is_in(last)), 1),
            (terms.always(enters), draft.sign()),
            (terms.final(terms.is_in(last)), 1),
        ]
    )
    draft.pick_witness(safe=draft.rng.choice((0, 0.5, 1)))
    draft.constrain(draft.lone(term), sign)


def _tiny(draft: Draft) -> None:
    """A tiny probability of staying out of a state that is entered only once, or its complement."""
    last = draft.model.states[-1]
    stays_out = terms.always(terms.is_in(last, holds=False))
    term, sign = draft.rng.choice([(stays_out, 1), (stays_out, -1), (terms.ever(terms.is_in(last)), -1)])
    draft.pick_witness(safe=0)
    draft.constrain(draft.lone(term), sign)


def _penalty(draft: Draft) -> None:
    """A budget that counts costs of 1e9 on actions that the witness avoids."""
    draft.pick_witness(safe=1)
    draft.constrain(draft.lone(sum_of(column("dear"))), 1, draft.rng.choice(decimals("0 0 0.5")))


def _each(draft: Draft) -> None:
    """A constraint at every epoch, with one limit or a limit for each."""
    rng, sign, v = draft.rng, draft.sign(), terms.draw_amount(draft.rng, draft.model)
    draft.pick_witness(safe=rng.choice((0, 0, 1)))
    scale, epochs = rng.choice(decimals("1 1 200 0.3")), range(draft.model.horizon + v.of_state)
    criteria = [Criterion(draft.tree, [(scale, terms.at_epoch(v, t))]) for t in epochs]
    limits = [draft.reached(criterion, sign) for criterion in criteria]
    text = terms.by_epoch(limits)
    if rng.random() < 0.6:
        limits = [sign * max(sign * limit for limit in limits)] * len(limits)
        text = spell(limits[0])
    draft.rows += [Row("c0", criteria[t], sign, limits[t], t) for t in epochs]
    draft.formulas["c0"] = f"{criteria[0]} {SENSES[sign]} {text}"


@dataclass(frozen=True)
class Family:
    constrain: Callable[[Draft], None]
    weight: int  # how often it is drawn; a family of weight 0 is drawn only when it is named
    last: Entry = "any"


FAMILIES = {
    "general": Family(_general, 6),
    "tightest": Family(_tightest, 3),
    "infeasible": Family(_infeasible, 1),
    "equality": Family(_equality, 1),
    "zero": Family(_zero, 2),
    "cancelling": Family(_cancelling, 3),
    "difference": Family(_difference, 1),
    "rare": Family(_rare, 2, "rarely"),
    "tiny": Family(_tiny, 1, "surely"),
    "penalty": Family(_penalty, 1),
    "each": Family(_each, 2),
}


SIMPLE_SHARE, SIMPLE_CLASSES = 0.4, ((True, False), (True, False), (True, True), (False, True))
"""The share of the Markov problems that ask for a simple policy, and whether (deterministic, stationary)."""


def draw_case(seed: int, families: Sequence[str] = ()) -> Case:
    """The problem of a seed, from the named families or else from all."""
    rng = Random(seed)
    name = rng.choice(families or [name for name, family in FAMILIES.items() for _ in range(family.weight)])
    family = FAMILIES[name]
    model = draw_model(rng, family.last)
    while not 1 < count_paths(model) <= MOST_PATHS:
        model = draw_model(rng, family.last)
    kinds = terms.ADDITIVE_KINDS if rng.random() < 0.35 else ("sum", *terms.KINDS)
    draft = Draft(rng, Tree(model), kinds)
    family.constrain(draft)
    draft.constrain_at_random(rng.random() < 0.2)
    objective, sign, memory = draft.criterion(), draft.sign(), rng.random() < 0.4
    simple = rng.choice(SIMPLE_CLASSES) if rng.random() < SIMPLE_SHARE and not memory else (False, False)
    given = name, draft.tree, sign, objective, draft.rows, draft.formulas, draft.witness
    return Case(*given, memory, *simple)
