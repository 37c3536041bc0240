"""Straight code is turned back into loops, which give the values that NumPy gives for the same formulas."""

import operator
from collections import Counter
from functools import reduce

import numpy as np
import pytest

from jaxode.compiler import cost
from jaxode.compiler.graph.operations import Index, Invoke, Repeat, walk
from jaxode.compiler.plan.grouping import Grouping
from jaxode.compiler.plan.rerolling import reroll
from jaxode.compiler.simplify.liveness import prune
from tests.compiler.sketch import Sketch, plan_of, run, vector

SIZE = 12
MEMBERS = 7  # They fill the lanes once, and then in part.
X, OWN = np.random.default_rng(0).uniform(0.5, 2, (2, MEMBERS, SIZE))
SHARED = np.random.default_rng(1).uniform(0.5, 2, SIZE)
SHUFFLED = np.random.default_rng(2).permutation(SIZE)


@pytest.fixture
def always(monkeypatch):
    """Reroll every stretch, however short."""
    monkeypatch.setattr(cost, "may_reroll", lambda operations: operations > 1)
    monkeypatch.setattr(cost, "is_rerolled", lambda operations, as_loops: True)


def called(kernel):
    return [node for function in kernel.functions for node in walk(function.body)]


def loops_in(kernel):
    return [node for node in called(kernel) if isinstance(node, Repeat)]


def kernel_of(f):
    """Return a kernel that calls f(x, shared, own) once. The last two are inputs, and x is the function's argument."""
    sketch = Sketch(SIZE)
    shared = sketch.input(SIZE, is_shared=True)
    own = sketch.input(SIZE)
    return sketch.kernel(sketch.call(lambda x: f(x, shared, own), sketch.x))


def assert_looped_and_right(f):
    """f uses only Python's operators, so NumPy can evaluate it too. Return the kernel."""
    kernel = kernel_of(f)
    results = run(kernel, X, SHARED, OWN)
    assert loops_in(kernel)
    np.testing.assert_allclose(results.T, f(list(X.T), list(SHARED), list(OWN.T)), rtol=1e-12, atol=1e-12)
    return kernel


def add_up(terms):
    return reduce(operator.add, terms)


def network(reactions):
    """Return mass-action kinetics, with each flux computed once and added to the slopes of three species."""
    random = np.random.default_rng(reactions)
    species = random.integers(0, SIZE, (reactions, 3))
    rates = random.uniform(0.1, 1, reactions).tolist()

    def f(x, shared, own):
        slopes = list(own)
        for rate, (a, b, c) in zip(rates, species, strict=True):
            flux = rate * x[a] * x[b]
            slopes[a] = slopes[a] - flux
            slopes[b] = slopes[b] - flux
            slopes[c] = slopes[c] + flux
        return slopes

    return f


def test_a_large_network_becomes_a_few_loops_whose_code_does_not_grow():
    kernel = assert_looped_and_right(network(1500))
    larger = plan_of(kernel_of(network(3000))).kernel
    assert len(called(kernel)) < 200 and len(called(larger)) < 200


def test_a_small_network_stays_straight():
    kernel = kernel_of(network(50))
    prune(kernel)
    before = called(kernel)
    assert not reroll(kernel)
    assert called(kernel) == before


def test_long_code_with_nothing_alike_stays_straight(monkeypatch):
    def chain(x, shared, own):
        values = [x[0]]
        for v in x[1:]:
            values.append(values[-1] * v / (1 + values[-1]))
        return values

    monkeypatch.setattr(cost, "may_reroll", lambda operations: True)
    kernel = kernel_of(chain)
    prune(kernel)
    assert not reroll(kernel)


EACH = range(SIZE)
FORMULAS = {
    "evenly spaced operands": lambda x, k, p: [x[i] / (1 + x[-1 - i]) for i in EACH],
    "scattered operands": lambda x, k, p: [x[i] / (1 + x[j]) for i, j in enumerate(SHUFFLED)],
    "a constant for each": lambda x, k, p: [(i + 2.5) * x[i] - 0.25 for i in EACH],
    "shared inputs": lambda x, k, p: [k[j] * x[i] - k[0] for i, j in enumerate(SHUFFLED)],
    "a member's own inputs": lambda x, k, p: [p[j] * x[i] for i, j in enumerate(SHUFFLED)],
    "values of the inputs alone": lambda x, k, p: [x[i] / (p[i] + k[i]) for i in EACH],
    "too few of one shape": lambda x, k, p: [x[i] * k[i] if i < 3 else x[i] / p[i] for i in EACH],
    "deep trees": lambda x, k, p: [reduce(lambda a, b: (a + 1) / b, x[i:] + x[:i]) for i in EACH],
    "sums of uneven length": lambda x, k, p: [add_up((i + j + 2.0) * x[j] for j in range(max(i, 5))) for i in EACH],
    "uneven, shared factors": lambda x, k, p: [add_up(x[j - i] * k[j] for j in range(max(i, 5))) for i in EACH],
    "sums of products": lambda x, k, p: [add_up([*(x[j] * p[j - i] for j in EACH), x[i], 3.0]) for i in EACH],
    "sums with shared factors": lambda x, k, p: [add_up(x[j] * k[j - i] for j in EACH) for i in EACH],
    "nested differences": lambda x, k, p: [x[i] - (x[i - 1] - (x[i - 2] - (p[i] - (k[i] - 2.0)))) for i in EACH],
}


