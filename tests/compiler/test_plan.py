"""The passes of `plan` other than rerolling: cutting, ordering, fusing, homes, the workspace and the lanes."""

import numpy as np
import pytest

from jaxode.compiler import cost
from jaxode.compiler.graph.checking import check
from jaxode.compiler.graph.nodes import select
from jaxode.compiler.graph.operations import Call, Index, Merge, count_uses
from jaxode.compiler.plan.cutting import cut
from jaxode.compiler.plan.fusing import find_fused
from jaxode.compiler.plan.homes import find_homes
from jaxode.compiler.plan.lanes import choose_lanes
from jaxode.compiler.plan.ordering import order
from jaxode.compiler.plan.workspace import Workspace, find_kept, lay_out
from jaxode.compiler.simplify.liveness import prune
from tests.compiler.sketch import Sketch, run, vector

X = np.random.default_rng(0).uniform(0.5, 1.5, (9, 3))


def iterated(x, rounds=20):
    for _ in range(rounds):
        x = [x[i] / (1 + x[i - 1]) + 0.5 for i in range(len(x))]
    return x


def test_a_long_function_is_cut_into_pieces_that_hand_on_their_values(monkeypatch):
    monkeypatch.setattr(cost, "LONGEST_PIECE", 25)
    sketch = Sketch(3)
    kernel = sketch.kernel(sketch.call(iterated, sketch.x))
    np.testing.assert_allclose(run(kernel, X).T, iterated(list(X.T)), rtol=1e-14)
    whole, *pieces = kernel.functions
    assert len(pieces) > 5 and [node.function for node in whole.body.nodes] == pieces
    assert all(len(piece.body.nodes) <= 25 for piece in pieces)


def test_a_short_function_stays_whole():
    sketch = Sketch(3)
    kernel = sketch.kernel(sketch.call(iterated, sketch.x))
    prune(kernel)
    cut(kernel)
    (function,) = kernel.functions
    assert not any(isinstance(node, Call) for node in function.body.nodes)


def test_no_cut_separates_a_branch_from_its_merge(monkeypatch):
    monkeypatch.setattr(cost, "LONGEST_PIECE", 1)
    sketch = Sketch(1)
    kernel = sketch.kernel(sketch.call(lambda x: [sketch.branch(x[0] > 1, lambda: x[0] * 2, x[0])], sketch.x))
    prune(kernel)
    cut(kernel)
    check(kernel)
    (piece,) = (f.body.nodes for f in kernel.functions if isinstance(f.body.nodes[-1], Merge))
    assert piece == [piece[-1].branch, piece[-1]]


def test_each_value_is_computed_just_before_it_is_needed():
    sketch = Sketch(2)
    squares = [x * x for x in sketch.x]
    sums = [square + 1 for square in squares]
    kernel = sketch.kernel(sums)
    order(kernel, count_uses(kernel))
    assert kernel.advance.nodes == [squares[0], sums[0], squares[1], sums[1]]


def test_a_read_is_not_put_off_past_a_write():
    sketch = Sketch(1)
    memory = vector(1)
    sketch.put(memory, sketch.x)
    (old,) = sketch.get(memory)
    sketch.put(memory, [old.like(5)])
    kernel = sketch.kernel([old * 2])
    before = list(kernel.advance.nodes)
    order(kernel, count_uses(kernel))
    assert kernel.advance.nodes == before


def test_a_product_is_fused_only_into_its_sole_reader_in_its_own_block():
    sketch = Sketch(6)
    a, b, c, d, e, f = sketch.x
    alone, first, second, twice, outside = a * b, a * c, a * d, a * e, a * f
    following = [
        c - alone,
        first + second,
        twice + b,
        twice + c,
        a.apply("rounded_mul", a) + b,
        sketch.branch(a > 1, lambda: outside + b, otherwise=a),
    ]
    kernel = sketch.kernel(following)
    assert find_fused(kernel, count_uses(kernel)) == {alone, first}


def test_a_value_takes_its_states_slot_only_once_the_old_value_is_dead():
    sketch = Sketch(2)
    a, b = sketch.x
    new_a = a + b
    new_b = a * b  # It reads the old a after the new one has been made.
    assert find_homes(sketch.kernel([new_a, new_b])) == {new_b: b}


