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

_LONG = 1_000  # A table with no more knots than this has a stop at each.
_SHARP = 1e-4  # A bend or a step of more than this share of the table's range is marked.
_ROUNDINGS = 32  # A bend of fewer rounding errors than this counts as straight.
_BLOCK = 128  # How many knots a search skips at once, if none of them is marked.
# What may lie between a position and the lookup that it serves: clipping, wrapping and the neighbour on either side.
_ON_THE_WAY = {"truncate", "convert_element_type", "max", "min", "clamp", "lt", "select_n", "add", "sub", "reshape"}
_ON_THE_WAY |= {"broadcast_in_dim", "concatenate", "squeeze", "copy"}


class Lookups(NamedTuple):
    """The long tables that one position is looked up in.

    Attributes:
        tables: The tables, whose first axes have one length.
        is_interpolated: Whether f interpolates between their knots, as opposed to stepping at each.
    """

    tables: list[Value]
    is_interpolated: bool


class Marks(NamedTuple):
    """The knots of a table at which steps stop.

    Attributes:
        knots: Whether each knot is marked, padded with True to a whole number of blocks.
        blocks: Whether each block of `_BLOCK` knots holds a mark.
    """

    knots: Array
    blocks: Array


def find_lookups(operation: Operation) -> Lookups | None:
    """Return the tables that an operation's result indexes, if it is a scalar used only in long ones; else None."""
    if operation.name not in ("searchsorted", "floor", "truncate") or operation.outputs[0].shape.size != 1:
        return None
    tables = []
    is_interpolated = operation.is_in_interp
    positions = list(operation.outputs)
    seen = set()
    for value in positions:  # The list grows as values that are derived from the position are found.
        for user in (user for user in value.users if user not in seen):
            seen.add(user)
            if user.name in ("gather", "dynamic_slice") and not user.inputs[0].kind:
                tables.append(user.inputs[0])
            elif user.name == "sub" and is_same(user.inputs[0], operation.inputs[0]):
                is_interpolated = True  # x - floor(x) is the weight of an interpolation.
            elif user.name in _ON_THE_WAY and all(_is_harmless(user, x, positions) for x in user.inputs):
                positions += user.outputs
            else:
                return None
    lengths = {table.shape.shape[0] for table in tables}
    if not tables or min(lengths) <= _LONG or len(lengths) > 1 or any(x.shape.dtype.kind != "f" for x in tables):
        return None
    return Lookups(tables=list(dict.fromkeys(tables)), is_interpolated=is_interpolated)


def _is_harmless(user: Operation, operand: Value, positions: list[Value]) -> bool:
    """Tell whether an operand leaves a position within one of where it was, or only clips or wraps it."""
    if operand.kind:
        is_subtracted = user.name == "sub" and operand is not user.inputs[0]
        return not operand.degree and not is_subtracted and operand in positions
    if user.name not in ("add", "sub"):
        return True
    return operand.known is not None and (bool(np.all(np.abs(operand.known) <= 1)) or _only_wraps(user))


def _only_wraps(user: Operation) -> bool:
    """Tell whether a sum is used only in selections, as i + n is in `where(i < 0, i + n, i)`."""
    return all(later.name == "select_n" for later in user.outputs[0].users)


def mark(knots: Array | None, tables: list[Array], is_interpolated: bool, is_aligned: bool) -> Marks:
    """Mark the knots at which any of some tables needs a stop. The first and the last are always marked.

    Args:
        knots: The positions of the knots, of shape (n,); or None if they are evenly spaced.
        tables: The values at the knots, each of shape (n, ...).
        is_interpolated: Whether f interpolates between the knots.
        is_aligned: Whether the lookups are known to be aligned with the position. If not, they may be off by one, so
            the neighbours of each mark are marked too.
    """
    knots, tables = lax.optimization_barrier((knots, tables))  # XLA takes seconds to fold this for a constant table.
    length = len(tables[0])
    is_inner_marked = jnp.zeros(length - 2, bool)
    for table in tables:
        columns = table.reshape(length, -1)
        x = jnp.arange(length) if knots is None or len(knots) != length else knots
        is_inner_marked |= _needs_stop(x.astype(columns.dtype)[:, None], columns, is_interpolated)
    padded = jnp.pad(is_inner_marked, 2, constant_values=True)  # Each end knot, and one beyond it.
    is_marked = padded[1:-1] if is_aligned else padded[:-2] | padded[1:-1] | padded[2:]
    is_marked = jnp.pad(is_marked, (0, -length % _BLOCK), constant_values=True)
    return Marks(knots=is_marked, blocks=jnp.any(is_marked.reshape(-1, _BLOCK), axis=1))


def _needs_stop(x: Array, table: Array, is_interpolated: bool) -> Array:
    """Tell for each inner knot whether some column of a table is sharp there, or changes the way in which it bends.

    The bend at knot i is how far the next value v lies from the line through the last two:

        (v[i+1] - v[i]) - (v[i] - v[i-1]) (x[i+1] - x[i]) / (x[i] - x[i-1])

    The knots x have the shape (n, 1), the table (n, columns), and the result (n - 2,).
    """
    gaps = x[1:] - x[:-1]
    steps = table[1:] - table[:-1]
    bends = steps[1:] - steps[:-1] * (gaps[1:] / gaps[:-1])
    high = jnp.max(table, axis=0, keepdims=True)
    low = jnp.min(table, axis=0, keepdims=True)

    # A bend has rounding errors from the values, and from the knots through the slope.
    magnitude = jnp.maximum(high, -low) + jnp.abs(steps[1:] * x[1:-1] / gaps[1:])
    is_bent = jnp.abs(bends) > _ROUNDINGS * jnp.finfo(table.dtype).eps * magnitude
    direction = jnp.where(is_bent, jnp.sign(bends), 0)
    changes_direction = jnp.pad(direction[1:] != direction[:-1], ((1, 0), (0, 0)))

    is_gentle = jnp.abs(bends if is_interpolated else steps[1:]) <= _SHARP * (high - low)
    return jnp.any(changes_direction | ~is_gentle, axis=1)


def next_mark(marks: Marks, index: Array, step: Array) -> Array:
    """Return the first marked index from `index` on, by steps of 1 or -1. An index outside the table is marked."""

    def is_unmarked(index: Array) -> Array:
        return (index >= 0) & (index < len(marks.knots)) & ~take(marks.knots, index)

    def advance(index: Array) -> Array:
        """Go to the next knot; or, from a block that holds no mark, to the next block."""
        block = index // _BLOCK
        holds_mark = take(marks.blocks, block)
        next_knot = index + step
        next_block = jnp.where(step > 0, (block + 1) * _BLOCK, block * _BLOCK - 1)
        return jnp.where(holds_mark, next_knot, next_block)

    return loop(is_unmarked, advance, index)
