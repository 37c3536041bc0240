"""Orders of pivots and plans for LU, against elimination on dense arrays."""

import numpy as np
import pytest

from jaxode.sparse.elimination import plan_elimination
from jaxode.sparse.ordering import fill_reducing, markowitz
from jaxode.sparse.panels import PANEL
from jaxode.sparse.pattern import Pattern

UNLIMITED = 10**7


def scattered(size, density):
    return (np.random.default_rng(size).random((size, size)) < density) | np.eye(size, dtype=bool)


def arrow(size):
    """A diagonal with a full first row and column, which fills in completely unless that pivot comes last."""
    matrix = np.eye(size, dtype=bool)
    matrix[0] = matrix[:, 0] = True
    return matrix


MATRICES = {
    "diagonal": np.eye(5, dtype=bool),
    "arrow": arrow(12),
    "scattered": scattered(40, 0.06),
    "with a dense corner": scattered(120, 0.05),
    "full": np.ones((30, 30), bool),
}
every_matrix = pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)


def as_array(ragged):
    size = len(ragged.bounds) - 1
    return Pattern(size=size, sparse=ragged).matrix.toarray() != 0


def with_fill(matrix):
    """Return the pattern of L + U, for pivots down the diagonal."""
    filled = matrix.copy()
    for k in range(len(filled)):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k, k + 1 :])
    return filled


@pytest.mark.parametrize("size", [12, 1200], ids=["by Markowitz's rule", "by SuperLU"])
def test_the_hub_of_an_arrow_is_eliminated_at_the_end(size):
    order = fill_reducing(Pattern.of(arrow(size)), exchanges=False).tolist()
    assert sorted(order) == list(range(size)) and 0 in order[-2:]


def test_markowitz_lists_the_entries_beside_each_pivot_with_their_fill():
    matrix = MATRICES["scattered"]
    pivots = markowitz(Pattern.of(matrix))
    order = np.array([pivot.position for pivot in pivots])
    filled = with_fill(matrix[order][:, order])
    for k, pivot in enumerate(pivots):
        later = order[k + 1 :]
        assert pivot.rows == sorted(later[filled[k + 1 :, k]])
        assert pivot.columns == sorted(later[filled[k, k + 1 :]])
    assert filled.sum() < with_fill(matrix).sum()


@every_matrix
@pytest.mark.parametrize("exchanges", [False, True])
def test_a_plan_finds_each_entry_of_the_reordered_matrix(matrix, exchanges):
    plan = plan_elimination(Pattern.of(matrix), exchanges, UNLIMITED)
    values = matrix * np.random.default_rng(0).uniform(1, 2, matrix.shape)
    rebuilt = np.zeros(matrix.shape)
    rebuilt[np.repeat(np.arange(plan.size), np.diff(plan.matrix.bounds)), plan.matrix.columns] = values[matrix][
        plan.sources
    ]
    np.testing.assert_array_equal(rebuilt, values[plan.rows][:, plan.columns])


@every_matrix
def test_fixed_pivots_give_exactly_the_fill_but_for_the_padding_of_groups(matrix):
    plan = plan_elimination(Pattern.of(matrix), False, UNLIMITED)
    filled = with_fill(matrix[plan.rows][:, plan.columns])
    lower = as_array(plan.lower)
    is_alone = np.repeat(np.diff(plan.groups) == 1, np.diff(plan.groups))
    np.testing.assert_array_equal(as_array(plan.upper), np.triu(filled, 1))
    np.testing.assert_array_equal(lower[is_alone], np.tril(filled, -1)[is_alone])
    assert (lower >= np.tril(filled, -1)).all()
    assert plan.length == lower.sum() + np.triu(filled).sum()


@every_matrix
def test_a_plan_with_exchanges_has_room_for_whichever_rows_change_places(matrix):
    plan = plan_elimination(Pattern.of(matrix), True, UNLIMITED)
    values = (matrix * np.random.default_rng(1).normal(size=matrix.shape))[plan.rows][:, plan.columns]
    upper = np.zeros(matrix.shape)
    for i, row in enumerate(values.copy()):
        for k in plan.lower.row(i):
            if abs(row[k]) > abs(upper[k, k]):
                row, upper[k] = upper[k].copy(), row
            if row[k]:
                row = row - row[k] / upper[k, k] * upper[k]
                row[k] = 0
        upper[plan.upper_rows[i]] = row
    assert not upper[~(as_array(plan.upper) | np.eye(plan.size, dtype=bool))].any()
    np.testing.assert_allclose(np.log(abs(np.diag(upper))).sum(), np.linalg.slogdet(values)[1], atol=1e-8)


def test_a_matrix_that_is_singular_by_its_pattern_still_gets_a_plan():
    plan = plan_elimination(Pattern.of(np.array([[1, 0, 0], [1, 0, 0], [1, 1, 1]])), True, UNLIMITED)
    assert sorted(plan.upper_rows) == [0, 1, 2]


@pytest.mark.parametrize("exchanges", [False, True])
def test_factors_over_the_limit_get_no_plan(exchanges):
    pattern = Pattern.of(MATRICES["scattered"])
    length = plan_elimination(pattern, exchanges, UNLIMITED).length
    assert plan_elimination(pattern, exchanges, length) is not None
    assert plan_elimination(pattern, exchanges, (pattern.count + length) // 2) is None
    assert plan_elimination(pattern, exchanges, pattern.count - 1) is None


def positions_in(runs, number, plan):
    """List the positions in L that one list of runs covers, in order; and check that its panels are panels."""
    positions = []
    for run in range(runs.bounds[number], runs.bounds[number + 1]):
        positions += runs.singles.row(run).tolist()
        for first in runs.panels.row(run):
            positions += range(first, first + PANEL)
            k = plan.lower.columns[first]
            assert plan.lower.columns[first : first + PANEL].tolist() == list(range(k, k + PANEL))
            assert plan.upper.row(k).tolist() == [*range(k + 1, k + PANEL), *plan.upper.row(k + PANEL - 1)]
    return positions


@pytest.mark.parametrize("name", ["with a dense corner", "full"])
def test_runs_take_each_entry_of_l_once_and_in_order(name):
    plan = plan_elimination(Pattern.of(MATRICES[name]), False, UNLIMITED)
    shared, own = plan.runs
    assert set(np.diff(plan.groups)) == {1, PANEL} and len(shared.panels.columns)
    for group, first in enumerate(plan.groups[:-1]):
        together = positions_in(shared, group, plan)
        assert together == list(range(plan.lower.bounds[first], plan.lower.bounds[first] + len(together)))
        for i in range(first, plan.groups[group + 1]):
            np.testing.assert_array_equal(plan.lower.row(i)[: len(together)], plan.lower.columns[together])
            rest = range(plan.lower.bounds[i] + len(together), plan.lower.bounds[i + 1])
            assert positions_in(own, i, plan) == list(rest)
