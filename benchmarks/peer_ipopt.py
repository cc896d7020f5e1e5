"""A problem as a nonlinear program, solved by Ipopt with CasADi's exact first and second derivatives."""

from __future__ import annotations

import time
from typing import NamedTuple

import casadi
import numpy as np
import scipy.sparse as sp

import ccmdp
from ccmdp.engine.evaluation import evaluate_rules
from ccmdp.model.rules import rules_from_weights
from ccmdp.model.stage import Level


class Answer(NamedTuple):
    """`seconds` leaves out building the program. `value` is None if the policy breaks a limit."""

    seconds: float
    value: float | None


def ipopt(problem: ccmdp.Problem, *, seconds: float = 300) -> Answer:
    """Solve from the uniform policy. Each layer's masses are variables, which keeps the program sparse."""
    mdp = problem.mdp
    stages = [mdp.indexed.stage(t) for t in range(mdp.horizon)]
    variables, guesses, equalities = [], [], []

    def variable(guess: np.ndarray) -> casadi.SX:
        variables.append(casadi.SX.sym("z", len(guess)))
        guesses.append(guess)
        return variables[-1]

    uniform = [1 / np.diff(stage.state_ptr)[stage.pair_state()] for stage in stages]
    rules = [variable(chances) for chances in uniform]
    for stage, rule in zip(stages, rules, strict=True):
        owners = sp.csc_matrix(
            (np.ones(len(stage.action)), (stage.pair_state(), np.arange(len(stage.action))))
        )
        equalities.append(casadi.DM(owners) @ rule - 1)

    def layer(factors: list) -> tuple[list[casadi.SX], casadi.SX]:
        """The flow through each pair at each epoch, and the last masses."""
        mass, guess, flows = casadi.SX(mdp.indexed.start), mdp.indexed.start, []
        for stage, rule, chances, factor in zip(stages, rules, uniform, factors, strict=True):
            pair = stage.spread(np.arange(len(stage.action)), Level.PAIR, Level.OUTCOME)
            shape = len(guess), len(stage.action)
            step = sp.csc_matrix((stage.probability * factor, (stage.next_state, pair)), shape)
            flows.append(mass[stage.pair_state().tolist()] * rule)
            mass, guess = casadi.DM(step) @ flows[-1], step @ (guess[stage.pair_state()] * chances)
            equalities.append(variable(guess) - mass)
            mass = variables[-1]
        return flows, mass

    plain, terms = layer([1.0] * mdp.horizon), {}
    for table in set(problem.indexed.tables):
        final = np.zeros(len(mdp.indexed.start)) if table.final is None else table.final
        if table.additive:
            rewards = (stage.expected(table.steps(t), Level.OUTCOME) for t, stage in enumerate(stages))
            terms[table] = sum(map(casadi.dot, plain[0], rewards)) + casadi.dot(plain[1], final)
            continue
        mean = casadi.dot(layer([np.exp(table.steps(t)) for t in range(mdp.horizon)])[1], np.exp(final))
        if isinstance(table.term, ccmdp.Entropic):
            terms[table] = casadi.log(mean) / table.term.theta
        else:
            terms[table] = 1 - mean if isinstance(table.term, ccmdp.Ever) else table.sign * mean

    def scaled(criterion, limit: float = 0.0) -> casadi.SX:
        whole = sum(c * terms[table] for c, table in criterion.parts) + criterion.constant
        return (whole - limit) / max(abs(c) for c, _ in criterion.parts)

    limits = [
        scaled(problem.indexed.constraints[name], c.limit) * (1 if c.sense == "<=" else -1)
        for name, c in problem.subject_to.items()
    ]
    objective = scaled(problem.indexed.objective) * (1 if problem.sense == "minimize" else -1)
    rows = casadi.vertcat(*equalities, *limits)
    options = {"print_level": 0, "sb": "yes", "max_wall_time": float(seconds), "bound_relax_factor": 0.0}
    program = {"x": casadi.vertcat(*variables), "f": objective, "g": rows}
    settings = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
    solver = casadi.nlpsol("peer", "ipopt", program, settings)
    lower, guess = np.zeros(rows.shape[0]), np.concatenate(guesses)
    lower[len(lower) - len(limits) :] = -np.inf
    ends = np.cumsum([len(chances) for chances in uniform])
    began = time.perf_counter()
    result = solver(x0=guess, lbx=np.where(np.arange(len(guess)) < ends[-1], 0, -np.inf), lbg=lower, ubg=0)
    took = time.perf_counter() - began
    weights = np.split(np.maximum(np.nan_to_num(result["x"].full().ravel()), 0), ends)[:-1]
    evaluation = evaluate_rules(problem, rules_from_weights(stages, weights))
    return Answer(took, evaluation.value if evaluation.feasible else None)