def test_values_merged_from_branches_share_their_states_slot():
    sketch = Sketch(3)
    a, b, c = sketch.x
    first = sketch.branch(b > 1, lambda: select(b > 1, iterated([a], rounds=5)[0], a), otherwise=a)
    second = sketch.branch(c > 1, lambda: select(c > 1, iterated([first], rounds=5)[0], first), otherwise=first)
    kernel = sketch.kernel([second, c, b])  # The other two states change places.
    assert find_homes(kernel) == dict.fromkeys([first, first.inside, second, second.inside], a)
    x = X[np.argsort(X[:, 1])]  # So that some vectors of lanes skip the first branch.
    A, B, C = x.T
    A = np.where(B > 1, iterated([A], rounds=5)[0], A)
    A = np.where(C > 1, iterated([A], rounds=5)[0], A)
    np.testing.assert_allclose(run(kernel, x).T, [A, C, B], rtol=1e-14)


def test_vectors_share_memory_only_if_their_lives_do_not_overlap():
    sketch = Sketch(2)
    early, overlapping, late, fixed = vector(2), vector(2), vector(2), vector(2, is_fixed=True)
    sketch.put(early, sketch.x)
    sketch.put(overlapping, sketch.x)
    sketch.put(late, sketch.get(early))
    kernel = sketch.kernel([sketch.get(overlapping)[0], sketch.get(late)[0] + sketch.get(fixed)[0]])
    offsets = lay_out(kernel).offsets
    assert offsets[late] == offsets[early]
    assert len({offsets[early], offsets[overlapping], offsets[fixed]}) == 3


def test_a_vector_that_a_loop_reads_lives_until_the_loop_ends():
    sketch = Sketch(1)
    outer, inner = vector(1), vector(1)
    sketch.put(outer, sketch.x)

    def step(position, state):
        sketch.put(inner, [state[0] + sketch.get(outer)[0]])
        return sketch.get(inner)

    kernel = sketch.kernel(sketch.graph.repeat(Index(), Index(3), step, sketch.x))
    offsets = lay_out(kernel).offsets
    assert offsets[outer] != offsets[inner]


def test_the_workspace_is_aligned_and_a_copy_grows_by_itself():
    workspace = Workspace()
    assert [workspace.reserve("odd", 12), workspace.reserve("next"), workspace.reserve("odd")] == [8, 24, 8]
    workspace.copy().reserve("more")
    assert workspace.size == 32 and "more" not in workspace.offsets


def test_only_values_that_cross_between_stages_are_kept():
    sketch = Sketch(1)
    (rate,) = sketch.input(1)
    doubled = rate * 2  # It depends on the inputs alone, so the start computes it.
    kernel = sketch.kernel([sketch.x[0] * doubled + 1])
    assert find_kept(kernel) == {doubled, *sketch.x}


def straight(rounds):
    sketch = Sketch(1)
    return sketch.kernel(iterated(sketch.x, rounds))


def branching(states):
    sketch = Sketch(states)
    first, *others = sketch.x
    return sketch.kernel([sketch.branch(first > 1, lambda: first * 2, first), *(x + 1 for x in others)])


def looped():
    sketch = Sketch(1)
    return sketch.kernel(sketch.graph.repeat(Index(), Index(3), lambda i, state: iterated(state), sketch.x))


@pytest.mark.parametrize(
    ("make", "options", "lanes"),
    [
        pytest.param(lambda: straight(10), {}, 16, id="a short step fills four registers"),
        pytest.param(lambda: straight(500), {}, 8, id="a longer one fills two"),
        pytest.param(lambda: straight(1500), {}, 4, id="a long one fills one"),
        pytest.param(lambda: branching(5), {}, 8, id="branches and few states"),
        pytest.param(lambda: branching(50), {}, 4, id="branches and many states"),
        pytest.param(looped, {}, 4, id="loops"),
        pytest.param(looped, {"members": 2}, 2, id="loops and few members"),
        pytest.param(lambda: straight(10), {"members": 2}, 16, id="no loops and few members"),
        pytest.param(lambda: straight(10), {"members": 1}, 1, id="one member"),
        pytest.param(lambda: straight(10), {"registers": 100}, 32, id="the most lanes"),
        pytest.param(lambda: straight(10), {"lane_bytes": cost.MOST_WORKSPACE // 2}, 2, id="a huge workspace"),
    ],
)
def test_the_number_of_lanes(make, options, lanes):
    usual = {"lane_bytes": 100, "register_bytes": 32, "members": 1000}
    assert choose_lanes(make(), **usual | options) == lanes
