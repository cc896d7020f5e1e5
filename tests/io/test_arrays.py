"""Arrays in every layout, and the tools whose models are arrays."""

import contextlib
import io
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from inspection import outcomes, refusal

from ccmdp import Problem, Sum, from_arrays, from_quantecon, solve
from ccmdp.model.stage import Level

S, A = 4, 3
RNG = np.random.default_rng(0)
P = RNG.permuted(np.broadcast_to([0, 0.125, 0.375, 0.5], (S, A, S)), axis=2)
BY_STATE, BY_PAIR, BY_OUTCOME = RNG.random(S), RNG.random((S, A)), RNG.random((S, A, S))
AVAILABLE = np.array([[1, 1, 0], [0, 1, 0], [1, 1, 1], [1, 0, 1]], bool)

LAYOUTS = {
    "dense": ("sas", lambda X: X),
    "nested lists": ("sas", lambda X: X.tolist()),
    "Fortran order": ("sas", np.asfortranarray),
    "matrix": ("sas", lambda X: X.reshape(-1, S)),
    **{
        kind.__name__: ("sas", lambda X, kind=kind: kind(X.reshape(-1, S)))
        for kind in (sp.csr_array, sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_matrix)
    },
    "by action": ("ass", lambda X: X.swapaxes(0, 1)),
    "by action, listed": ("ass", lambda X: list(X.swapaxes(0, 1))),
    "by action, sparse": ("ass", lambda X: [sp.csr_matrix(M) for M in X.swapaxes(0, 1)]),
    "action last": ("ssa", lambda X: X.swapaxes(1, 2)),
    "action last, nested lists": ("ssa", lambda X: X.swapaxes(1, 2).tolist()),
    "cell array": ("ssa", lambda X: list(X.swapaxes(0, 1))),
    "cell array, sparse": ("ssa", lambda X: [sp.csc_array(M) for M in X.swapaxes(0, 1)]),
    "by action, stacked": ("ass", lambda X: sp.csr_array(X.swapaxes(0, 1).reshape(-1, S))),
}


def build(P, **options):
    return from_arrays(P, **{"horizon": 2, "start": 0, **options})


def expected(P, offered):
    cells = [(x, a, y) for x, a, y in np.ndindex(P.shape) if offered[x, a] and P[x, a, y]]
    return [(x, a, y, P[x, a, y], BY_STATE[x], BY_PAIR[x, a], BY_OUTCOME[x, a, y]) for x, a, y in cells]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("uneven", [False, True])
def test_every_layout_gives_the_same_model(layout, uneven):
    axes, lay = LAYOUTS[layout]
    options = {"available": AVAILABLE, "terminal": [2]} if uneven else {}
    mdp = build(lay(P), axes=axes, columns={"x": BY_STATE, "y": BY_PAIR, "z": lay(BY_OUTCOME)}, **options)
    offered = AVAILABLE & (np.arange(S) != 2)[:, None] if uneven else np.ones((S, A), bool)
    assert outcomes(mdp) == expected(P, offered)
    assert [column.level for column in mdp.indexed.stage(0).columns.values()] == list(Level)


@pytest.mark.parametrize("layout", ["dense", "csr_array", "by action", "by action, sparse", "action last"])
def test_one_p_for_each_epoch(layout):
    axes, lay = LAYOUTS[layout]
    first, later = lay(P), lay(P[::-1])
    mdp = build(
        [first, later, first],
        horizon=3,
        axes=axes,
        columns={"x": BY_STATE, "y": BY_PAIR, "z": lay(BY_OUTCOME)},
    )
    assert [outcomes(mdp, t) for t in range(3)] == [expected(Q, np.ones((S, A))) for Q in (P, P[::-1], P)]
    assert mdp.indexed.stage(0) is mdp.indexed.stage(2)


