"""Evaluate a view, with all the arithmetic that is pending behind it, in as few loops as will do.

Arithmetic on long arrays builds no code at first: `computed` only records it as a source. Code is built when the
values are needed, by `for_each_element`, in three steps. Take diffusion with zeros at both ends:

    u = jnp.exp(y)
    padded = jnp.pad(u, 1)
    dy = padded[:-2] - 2 * u + padded[2:]

1. `plan_loops` follows each element of dy back through the pending sources, and finds which positions of each source
   it needs. Each element of u is needed by three elements of dy, and is expensive. So u is stored first, by a loop of
   its own. The product 2 * u and the difference stay pending.
2. `_kinds` groups the elements of dy by their expression, leaving out the positions. Here there are three *kinds*:
   the first element, which has a zero on its left; the interior; and the last element.
3. Each kind gets one loop, whose body computes the whole expression for one element, with no arrays in between.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxode.compiler.graph.operations import Index
from jaxode.compiler.trace.elements import Element, Rule
from jaxode.compiler.trace.looped.loops import Cursor, cursor_loop
from jaxode.compiler.trace.looped.views import Computed, View

# These trade computing an element again against a loop that stores it, and the loads that follow.
_MOST_RECOMPUTED = 3  # An expression of up to this many simple operations is computed again rather than stored.
_MOST_USES = 1.1  # A longer one is stored if a loop would compute its elements more often than this, on average.
_MOST_PARTIAL_READS = 8  # An array that is taken apart element by element is better computed all at once.
_MOST_DEPTH = 50  # A chain of pending functions is evaluated by recursion, so one that grows this long is stored.

_PAIR_BITS = 32  # Two integers below 2**32 are packed into one int64, so that `np.unique` can compare pairs.

# Shape (2, n). A column (i, p) says that element i of the view that is being evaluated needs position p of a source.
Requests = np.ndarray
# The body of a loop over elements. It takes the cursor of this pass, the flat indices of all the elements that the
# loop covers, the value of this pass's element, and the state. It returns the next state.
Action = Callable[[Cursor, np.ndarray, Element, list[Element]], Sequence[Element]]


class LoopPlan(NamedTuple):
    """What the loops that evaluate a view will do.

    Attributes:
        computed_in_full: The pending sources of which they will compute every element.
        reads: What they will read from each source that was not pending, by the source's number.
    """

    computed_in_full: list[Computed]
    reads: dict[int, Requests]


def computed(function: Rule, operands: Sequence[View], dtype: np.dtype, cost: int = 1, is_pure: bool = True) -> View:
    """Return a view of an elementwise function of some views. Its code is built only once its values are needed.

    Args:
        function: Takes an element of each operand.
        operands: Views that broadcast together.
        dtype: The dtype of the result.
        cost: How many simple operations the function takes, roughly.
        is_pure: Whether the function reads nothing but its arguments.
    """
    graph = operands[0].graph
    is_fixed = is_pure and all(operand.is_fixed for operand in operands)
    is_run_repeatedly = not is_fixed and graph.current is not graph.root
    for source in _pending_in(operands):
        # Fused into this function, a source that depends on the inputs alone would be computed again in every step.
        is_worth_hoisting = source.is_fixed and is_run_repeatedly
        if source.depth >= _MOST_DEPTH or (is_worth_hoisting and _is_expensive(source)):
            _store(source)
    depth = 1 + max((source.depth for source in _pending_in(operands)), default=0)
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    flat = [operand.with_codes(np.broadcast_to(operand.codes, shape).ravel()) for operand in operands]
    result = Computed(function=function, operands=flat, dtype=dtype, cost=cost, depth=depth, is_fixed=is_fixed)
    return View.of(graph, result, shape, dtype)


def for_each_element(view: View, action: Action, state: Sequence[Element] = ()) -> list[Element]:
    """Build loops that act on every element of a view, in no particular order, and return their final state.

    A source that the loops compute in full is written to memory on the way, so that later code need not compute it
    again. If nothing reads that memory, a later pass drops the writes.
    """
    graph = view.graph
    view = view.ravel()
    # A fixed source must stay fixed, so only a hoisted loop can write its copy.
    to_copy = [source for source in plan_loops(view).computed_in_full if source.is_fixed == graph.is_hoisting]
    copies = {source: View.allocate(graph, (source.size,), source.dtype) for source in to_copy}

    def one_pass(elements: np.ndarray, cursor: Cursor, state: list[Element]) -> Sequence[Element]:
        cursor.copies = copies
        return action(cursor, elements, cursor.read(view[elements]), state)

    kinds = _kinds(view, known={})
    _, first_of_each_kind = np.unique(kinds, return_index=True)
    for first in np.sort(first_of_each_kind):
        elements = np.flatnonzero(kinds == kinds[first])
        state = cursor_loop(graph, len(elements), partial(one_pass, elements), state)
    for source, copy in copies.items():
        source.copy = copy
        source.copy_block = graph.current
    return list(state)


def write(target: View, view: View, shift: Index | None = None) -> View:
    """Evaluate `view` into the memory that `target` views, or `shift` elements further on. Return `target`."""

    def put(cursor: Cursor, elements: np.ndarray, value: Element, _: list[Element]) -> list[Element]:
        cursor.write(target.ravel()[elements], value, shift)
        return []

    if view.size:
        for_each_element(view, put)
    return target


def copied(view: View) -> View:
    """Evaluate a view into memory of its own, and return a view of that memory."""
    return write(View.allocate(view.graph, view.shape, view.dtype), view)


def evaluated(view: View) -> View:
    """Return an equal view that has a single source and nothing pending, copying only if that is needed."""
    if len(view.sources) == 1 and view.pending():
        (source,) = view.pending()
        if view.size == source.size:  # Storing the source costs no more than a copy, and serves its other views too.
            _store(source)
    view = view.resolved()
    if len(view.sources) == 1 and not view.pending():
        return view
    with view.graph.hoisted_if(view.is_fixed):
        return copied(view)


def of_one_kind(view: View) -> View:
    """Return a view equal to a flat one, whose elements are all of one kind, so that one loop can read them all."""
    plan_loops(view)
    is_one_kind = np.ptp(_kinds(view, known={})) == 0
    return view if is_one_kind else evaluated(view)


def overwrite(targets: Sequence[View], views: Sequence[View]) -> None:
    """Write each view to its target as if all at once, as Python does in `a, b = b, a`.

    Each target views the whole of one vector, in order. A view that reads what the writes would destroy is copied
    before any of them.
    """
    pairs = zip(targets, views, strict=True)
    changes = [(target, view) for target, view in pairs if not np.array_equal(target.codes, view.codes)]
    overwritten = {target.source_numbers[0] for target, _ in changes}

    def can_write_in_place(target: View, view: View) -> bool:
        """Tell whether each element reads nothing that is overwritten, but for the element that it replaces."""
        for number, (elements, positions) in plan_loops(view.ravel()).reads.items():
            if number not in overwritten:
                continue
            if number != target.source_numbers[0] or not np.array_equal(elements, positions):
                return False
        return True

    safe_changes = [(target, view if can_write_in_place(target, view) else copied(view)) for target, view in changes]
    for target, view in safe_changes:
        write(target, view)


def plan_loops(view: View) -> LoopPlan:
    """Prepare to evaluate a flat view, and return what its loops will compute and read.

    This adds code: a pending source that the loops would compute several times over, as a stencil does its operand,
    is stored now.
    """
    waiting: dict[int, list[Requests]] = defaultdict(list)  # By the number of the source.
    computed_in_full = []
    reads = {}

    def request(elements: np.ndarray, needed: View) -> None:
        """Note that element `elements[k]` of the view needs `needed[k]`, for each k."""
        for number, index, positions in needed.by_source():
            waiting[number].append(np.stack([elements[index], positions]))

    request(np.arange(view.size), view)
    while waiting:
        number = max(waiting)  # Each source is numbered after its operands, so no more requests can come for this one.
        source = view.graph.sources[number]
        requests = _merge_requests(waiting.pop(number))
        if not isinstance(source, Computed) or source.stored:
            reads[number] = requests
            continue
        elements, positions = requests
        distinct_positions = int(np.count_nonzero(np.bincount(positions)))
        if distinct_positions < source.size:
            source.partial_reads += 1
        is_recomputed = len(positions) > _MOST_USES * distinct_positions
        if (is_recomputed and _is_expensive(source)) or source.partial_reads > _MOST_PARTIAL_READS:
            _store(source)
            continue
        if distinct_positions == source.size:
            computed_in_full.append(source)
        for operand in source.operands:
            request(elements, operand[positions])
    return LoopPlan(computed_in_full=computed_in_full, reads=reads)


def _merge_requests(requests: list[Requests]) -> Requests:
    """Join the requests to one source, dropping repeats: one pass of a loop computes each position only once."""
    if all(np.array_equal(requests[0], other) for other in requests[1:]):
        return requests[0]
    elements, positions = np.concatenate(requests, axis=1)
    distinct_pairs = np.unique(elements * 2**_PAIR_BITS + positions)
    return np.stack(np.divmod(distinct_pairs, 2**_PAIR_BITS))


def _store(source: Computed) -> None:
    """Evaluate all of a source into memory, unless it is stored already. Every view of it then reads that memory."""
    if source.stored:
        return
    graph = source.operands[0].graph
    source.partial_reads = 0
    duplicate = replace(source, copy=None, copy_block=None)
    whole = View.of(graph, duplicate, (source.size,), source.dtype)
    with graph.hoisted_if(source.is_fixed):
        source.copy = copied(whole)
        source.copy_block = graph.current


def _pending_in(views: Sequence[View]) -> list[Computed]:
    """List the pending sources of each view in turn."""
    return [source for view in views for source in view.pending()]


def _is_expensive(source: Computed) -> bool:
    """Tell whether an element of a source, with all that is pending behind it, takes too long to compute again."""
    return _pending_cost(source, limit=_MOST_RECOMPUTED) > _MOST_RECOMPUTED


def _pending_cost(source: Computed, limit: int) -> int:
    """Add up the operations of a source and of those pending behind it. Stop counting once they exceed `limit`."""
    total = source.cost
    for inner in dict.fromkeys(_pending_in(source.operands)):
        if total > limit:
            break
        total += _pending_cost(inner, limit - total)
    return total


def _kinds(view: View, known: dict[int, np.ndarray]) -> np.ndarray:
    """Label the elements of a flat view, so that those with equal labels can be computed by the same loop.

    Two elements are of one kind if they come from the same source and, where that source is pending, their operands
    are of one kind too. Their positions may differ.

    Args:
        view: The elements to label.
        known: The labels of each pending source that has been met so far, by its number. This call adds to them.
    """
    kinds = np.empty(view.size, np.int64)
    for number, index, positions in view.by_source():
        source = view.graph.sources[number]
        if number not in known and isinstance(source, Computed) and not source.stored:
            known[number] = np.zeros(source.size, np.int64)
            for operand in source.operands:
                operand_kinds = _kinds(operand, known)
                if np.ptp(operand_kinds):  # An operand of several kinds splits the source's kinds further.
                    known[number] = _ranks((known[number] << _PAIR_BITS) | _ranks(operand_kinds))
        kinds_within_source = known[number][positions] if number in known else 0
        kinds[index] = (number << _PAIR_BITS) | kinds_within_source
    return kinds


def _ranks(labels: np.ndarray) -> np.ndarray:
    """Renumber labels as 0, 1, 2, ..., so that they fit in half of a pair."""
    return np.unique(labels, return_inverse=True)[1]