@pytest.mark.parametrize("name", FORMULAS)
def test_loops_give_numpys_values(name, always):
    assert_looped_and_right(FORMULAS[name])


@pytest.mark.parametrize("infinite", ["state", "shared input"])
def test_a_short_sum_whose_last_term_is_infinite_is_infinite(infinite, always):
    def f(x, shared, own):
        return [add_up(x[j - i] * shared[j] for j in range(max(i, 5))) for i in EACH]

    x = X * (np.inf if infinite == "state" else 1)
    shared = SHARED * (np.inf if infinite == "shared input" else 1)
    kernel = kernel_of(f)
    results = run(kernel, x, shared, OWN)
    assert loops_in(kernel) and np.all(results == np.inf)


@pytest.mark.parametrize("seed", range(4))
def test_random_layers_whose_slots_are_used_again(seed, always):
    def layers(x, shared, own):
        random = np.random.default_rng(seed)
        forms = [lambda a, b: (a + b) * 0.5, lambda a, b: a / (1 + b), lambda a, b: a * b / (a + b)]
        values = list(x)
        for _ in range(6):
            earlier = [*values, *shared, *own]
            for _ in range(2 * SIZE):
                form = forms[random.integers(len(forms))]
                values.append(form(values[-random.integers(1, SIZE)], earlier[random.integers(len(earlier))]))
        return values[-SIZE:]

    assert_looped_and_right(layers)


def test_values_pass_between_stretches_and_through_memory(always):
    sketch = Sketch(SIZE)
    graph = sketch.graph

    def f(x):
        squares = [v * v for v in x]
        scratch = vector(SIZE)
        sketch.put(scratch, [v + 1 for v in squares])
        (total,) = graph.repeat(Index(), Index(SIZE), lambda i, s: [s[0] + graph.get(scratch, i)], [x[0].like(0)])
        sketch.put(scratch, [v / total for v in reversed(sketch.get(scratch))])  # It overwrites what it has read.
        return [a * b for a, b in zip(sketch.get(scratch), squares, strict=True)]

    kernel = sketch.kernel(sketch.call(f, sketch.x))
    expected = (X**2 + 1)[:, ::-1] / (X**2 + 1).sum(axis=1, keepdims=True) * X**2
    np.testing.assert_allclose(run(kernel, X), expected, rtol=1e-13)
    assert len(loops_in(kernel)) > 3


def test_a_function_that_the_start_calls_finds_its_inputs_in_their_slots(always):
    sketch = Sketch(SIZE)
    own = sketch.input(SIZE)
    with sketch.graph.at_root():
        first = sketch.call(lambda x: [a / b for a, b in zip(x, own, strict=True)], [s.initial for s in sketch.x])
    kernel = sketch.kernel([a + b for a, b in zip(sketch.x, first, strict=True)])
    np.testing.assert_allclose(run(kernel, X, OWN), X + X / OWN, rtol=1e-14)
    assert loops_in(kernel)


def test_a_routine_is_inlined_in_its_loop_and_the_library_is_called_there(always):
    sketch = Sketch(SIZE)
    graph = sketch.graph

    def f(x):
        cubes = [graph.invoke("cube", lambda a: a * a * a, (v,)) for v in x]
        return [graph.library("atan", (graph.root.mask, v)) for v in cubes]

    kernel = sketch.kernel(sketch.call(f, sketch.x))
    np.testing.assert_allclose(run(kernel, X), np.arctan(X**3), rtol=1e-14)
    assert loops_in(kernel) and not any(isinstance(node, Invoke) for node in called(kernel))


def grouping_of(sketch):
    stretch = sketch.advance.nodes
    return Grouping(stretch, uses=Counter(arg for node in stretch for arg in node.args))


def test_expressions_are_grouped_by_level_and_shape():
    sketch = Sketch(4)
    a, b, c, d = sketch.x
    trees = [a * b + c, c * d + a]
    other_shape = a / b
    later = [tree * tree for tree in trees]  # A value that is read twice is not joined to its reader.
    grouping = grouping_of(sketch)
    assert [[expression.root for expression in group] for group in grouping.groups] == [trees, [other_shape], later]
    assert grouping.groups[0][1].leaves == [c, d, a]
    assert grouping.inputs == sketch.x


def test_a_long_sum_takes_its_signs_and_constants_as_weights():
    sketch = Sketch(5)
    a, b, c, d, e = sketch.x
    total = a - (2 * b - c) + d * 3 - e
    ((expression,),) = grouping_of(sketch).groups
    assert expression.root is total and expression.leaves == sketch.x
    assert expression.weights == [1, -2, 1, 3, -1]