@pytest.mark.filterwarnings("error")
def test_a_cube_warns_unless_its_layout_is_given():
    cube = np.random.default_rng(2).dirichlet(np.ones(3), (3, 3))
    with pytest.warns(UserWarning, match="does not show its layout") as caught:
        guessed = outcomes(build(cube))
    assert caught[0].filename == __file__
    assert guessed == [(*index, pytest.approx(cube[index])) for index in np.ndindex(cube.shape)]
    for axes, lay in LAYOUTS.values():
        if axes == "ssa":
            assert outcomes(build(lay(cube), axes=axes)) == guessed
    assert outcomes(build(cube, axes="sas")) == outcomes(build(cube.swapaxes(0, 1), axes="ass")) == guessed


@pytest.mark.parametrize("shape", [(S,), (S, 1), (1, S)])
@pytest.mark.parametrize("kind", [list, tuple, lambda vectors: [vector.tolist() for vector in vectors]])
def test_a_list_of_rewards_by_action(shape, kind):
    columns = {"x": BY_STATE, "y": kind([BY_PAIR[:, a].reshape(shape) for a in range(A)])}
    mdp = build(P.swapaxes(0, 1), axes="ass", columns=columns, available=AVAILABLE)
    assert outcomes(mdp) == [row[:-1] for row in expected(P, AVAILABLE)]


def test_a_square_list_of_rewards_is_read_by_state_with_a_warning():
    with pytest.warns(UserWarning, match="column_stack") as caught:
        mdp = build([np.eye(2)] * 2, axes="ass", columns={"r": [np.array([1, 2]), np.array([3, 4])]})
    assert caught[0].filename == __file__
    assert [row[-1] for row in outcomes(mdp)] == [1, 2, 3, 4]


def test_columns_and_actions_that_change_with_time():
    mdp = build(np.ones((1, 2, 1)), available=lambda t: [[True, t == 1]], columns={"c": lambda t: [[t, 5]]})
    assert [outcomes(mdp, t) for t in (0, 1)] == [[(0, 0, 0, 1, 0)], [(0, 0, 0, 1, 1), (0, 1, 0, 1, 5)]]


def test_the_arrays_given_are_neither_changed_nor_followed():
    matrix = sp.csr_array(([2.0, 0.0, 2.0], [0, 1, 1], [0, 2, 3]))
    cost = np.ones((2, 1))
    mdp = build(matrix, columns={"c": cost}, normalize=True)
    assert matrix.data.tolist() == [2, 0, 2]
    matrix.data[:], matrix.indices[:], cost[:] = 9, 0, 9
    assert outcomes(mdp) == [(0, 0, 0, 1, 1), (1, 0, 1, 1, 1)]


def test_a_large_sparse_model_takes_one_copy():
    size, width = 100_000, 20
    following = RNG.integers(size, size=size * 4 * width, dtype=np.int32)
    pointers = np.arange(0, len(following) + 1, width, dtype=np.int32)
    matrix = sp.csr_array(
        (np.full(len(following), 1.0000001 / width), following, pointers), shape=(size * 4, size)
    )
    cost = np.ones((size, 4))
    tracemalloc.start()
    mdp = build(matrix, horizon=100, columns={"cost": cost})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(mdp.indexed.stage(0).next_state, following)
    assert peak < 1.25 * (matrix.data.nbytes + matrix.indices.nbytes)


