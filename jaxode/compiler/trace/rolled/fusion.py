"""Evaluate a view, with all the arithmetic that is pending behind it, in as few loops as will do."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.arithmetic import Element, Rule
from jaxode.compiler.trace.rolled.loops import Cursor, repeat
from jaxode.compiler.trace.rolled.views import Computed, View

_CHEAP = 3  # So few operations are done again rather than kept.
_DEEPEST = 50  # A chain of functions is evaluated by recursion, so one that grows longer is cut.
_MOST_VISITS = 8  # An array that is taken apart element by element is better computed all at once.

# Pairs of an element of the view and a position in a source that it needs, as two rows.
Requests = np.ndarray
# Takes the cursor, the elements of the view that the loop covers, this pass's value, and the state.
Action = Callable[[Cursor, np.ndarray, Element, list[Element]], Sequence[Element]]


def computed(function: Rule, operands: Sequence[View], dtype: np.dtype, cost: int = 1, is_pure: bool = True) -> View:
    """Apply a function of scalars, with broadcasting; but only once the result is needed.

    It is not pure if it reads anything but its operands.
    """
    graph = operands[0].graph
    is_fixed = is_pure and all(operand.is_fixed for operand in operands)
    for source in [source for operand in operands for source in operand.pending()]:
        is_worth_hoisting = source.is_fixed and not is_fixed and graph.current is not graph.root
        if source.depth >= _DEEPEST or is_worth_hoisting and _cost(source, _CHEAP) > _CHEAP:
            _keep(source)
    depth = max((source.depth for operand in operands for source in operand.pending()), default=0) + 1
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    flat = [x.with_codes(np.broadcast_to(x.codes, shape).ravel()) for x in operands]
    return View.of(
        graph,
        Computed(function=function, operands=flat, dtype=dtype, cost=cost, depth=depth, is_fixed=is_fixed),
        shape,
        dtype,
    )


def visit(view: View, action: Action, state: Sequence[Element] = ()) -> list[Element]:
    """Act on every element, in no particular order.

    Whatever is computed in full on the way is written to memory too. If nothing reads it later, that is dropped.
    """
    graph = view.graph
    view = view.ravel()
    # What is fixed must stay so, and only a loop that runs once for each member can write it.
    whole = [source for source in plan(view)[0] if source.is_fixed == graph.is_hoisting]
    copies = {source: View.allocate(graph, (source.size,), source.dtype) for source in whole}

    def step(elements: np.ndarray, cursor: Cursor, state: list[Element]) -> Sequence[Element]:
        cursor.copies = copies
        return action(cursor, elements, cursor.read(view[elements]), state)

    kinds = _kinds(view, {})
    for first in np.sort(np.unique(kinds, return_index=True)[1]):
        elements = np.flatnonzero(kinds == kinds[first])
        state = repeat(graph, len(elements), partial(step, elements), state)
    for source, copy in copies.items():
        source.copy = copy
        source.block = graph.current
    return list(state)


def write(target: View, view: View, shift: Index | None = None) -> View:
    """Evaluate a view into the memory of another, or so many elements further on."""

    def put(cursor: Cursor, elements: np.ndarray, value: Element, _: list[Element]) -> list[Element]:
        cursor.write(target.ravel()[elements], value, shift)
        return []

    if view.size:
        visit(view, put)
    return target


def copied(view: View) -> View:
    """Evaluate a view into memory of its own."""
    return write(View.allocate(view.graph, view.shape, view.dtype), view)


def evaluated(view: View) -> View:
    """Return a view of a single source with nothing pending, copying only if that is needed."""
    if len(view.sources) == 1 and view.pending() and view.size == view.pending()[0].size:
        _keep(view.pending()[0])
    view = view.resolved()
    if len(view.sources) == 1 and not view.pending():
        return view
    with view.graph.hoisted() if view.is_fixed else nullcontext():
        return copied(view)


def of_one_kind(view: View) -> View:
    """Return a flat view that a single loop can read, in any order."""
    plan(view)
    return view if np.ptp(_kinds(view, {})) == 0 else evaluated(view)


def overwrite(targets: Sequence[View], views: Sequence[View]) -> None:
    """Write each view to the memory of its target, as if all at once."""
    pairs = [pair for pair in zip(targets, views, strict=True) if not np.array_equal(pair[0].codes, pair[1].codes)]
    changing = {target.numbers[0] for target, _ in pairs}

    def is_safe(target: View, view: View) -> bool:
        """Tell whether each element reads nothing that changes, but for the one that it replaces."""
        reads = {number: requests for number, requests in plan(view.ravel())[1].items() if number in changing}
        return all(number == target.numbers[0] and np.array_equal(*requests) for number, requests in reads.items())

    for target, view in [(target, view if is_safe(target, view) else copied(view)) for target, view in pairs]:
        write(target, view)


def _keep(source: Computed) -> None:
    if not source.kept:
        graph = source.operands[0].graph
        source.visits = 0
        whole = View.of(graph, replace(source, copy=None, block=None), (source.size,), source.dtype)
        with graph.hoisted() if source.is_fixed else nullcontext():
            source.copy = copied(whole)
            source.block = graph.current


def _cost(source: Computed, enough: int) -> int:
    """Add up the pending operations behind a source, until they come to more than enough."""
    total = source.cost
    for inner in dict.fromkeys(inner for operand in source.operands for inner in operand.pending()):
        total += _cost(inner, enough - total) if total <= enough else 0
    return total


def plan(view: View) -> tuple[list[Computed], dict[int, Requests]]:
    """Keep first whatever a loop over the view would compute several times over, as a stencil does its operand.

    Return the sources that the loop will compute in full, and what it will read of the others, by their numbers.
    """
    wanted: dict[int, list[Requests]] = defaultdict(list)
    whole = []
    reads = {}

    def request(elements: np.ndarray, needed: View) -> None:
        for number, index, positions in needed.split():
            wanted[number].append(np.stack([elements[index], positions]))

    request(np.arange(view.size), view)
    while wanted:
        number = max(wanted)  # Each source is numbered after its operands, so all its requests are in.
        source = view.graph.sources[number]
        requests = _distinct(wanted.pop(number))
        if not isinstance(source, Computed) or source.kept:
            reads[number] = requests
            continue
        reached = int(np.count_nonzero(np.bincount(requests[1])))
        source.visits += reached < source.size
        if requests.shape[1] > 1.1 * reached and _cost(source, _CHEAP) > _CHEAP or source.visits > _MOST_VISITS:
            _keep(source)
            continue
        whole += [source] * (reached == source.size)
        for operand in source.operands:
            request(requests[0], operand[requests[1]])
    return whole, reads


def _distinct(requests: list[Requests]) -> Requests:
    if all(np.array_equal(requests[0], other) for other in requests[1:]):
        return requests[0]
    elements, positions = np.concatenate(requests, axis=1)
    return np.stack(np.divmod(np.unique(elements * 2**32 + positions), 2**32))


def _kinds(view: View, known: dict[int, np.ndarray]) -> np.ndarray:
    """Label the elements of a flat view by their expressions, leaving out the positions. One loop serves each kind."""
    kinds = np.empty(view.size, np.int64)
    for number, index, positions in view.split():
        source = view.graph.sources[number]
        if number not in known and isinstance(source, Computed) and not source.kept:
            known[number] = np.zeros(source.size, np.int64)
            for labels in (_kinds(operand, known) for operand in source.operands):
                if np.ptp(labels):
                    known[number] = _ranks(known[number] << 32 | _ranks(labels))
        kinds[index] = number << 32 | (known[number][positions] if number in known else 0)
    return kinds


def _ranks(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]
