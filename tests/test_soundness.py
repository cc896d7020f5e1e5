"""The solver passes a slice of the soundness check, whose oracle is right and catches planted faults."""

from dataclasses import replace
from fractions import Fraction
from random import Random

import pytest
from scipy.optimize import linprog

from ccmdp.solvers.bounds.ranges import Ranges
from soundness import __main__ as command
from soundness import terms
from soundness.adapter import Adapter
from soundness.cases import Case, draw_case
from soundness.criteria import Criterion, Row
from soundness.histories import ONE, Tree
from soundness.judge import Judge, check
from soundness.models import Model, Outcome
from soundness.oracle import Oracle
from soundness.simplex import Mixtures


@pytest.mark.parametrize("first", range(0, 1000, 100))
def test_every_claim_of_the_solver_is_true(first):
    """`python -m soundness --show SEED` explains a fault."""
    assert not {seed: found for seed in range(first, first + 100) if (found := check(seed).faults)}


def test_no_bound_is_false_over_a_poor_incumbent():
    verdicts = {seed: check(seed, poor=True) for seed in range(100)}
    assert not {seed: verdict.faults for seed, verdict in verdicts.items() if verdict.faults}
    assert sum(verdict.counts["bounds over a poor incumbent"] for verdict in verdicts.values()) >= 5


def test_a_poor_incumbent_shows_a_bound_that_is_too_high(monkeypatch):
    bounds = Ranges.bounds
    monkeypatch.setattr(Ranges, "bounds", lambda *given, **named: bounds(*given, **named) + 1e-3)
    assert any({"false bound", "false optimal"} & set(check(seed, poor=True).faults) for seed in range(200))


@pytest.mark.parametrize("seed", range(60))
def test_the_exact_simplex_agrees_with_scipy(seed):
    rng = Random(seed)
    rows = rng.randint(1, 4)
    points = [[Fraction(rng.randint(-3, 3)) for _ in range(rows + 1)] for _ in range(8)]  # with many ties
    mixtures = Mixtures(
        rows, lambda weights: min(points, key=lambda p: sum(map(Fraction.__mul__, p, weights)))
    )
    costs, *matrix = zip(*points, strict=True)
    for _ in range(4):
        limits = [rng.randint(-2, 2) for _ in range(rows)]
        expected = linprog(costs, A_ub=matrix, b_ub=limits, A_eq=[[1] * len(points)], b_eq=[1])
        assert mixtures.minimum(limits) == (pytest.approx(expected.fun) if expected.success else None)


@pytest.mark.parametrize("family", ["general", "tightest", "zero", "cancelling", "rare", "tiny", "each"])
def test_the_witness_is_feasible_and_never_beats_the_optimum(family):
    for seed in range(20):
        # The witness need not be a simple policy.
        oracle = Oracle(replace(draw_case(seed, [family]), deterministic=False, stationary=False))
        assert oracle.is_feasible(oracle.witness)
        assert oracle.optimum <= oracle.attained <= oracle.cost_at(oracle.witness.levels[0])


def machine(term, limit, memory=False):
    """Two epochs. Each bold one gains 3 at a cost of 2, and has a probability of 0.1 of a loss."""

    def outcome(action, p, cost, gain, loss):
        return Outcome(action, "a", Fraction(p), {"cost": cost, "gain": gain, "loss": loss})

    bold = [outcome("bold", "0.9", 2, 3, 0), outcome("bold", "0.1", 2, 3, 1)]
    actions = {"safe": [outcome("safe", 1, 0, 0, 0)], "bold": bold}
    tree = Tree(Model(2, {"a": ONE}, {"a": ONE}, ONE, {(None, "a"): actions}))
    objective, criterion = (Criterion(tree, [(ONE, t)]) for t in (terms.sum_of(terms.column("gain")), term))
    rows, formulas = [Row("c", criterion, 1, Fraction(limit))], {"c": f"{criterion} <= {limit}"}
    witness = {(t, "a"): {"safe": ONE} for t in range(2)}
    case = Case("machine", tree, -1, objective, rows, formulas, witness, memory)
    return Judge(case, Adapter(case))


COST = terms.sum_of(terms.column("cost"))
RISK = terms.ever(terms.Quantity("loss > 0", lambda t, state, o: o.columns["loss"] > 0))


def with_constraint(solution, **changes):
    return replace(solution, constraints={"c": replace(solution.constraints["c"], **changes)})


