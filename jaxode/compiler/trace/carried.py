"""Arrays that a loop carries from pass to pass, or that come out of a branch.

Each is one of three sorts. An unrolled array goes through the graph's control flow as separate scalars. A looped array
gets memory of its own, which the end of each pass overwrites. A buffer (`Rows`) is written in place, and needs nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxode.compiler.graph.memory import Rows
from jaxode.compiler.graph.nodes import NOTHING, Node
from jaxode.compiler.graph.operations import Branch
from jaxode.compiler.trace.elements import Element, assemble, parts, where
from jaxode.compiler.trace.looped.forms import Value, is_undefined, to_scalars, to_view
from jaxode.compiler.trace.looped.fusion import computed, copied, evaluated, overwrite, write
from jaxode.compiler.trace.looped.views import Computed, View
from jaxode.compiler.trace.scalars import collect
from jaxode.compiler.trace.state import Trace


def is_looped(graph: Trace, value: Value) -> bool:
    """Tell whether an array is long, and not a buffer."""
    return graph.is_long(value) and not isinstance(value, Rows)


def is_unrolled(graph: Trace, value: Value) -> bool:
    """Tell whether an array is short, and not a buffer."""
    return not graph.is_long(value) and not isinstance(value, Rows)


def map_nodes(graph: Trace, function: Callable[..., Node], *lists: Sequence[Value]) -> list[Value]:
    """Map a function over the real scalars of matching lists of arrays, as `jax.tree.map` does over leaves.

    Looped arrays and buffers are taken from the first list, unchanged.
    """

    def on_elements(*elements: Element) -> Element:
        return assemble([function(*nodes) for nodes in zip(*map(parts, elements), strict=True)])

    def on_arrays(*values: Value) -> Value:
        if not is_unrolled(graph, values[0]):
            return values[0]
        flat = [to_scalars(graph, value).flat for value in values]
        return collect(list(map(on_elements, *flat)), values[0].shape)

    return [on_arrays(*values) for values in zip(*lists, strict=True)]


def read_unrolled(graph: Trace, values: Sequence[Value]) -> list[Value]:
    """Turn each short array into separate scalars, here in the current block."""
    return map_nodes(graph, lambda node: node, values)


def evaluate_pending(values: Sequence[Value]) -> list[Value]:
    """Evaluate the pending arithmetic of a loop's constants, which the loop would otherwise repeat on every pass."""
    return [evaluated(value) if isinstance(value, View) and value.pending() else value for value in values]


def carry_looped(graph: Trace, state: Sequence[Value]) -> list[Value]:
    """Copy each looped array of a loop's initial state into memory of its own."""
    return [copied(to_view(graph, value)) if is_looped(graph, value) else value for value in state]


def select_looped(graph: Trace, condition: Node, chosen: Sequence[Value], otherwise: Sequence[Value]) -> list[Value]:
    """Choose by lane between the looped arrays of two matching lists. All other arrays are taken from `chosen`."""

    def choose(a: Value, b: Value) -> Value:
        if not is_looped(graph, a) or is_undefined(b):
            return a
        a = to_view(graph, a)
        b = to_view(graph, b)
        return a if np.array_equal(a.codes, b.codes) else _where(condition, a, b)

    return [choose(a, b) for a, b in zip(chosen, otherwise, strict=True)]


def _where(condition: Node, chosen: View, otherwise: View) -> View:
    """Return a pending choice between two views, marked with its condition so that `_split_choices` can find it."""
    view = computed(partial(where, condition), [chosen, otherwise], chosen.dtype, is_pure=False)
    (source,) = view.sources
    assert isinstance(source, Computed)
    source.condition = condition
    return view


class _Choice(NamedTuple):
    """An array takes the values of the flat view `chosen` in the lanes where `condition` holds."""

    condition: Node
    chosen: View


def update_looped(graph: Trace, state: Sequence[Value], following: Sequence[Value]) -> None:
    """At the end of a pass, write the next value of each view in `state` to the memory that `carry_looped` gave it.

    An array that only a branch changes has the next value `where(condition, new, old)`. That write goes in a branch
    too, so it costs nothing while no lane takes it.
    """
    pairs = [(old, to_view(graph, new)) for old, new in zip(state, following, strict=True) if isinstance(old, View)]
    overwritten = {old.source_numbers[0] for old, _ in pairs}
    targets = []
    next_values = []
    conditional_writes: list[tuple[View, _Choice]] = []
    for old, new in pairs:
        choices, fallback = _split_choices(new, overwritten)
        if np.array_equal(fallback.codes, old.codes.ravel()):
            conditional_writes += [(old.ravel(), choice) for choice in reversed(choices)]
        else:
            targets.append(old)
            next_values.append(new)
    overwrite(targets, next_values)
    for old, (condition, chosen) in conditional_writes:
        with graph.block(graph.current.mask & condition) as block:
            write(old, _where(condition, chosen, old))
        graph.add(Branch(block=graph.current, dtype=NOTHING, args=(block.mask,), body=block))


def _split_choices(view: View, overwritten: set[int]) -> tuple[list[_Choice], View]:
    """Split `where(c2, b, where(c1, a, rest))` into its choices, latest first, and the flat view `rest`.

    A choice is split off only if its values will still be there once the state has been overwritten: they must have
    nothing pending, and come from none of the sources whose numbers are in `overwritten`.
    """
    rest = view.ravel()
    choices = []
    while len(rest.sources) == 1:
        (source,) = rest.sources
        if not isinstance(source, Computed) or source.condition is None:
            break
        chosen, otherwise = (operand[rest.positions] for operand in source.operands)
        chosen = chosen.resolved()
        if chosen.pending() or overwritten.intersection(chosen.source_numbers):
            break
        choices.append(_Choice(condition=source.condition, chosen=chosen))
        rest = otherwise
    return choices, rest
