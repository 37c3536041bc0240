"""Long tables. Stopping at every knot would cost far more than a smooth signal deserves, so only some are marked.

A knot is marked if the table bends sharply there, or changes the way in which it bends. Between marks it is then
convex or concave, and such a stretch hides nothing from the error control.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.core.flow import loop, take
from jaxode.switches.flat import Operation, Value, is_same

_LONG = 1_000  # Knots. A shorter table has a stop at each.
_SHARP = 1e-4  # Of the table's range.
_ROUNDINGS = 32
_BLOCK = 128  # Knots that a search skips at once.
# What may lie between a position and the lookup that it serves: clipping, wrapping and the neighbour on either side.
_ON_THE_WAY = {"truncate", "convert_element_type", "max", "min", "clamp", "lt", "select_n", "add", "sub", "reshape"}
_ON_THE_WAY |= {"broadcast_in_dim", "concatenate", "squeeze", "copy"}


class Lookups(NamedTuple):
    """The long tables that one position is looked up in, and whether they are interpolated between their knots."""

    tables: list[Value]
    is_interpolated: bool


class Marks(NamedTuple):
    """Which knots are marked, and which blocks of them hold a mark."""

    knots: Array
    blocks: Array


def find_lookups(operation: Operation) -> Lookups | None:
    """Return the tables, if a scalar position serves for nothing but lookups in long ones."""
    if operation.name not in ("searchsorted", "floor", "truncate") or operation.outputs[0].shape.size != 1:
        return None
    tables = []
    is_interpolated = operation.is_in_interp
    pending = list(operation.outputs)
    seen = set()
    for value in pending:
        for user in (user for user in value.users if user not in seen):
            seen.add(user)
            if user.name in ("gather", "dynamic_slice") and not user.inputs[0].kind:
                tables.append(user.inputs[0])
            elif user.name == "sub" and is_same(user.inputs[0], operation.inputs[0]):
                is_interpolated = True
            elif user.name in _ON_THE_WAY and all(_is_harmless(user, x, pending) for x in user.inputs):
                pending += user.outputs
            else:
                return None
    lengths = {table.shape.shape[0] for table in tables}
    if not tables or min(lengths) <= _LONG or len(lengths) > 1 or any(x.shape.dtype.kind != "f" for x in tables):
        return None
    return Lookups(list(dict.fromkeys(tables)), is_interpolated)


def _is_harmless(user: Operation, operand: Value, positions: list[Value]) -> bool:
    """Tell whether an operand leaves a position within one of where it was, or only clips or wraps it."""
    if operand.kind:
        return not operand.degree and (user.name != "sub" or operand is user.inputs[0]) and operand in positions
    if user.name not in ("add", "sub"):
        return True
    return operand.known is not None and (bool(np.all(np.abs(operand.known) <= 1)) or _only_wraps(user))


def _only_wraps(user: Operation) -> bool:
    return all(later.name == "select_n" for later in user.outputs[0].users)


def mark(knots: Array | None, tables: list[Array], is_interpolated: bool, is_aligned: bool) -> Marks:
    """Mark the knots of some tables. With no `knots`, they are evenly spaced.

    Unless the lookups are known to be aligned with the position, they may be off by one, so neighbours are marked too.
    """
    knots, tables = lax.optimization_barrier((knots, tables))  # XLA takes seconds to fold this for a constant table.
    length = len(tables[0])
    is_marked = jnp.zeros(length - 2, bool)
    for table in (x.reshape(length, -1) for x in tables):
        x = (jnp.arange(length) if knots is None or len(knots) != length else knots).astype(table.dtype)[:, None]
        gaps = x[1:] - x[:-1]
        steps = table[1:] - table[:-1]
        bends = steps[1:] - steps[:-1] * (gaps[1:] / gaps[:-1])
        high = jnp.max(table, axis=0, keepdims=True)
        low = jnp.min(table, axis=0, keepdims=True)
        rounded = jnp.maximum(high, -low) + jnp.abs(steps[1:] * x[1:-1] / gaps[1:])
        way = jnp.where(jnp.abs(bends) > _ROUNDINGS * jnp.finfo(table.dtype).eps * rounded, jnp.sign(bends), 0)
        turns = jnp.pad(way[1:] != way[:-1], ((1, 0), (0, 0)))
        is_gentle = jnp.abs(bends if is_interpolated else steps[1:]) <= _SHARP * (high - low)
        is_marked |= jnp.any(turns | ~is_gentle, axis=1)
    padded = jnp.pad(is_marked, 2, constant_values=True)
    near = padded[1:-1] if is_aligned else padded[:-2] | padded[1:-1] | padded[2:]
    near = jnp.pad(near, (0, -length % _BLOCK), constant_values=True)
    return Marks(near, jnp.any(near.reshape(-1, _BLOCK), axis=1))


def next_mark(marks: Marks, index: Array, step: Array) -> Array:
    """Return the first marked knot from one on, going up or down by a `step` of 1 or -1. Outside the table, all are."""

    def is_plain(index: Array) -> Array:
        return (index >= 0) & (index < len(marks.knots)) & ~take(marks.knots, index)

    def onwards(index: Array) -> Array:
        block = index // _BLOCK
        return jnp.where(
            take(marks.blocks, block), index + step, jnp.where(step > 0, (block + 1) * _BLOCK, block * _BLOCK - 1)
        )

    return loop(is_plain, onwards, index)