def faults(judge, solution):
    return set(judge.verdict(solution).faults)


def test_the_oracle_knows_what_memory_is_worth():
    # Bold first with probability p, and then again only after a loss, gains 3.3 p at a risk of 0.1 p.
    judge = machine(RISK, "0.05", memory=True)
    assert -judge.oracle.optimum == Fraction("1.65")
    assert not faults(judge, judge.adapter.solve())
    assert "false optimal" in faults(judge, planted(judge, machine(RISK, "0.045", memory=True)))


def planted(judge, other):
    """The answer to another problem, with a null price."""
    return with_constraint(other.adapter.solve(), shadow_price=None, limit=float(judge.case.rows[0].limit))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, set()),
        ({"value": 4.5000001, "bound": 4.5000001, "gap": 0.0}, {"wrong value"}),
        ({"bound": 4.5 * 1.01, "gap": 0.01}, {"inconsistent"}),
        ({"bound": 4.5 * 1.01, "gap": 0.01, "status": "feasible"}, {"not optimal"}),
        ({"status": "infeasible", "policy": None, "value": None, "bound": None}, {"false infeasible"}),
        ({"status": "unknown", "policy": None, "value": None, "bound": 4.4}, {"unknown", "false bound"}),
    ],
)
def test_false_claims_are_caught(changes, expected):
    judge = machine(COST, "3")
    assert faults(judge, replace(judge.adapter.solve(), **changes)) == expected


def test_wrong_policies_are_caught():
    judge = machine(COST, "3")
    assert faults(judge, with_constraint(judge.adapter.solve(), value=2.9999999)) == {"wrong value"}
    assert faults(judge, planted(judge, machine(COST, "2.9999"))) == {"false optimal"}
    too_bold = planted(judge, machine(COST, "3.0000001"))
    assert faults(judge, too_bold) == {"broken limit", "solve and evaluate differ"}


def test_a_markov_bound_is_held_against_policies_that_randomize():
    judge = machine(RISK, "0.05")
    assert (judge.oracle.attained, judge.oracle.least_known) == (0, Fraction("-1.5"))
    assert faults(judge, planted(judge, machine(RISK, "0.049"))) == {"false optimal"}


def test_a_markov_bound_is_held_against_the_deterministic_policies():
    judge = machine(RISK, "0.1")
    timid = planted(judge, machine(RISK, "0.09"))
    assert faults(judge, replace(timid, status="feasible")) == {"false bound", "poor policy"}


@pytest.mark.parametrize(
    ("term", "limit", "right", "wrong"),
    [
        (COST, "0", [1.5, None], [0, 3, -1.5]),  # the tightest limit
        (COST, "3", [1.5], [0, 1.51]),
        (COST, "4", [0, 0.7, 1.5], [1.6, -0.1]),  # a kink
        (COST, "5", [0], [0.1]),
        (RISK, "0", [30], [0, 60]),
    ],
)
def test_prices_are_held_to_the_slopes(term, limit, right, wrong):
    judge = machine(term, limit)
    solution = judge.adapter.solve()
    solution = replace(solution, status="optimal", bound=solution.value, gap=0.0)
    for price in (*right, *wrong):
        found = faults(judge, with_constraint(solution, shadow_price=price))
        assert found == ({"wrong price"} if price in wrong else set()), price


@pytest.mark.parametrize(
    ("limit", "met", "expected"),
    [
        ("3", False, {"evaluate refuses", "solve and evaluate differ"}),
        ("3.9999999", True, {"evaluate accepts"}),
    ],
)
def test_a_wrong_rule_of_feasibility_is_caught(limit, met, expected, monkeypatch):
    judge = machine(COST, limit)
    solution, evaluate = judge.adapter.solve(), judge.adapter.evaluate
    monkeypatch.setattr(judge.adapter, "evaluate", lambda policy: with_constraint(evaluate(policy), met=met))
    assert faults(judge, solution) == expected


@pytest.mark.parametrize("arguments", ["--problems 2 --first 7", "--show 7"])
def test_the_command_fails_on_a_fault(arguments, monkeypatch, capsys):
    monkeypatch.setattr(Adapter, "solve", lambda *_: 1 / 0)
    assert command.main(arguments.split()) == 1
    assert ("ZeroDivisionError" if "show" in arguments else "2 error: 7 8") in capsys.readouterr().out