def changed(x, a, row):
    Q = P.copy()
    Q[x, a] = row
    return Q


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        (P.swapaxes(0, 1), {}, 'It looks like axes="ass"'),
        (P, {"axes": "ass"}, 'It looks like axes="sas"'),
        ([sp.eye_array(2)] * 2, {}, 'It looks like axes="ass"'),
        (P.swapaxes(1, 2), {}, 'It looks like axes="ssa"'),
        (P, {"axes": "ssa"}, 'It looks like axes="sas"'),
        (P, {"axes": "xyz"}, "`axes` is"),
        (np.ones(3), {}, "the shape (3,)"),
        ("P", {}, "the shape ()"),
        ([[[1, 0]], [[1]]], {}, "rows of equal length"),
        ([P], {}, "P has 1 epochs"),
        ([P, changed(1, 2, 0.5)], {}, "time 1: state 1, action 2: the probabilities sum to 2"),
        (changed(3, 0, [2, -1, 0, 0]), {"states": "abcd"}, "state 'd', action 0: the probability is -1"),
        (changed(0, 0, np.nan), {}, "empty or NaN"),
        (changed(3, 2, 0), {}, "`available=`"),
        (P, {"available": AVAILABLE.T}, "booleans of the shape (4, 3)"),
        (P, {"available": AVAILABLE & [[True], [False], [True], [True]]}, "state 1 can be reached"),
        (P, {"states": [1, 2]}, "has 2 labels"),
        (P, {"actions": ["a", "b", "a"]}, "'a' more than once"),
        (P, {"terminal": [True, False, False, False]}, "a boolean for each state"),
        (P, {"columns": {"c": BY_PAIR.T}}, "the column 'c' has the shape (3, 4)"),
        (P, {"columns": {"t": BY_PAIR}}, "needs another name"),
        (P, {"columns": {"c": sp.coo_array(([1, 2], ([0, 0], [1, 1])), shape=(12, 4))}}, "two values at one"),
    ],
)
def test_bad_arrays(given, options, words):
    assert words in refusal(build, given, **options)


def test_infinite_rewards_point_to_available():
    reward = np.where(AVAILABLE, BY_PAIR, -np.inf)
    for term in (Sum(reward), Sum("reward")):
        assert "available=" in refusal(Problem, build(P, columns={"reward": reward}), maximize=term)
        assert (
            solve(Problem(build(P, columns={"reward": reward}, available=AVAILABLE), maximize=term)).value > 0
        )


@pytest.mark.parametrize("layout", ["product", "pairs", "sparse pairs"])
def test_quantecon_agrees(layout):
    markov = pytest.importorskip("quantecon.markov")
    reward = np.where(AVAILABLE, BY_PAIR, -np.inf)
    ddp = markov.DiscreteDP(reward, np.where(AVAILABLE[..., None], P, 0.1), 0.9)
    if layout != "product":
        state, action = (index[::-1] for index in np.nonzero(AVAILABLE | (np.arange(A) == 0)))
        Q = sp.csr_matrix(P[state, action]) if layout == "sparse pairs" else P[state, action]
        ddp = markov.DiscreteDP(reward[state, action], Q, 0.9, state, action)
    values, _ = markov.backward_induction(ddp, 7)
    for x in range(S):
        mdp = from_quantecon(ddp, horizon=7, start=x)
        assert {row[:2] for row in outcomes(mdp)} == set(map(tuple, np.argwhere(AVAILABLE)))
        assert solve(Problem(mdp, maximize=Sum("reward", discount=ddp.beta))).value == pytest.approx(
            values[0, x]
        )
    assert "DiscreteDP" in refusal(from_quantecon, P, horizon=1, start=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("rewards", ["by pair", "by outcome"])
def test_pymdptoolbox_agrees(sparse, rewards):
    toolbox, example = pytest.importorskip("mdptoolbox.mdp"), pytest.importorskip("mdptoolbox.example")
    Q, R = example.forest(S=5, is_sparse=sparse)
    if rewards == "by outcome":
        R = np.random.default_rng(1).random((2, 5, 5))
        R = [sp.csr_matrix(part) for part in R] if sparse else R
    with contextlib.redirect_stdout(io.StringIO()):
        theirs = toolbox.FiniteHorizon(Q, R, 0.95, 8)
        theirs.run()
    mdp = from_arrays(Q, axes="ass", horizon=8, start=1, columns={"reward": R})
    assert solve(Problem(mdp, maximize=Sum("reward", discount=0.95))).value == pytest.approx(theirs.V[1, 0])
