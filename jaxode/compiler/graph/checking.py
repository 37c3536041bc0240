"""What must hold of a kernel after every pass. Tests check it; a solve does not pay for that."""

from collections import ChainMap
from collections.abc import Iterable
from typing import TypeGuard

import numpy as np

from jaxode.compiler.graph.memory import Input, Memory
from jaxode.compiler.graph.nodes import BOOL, COMPARISONS, INDEX, Arithmetic, Block, Constant, Node, Undefined
from jaxode.compiler.graph.operations import (
    Branch,
    Call,
    Counter,
    Get,
    Index,
    Kernel,
    Load,
    Lookup,
    Loop,
    Merge,
    Put,
    Repeat,
    Store,
    While,
    walk,
)

Scope = ChainMap[Node, None]  # The values that have been computed, on every path, by some point.


class Malformed(Exception):
    """A pass has left a kernel that breaks a rule."""


def check(kernel: Kernel) -> None:
    """Raise `Malformed` unless every value is computed before it is read, has the right type, and is in bounds."""
    _check_order(kernel)
    for body in kernel.bodies:
        for node in walk(body):
            _check_types(node)
            if isinstance(node, Get | Put | Lookup):
                _check_bounds(node.memory, node.index)


def _check_order(kernel: Kernel) -> None:
    """Check that every value is computed before it is read, in each stage, function and routine."""
    after_start = _check_block(kernel.start, ChainMap())
    _require_known([kernel.begins, *(state.initial for state in kernel.states)], after_start)
    with_states = after_start.new_child(dict.fromkeys([kernel.advance.mask, *kernel.states]))
    after_pass = _check_block(kernel.advance, with_states)
    _require_known([kernel.continues, *(state.following for state in kernel.states)], after_pass)
    after_finish = _check_block(kernel.finish, with_states)
    _require_known([kernel.had_phases], after_finish)

    pieces = {node.function for f in kernel.functions for node in f.body.nodes if _is_piece(node, f.body)}
    for function in kernel.functions:
        if function not in pieces:  # A piece is checked where it is called.
            _check_block(function.body, after_start.new_child({function.body.mask: None}))
    for routine in kernel.routines:
        after_routine = _check_block(routine.body, ChainMap(dict.fromkeys(routine.parameters)))
        _require_known([routine.result], after_routine)


def _is_piece(node: Node, block: Block) -> TypeGuard[Call]:
    """Tell whether an operation calls a piece that was cut from `block`.

    A piece shares the block's mask, and may read the values of the pieces before it.
    """
    return isinstance(node, Call) and node.function.body.mask is block.mask


def _require(condition: bool, node: Node, rule: str) -> None:
    if not condition:
        raise Malformed(f"{type(node).__name__} of {node.dtype}: {rule}.")


def _require_known(nodes: Iterable[Node], scope: Scope) -> None:
    for node in nodes:
        _require(isinstance(node, Constant | Undefined) or node in scope, node, "it is read where it is not computed")


def _check_block(block: Block, outer: Scope) -> Scope:
    """Check that a block reads only what `outer` holds or it has computed itself. Return the scope at its end."""
    scope = outer.new_child()
    branches: dict[Branch, Scope] = {}
    for node in block.nodes:
        if isinstance(node, Merge):
            _require(node.branch in branches, node, "its branch is not in the same block")
            _require_known([node.inside], branches[node.branch])
            _require_known([node.otherwise], scope)
        elif isinstance(node, Loop):
            _check_loop(node, scope)
        else:
            _require_known(node.args, scope)
        if isinstance(node, Branch):
            branches[node] = _check_block(node.body, scope)
        if isinstance(node, Call) and _is_piece(node, block):
            after_piece = _check_block(node.function.body, scope)
            scope.update(after_piece.maps[0])
        scope[node] = None
    return scope


def _check_loop(loop: Loop, scope: Scope) -> None:
    """Check the order of a loop's operations, and add its carries to `scope`."""
    _require_known([carry.initial for carry in loop.carries], scope)
    scope.update(dict.fromkeys(loop.carries))
    if isinstance(loop, While):
        inside = _check_block(loop.test, scope)
        _require_known(loop.args, inside)
    else:
        assert isinstance(loop, Repeat)
        _require_known(loop.args, scope)
        inside = scope.new_child({loop.counter: None})
    _require_known([carry.following for carry in loop.carries], _check_block(loop.body, inside))


def _check_types(node: Node) -> None:
    """Check that an operation's arguments suit it, and suit the memory or the function that it uses."""
    dtypes = [arg.dtype for arg in node.args]
    if isinstance(node, Arithmetic) and node.operator == "select":
        _require(dtypes == [BOOL, node.dtype, node.dtype], node, "select takes a mask and two values of its dtype")
    elif isinstance(node, Arithmetic) and node.operator not in ("convert", "bitcast"):
        result = BOOL if node.operator in COMPARISONS else dtypes[0]
        _require(len(set(dtypes)) == 1 and node.dtype == result, node, f"{node.operator} is given {dtypes}")
    elif isinstance(node, Put):
        _require(dtypes[0] == node.memory.cell_dtype, node, f"it writes {dtypes[0]} to {node.memory.dtype}")
    elif isinstance(node, Store):
        wanted = [BOOL, INDEX, *[node.memory.cell_dtype] * (len(dtypes) - 2)]
        _require(dtypes == wanted, node, f"it is given {dtypes}")
    elif isinstance(node, Load):
        _require(dtypes == [INDEX] and 0 <= node.offset < node.memory.cells, node, "its position is no index")
    elif isinstance(node, Lookup):
        _require(not isinstance(node.memory, Input) or node.memory.is_shared, node, "its input is not shared")
    elif isinstance(node, Call):
        for place, parameter in zip(node.places, node.function.parameters, strict=True):
            fits = place.memory.cell_dtype == parameter.cell_dtype
            _require(fits and place.offset + parameter.cells <= place.memory.cells, node, "an argument does not fit")


def _check_bounds(memory: Memory, index: Index) -> None:
    """Check that an index is the same in every lane; and if it is a constant, that it lies within the memory."""
    for node in index.nodes:
        is_position = isinstance(node, Counter | Lookup) and np.issubdtype(node.dtype, np.signedinteger)
        _require(is_position, node, "it serves in an index, but may differ from lane to lane")
    if not index.terms and not 0 <= index.offset < memory.cells:
        raise Malformed(f"Cell {index.offset} lies outside a memory of {memory.cells}.")
