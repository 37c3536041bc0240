"""Control flow for one member that stays cheap across a batch.

Under `vmap`, `lax.cond` runs both branches and `lax.while_loop` copies its whole state on each pass.
`when` and `loop` skip work that no member needs, and write to buffers in place.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxode.core.types import Flag

State = TypeVar("State")

# The identity on one member's flag. Under `vmap` it becomes `any` over the batch, so that a branch stays a branch.
any_member_p = Primitive("any_member")
any_member_p.def_impl(lambda flag, rare: flag)
any_member_p.def_abstract_eval(lambda flag, rare: flag)
mlir.register_lowering(any_member_p, lambda _, flag, rare: [flag])
batching.primitive_batchers[any_member_p] = lambda flags, _, rare: (
    any_member_p.bind(jnp.any(flags[0]), rare=rare),
    None,
)

# The identity too. It tells the kernel that its operand will not be read.
_undefined_p = Primitive("jaxode_undefined")
_undefined_p.def_impl(lambda zeros: zeros)
_undefined_p.def_abstract_eval(lambda zeros: zeros)
mlir.register_lowering(_undefined_p, lambda _, zeros: [zeros])

# While tracing: whether this member takes the enclosing branches, which may be running for others.
_active: ContextVar[Flag] = ContextVar("active", default=True)


class Buffer(NamedTuple):
    """Rows that are written in place. Use only the buffer that the latest `write` returned."""

    rows: Array

    @staticmethod
    def empty(length: int, row: Array | jax.ShapeDtypeStruct) -> Buffer:
        """Allocate rows shaped like `row`. Outputs never written are NaN, or zero if not floats.

        In a buffer that is no output, a program may read only the rows that its `advance` has written.
        """
        blank = jnp.nan if jnp.issubdtype(row.dtype, jnp.inexact) else 0
        return Buffer(jnp.full((length, *row.shape), blank, row.dtype))

    def write(self, index: Array, row: Array, enabled: Flag = True) -> Buffer:
        """Set one row if `enabled`. An index past the end is ignored."""
        index = jnp.where(enabled & _active.get(), index, len(self.rows)).astype(jnp.uint32)
        return Buffer(self.rows.at[index].set(row, mode="drop")) if self.rows.size else self


class Buffers(NamedTuple, Generic[State]):
    """A pytree with a buffer in place of each leaf."""

    tree: State

    @staticmethod
    def empty(length: int, rows: State) -> Buffers[State]:
        """Allocate `length` rows for each leaf of a pytree, shaped like that leaf."""
        return Buffers(jax.tree.map(partial(Buffer.empty, length), rows))

    @property
    def stacked(self) -> State:
        """The pytree whose leaves are all the rows."""
        return jax.tree.map(lambda buffer: buffer.rows, self.tree, is_leaf=is_buffer)


def take(rows: Array, index: Array) -> Array:
    """Return the row at an index, which is clamped to the array."""
    if not len(rows):
        return jnp.zeros(rows.shape[1:], rows.dtype)
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def map_rows(function: Callable[..., State], *stacks: Any, is_large: bool) -> State:
    """Apply a function to each row of some pytrees. A large one gets a loop, so that its code is written once."""
    return lax.map(lambda rows: function(*rows), stacks) if is_large else jax.vmap(function)(*stacks)


def is_buffer(value: object) -> bool:
    """Tell a buffer from the other leaves of a state."""
    return isinstance(value, Buffer)


def write_rows(buffers: Buffers[State], index: Array, rows: State, enabled: Flag = True) -> Buffers[State]:
    """Write each leaf of a pytree to its own buffer."""
    return Buffers(jax.tree.map(lambda row, buffer: buffer.write(index, row, enabled), rows, buffers.tree))


def read_rows(buffers: Buffers[State], index: Array) -> State:
    """Read the pytree that `write_rows` wrote at an index."""
    return jax.tree.map(lambda buffer: take(buffer.rows, index), buffers.tree, is_leaf=is_buffer)


def undefined(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return an array that must not be read. As the state of `when`, it spares the kernel a choice for each element."""
    return _undefined_p.bind(lax.full(shape, 0, dtype))


def select(condition: Flag, chosen: State, otherwise: State) -> State:
    """Choose between two pytrees. Buffers pass through, since their writes are masked already."""

    def pick(a: Any, b: Any) -> Any:
        return a if is_buffer(a) or a is b else jnp.where(condition, a, b)

    return jax.tree.map(pick, chosen, otherwise, is_leaf=is_buffer)


@contextmanager
def _narrowed(condition: Flag) -> Iterator[None]:
    """Within this, writes to buffers take effect only if a condition holds."""
    token = _active.set(_active.get() & condition)
    try:
        yield
    finally:
        _active.reset(token)


def masked(condition: Flag, update: Callable[[State], State], state: State) -> State:
    """Return `update(state)` if the condition holds, else `state`. The work is done regardless."""
    with _narrowed(condition):
        return select(condition, update(state), state)


def when(condition: Flag, update: Callable[[State], State], state: State, rare: bool = False) -> State:
    """Like `masked`, but the work is skipped if no member of the batch needs it.

    If it is nearly always skipped, say `rare`: the kernel then also puts off the earlier work that only `update` reads.
    """
    if isinstance(condition, bool):
        return update(state) if condition else state
    needed = any_member_p.bind(condition & _active.get(), rare=rare)
    return lax.cond(needed, lambda state: masked(condition, update, state), lambda state: state, state)


def loop(condition: Callable[[State], Array], update: Callable[[State], State], state: State) -> State:
    """Apply `update` for as long as the condition holds."""

    def body(carry: tuple[Array, State]) -> tuple[Array, State]:
        goes_on, state = carry
        state = masked(goes_on, update, state)
        return goes_on & condition(state), state

    first = condition(state) & _active.get()
    return lax.while_loop(lambda carry: any_member_p.bind(carry[0], rare=False), body, (first, state))[1]
