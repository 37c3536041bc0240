"""Dropping what is dead, and moving work into the rare branches that need it."""

import numpy as np
import pytest

from jaxode.compiler.graph.checking import check
from jaxode.compiler.graph.nodes import select
from jaxode.compiler.graph.operations import Index, Put, Repeat, walk
from jaxode.compiler.simplify.liveness import prune
from jaxode.compiler.simplify.sinking import sink
from tests.compiler.sketch import Sketch, run, vector


def test_a_state_that_only_feeds_itself_is_dropped_with_its_work():
    sketch = Sketch(3)
    output, helper, idle = sketch.x
    following = [output + helper, helper * 2, idle * output]
    kernel = sketch.kernel(following, outputs=[output])
    prune(kernel)
    check(kernel)
    assert kernel.states == [output, helper]
    assert kernel.advance.nodes == following[:2]


def test_writes_are_kept_only_for_a_vector_that_is_read():
    sketch = Sketch(1)
    read, unread = vector(1), vector(1)
    sketch.put(read, sketch.x)
    sketch.put(unread, sketch.x)
    kernel = sketch.kernel(sketch.get(read))
    prune(kernel)
    assert [node.memory for node in kernel.advance.nodes if isinstance(node, Put)] == [read]


def test_only_the_functions_and_routines_that_are_needed_are_listed():
    sketch = Sketch(1)
    graph = sketch.graph
    sketch.call(lambda x: [graph.invoke("unused", lambda a: a / 3, tuple(x))], sketch.x)
    kernel = sketch.kernel(sketch.call(lambda x: [graph.invoke("used", lambda a: a * a, tuple(x))], sketch.x))
    prune(kernel)
    check(kernel)
    assert len(kernel.functions) == 1
    assert [routine.name for routine in kernel.routines] == ["used"]


def test_a_loop_loses_its_dead_carries_and_a_dead_loop_goes():
    sketch = Sketch(2)
    used, _ = sketch.graph.repeat(Index(), Index(5), lambda i, s: [s[0] * 2, s[1] * 3], sketch.x)
    sketch.graph.repeat(Index(), Index(5), lambda i, s: [s[0] + 1], [used])
    kernel = sketch.kernel([used, used])
    prune(kernel)
    (loop,) = kernel.advance.nodes
    assert isinstance(loop, Repeat) and loop.carries == [used] and loop.body.nodes == [used.following]


def divisions(nodes):
    return sum(node.applies("div") for node in nodes)


@pytest.mark.parametrize(("is_rare", "is_needed_outside"), [(True, False), (True, True), (False, False)])
def test_work_moves_only_if_a_rare_branch_alone_needs_it(is_rare, is_needed_outside):
    sketch = Sketch(2)
    a, b = sketch.x
    quotient = a / b
    merge = sketch.branch(a > 1, lambda: quotient + 1, otherwise=a, is_rare=is_rare)
    kernel = sketch.kernel([merge, quotient if is_needed_outside else b])
    assert sink(kernel) == is_rare
    prune(kernel)
    check(kernel)
    has_moved = is_rare and not is_needed_outside
    assert divisions(merge.branch.body.nodes) == has_moved
    assert divisions(kernel.advance.nodes) == (not has_moved)


def test_work_moves_out_of_an_ordinary_branch_into_two_rare_ones_with_its_values_unchanged():
    sketch = Sketch(3)
    a, b, c = sketch.x
    scratch = vector(1)

    def ordinary():
        sketch.put(scratch, [a * b])
        (product,) = sketch.get(scratch)  # A read of memory cannot move, so its value must be brought out.
        return select(a > 1, product / c, b)

    middle = sketch.branch(a > 1, ordinary, otherwise=b)
    first = sketch.branch(b > 1, lambda: select(b > 1, middle + 1, a), otherwise=a, is_rare=True)
    second = sketch.branch(c > 1, lambda: select(c > 1, middle * 2, b), otherwise=b, is_rare=True)
    kernel = sketch.kernel([first, second, c])

    x = np.random.default_rng(0).uniform(0.2, 1.5, (50, 3))
    results = run(kernel, x)
    A, B, C = x.T
    MIDDLE = np.where(A > 1, A * B / C, B)
    np.testing.assert_allclose(results.T, [np.where(B > 1, MIDDLE + 1, A), np.where(C > 1, MIDDLE * 2, B), C])
    assert divisions(first.branch.body.nodes) == divisions(second.branch.body.nodes) == 1
    assert divisions(walk(kernel.advance)) == 2
