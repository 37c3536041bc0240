"""Run a program over a batch with `lax.while_loop` and `vmap`, on any platform."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export, lax

from jaxode.backends.mirror import mirrored
from jaxode.core.flow import is_buffer, masked
from jaxode.core.program import Program

_MATRIX_BYTES = 2**32  # For the dense matrices of all the lanes together.
# A member's arrays of up to so many elements are held with the batch axis last. An accelerator has whole inverses.
_SMALL = 200
_SMALL_ON_ACCELERATOR = 600


class Pool(NamedTuple):
    """The members in progress, each in a lane.

    Attributes:
        members: The member in each lane, or the size of the batch if there is none.
        issued: How many members have been given a lane.
    """

    members: Array
    state: Any
    issued: Array
    outputs: Any


def _pool_width(state: Any, platform: str) -> int:
    """An accelerator wants enough lanes to fill it.

    A CPU wants the state in its cache, and each operation too short for XLA to share it between threads.
    """
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    if platform != "cpu":
        return int(np.clip(2**28 // size, 1024, 2**17))
    longest = max(leaf.size for leaf in jax.tree.leaves(state, is_leaf=is_buffer) if not is_buffer(leaf))
    return int(np.clip(2**21 // size, 32, 256 if longest <= 4 else 64))


def run_one(program: Program, inputs: Any) -> Any:
    """Run a single member."""
    state = lax.while_loop(program.running, partial(program.advance, inputs), program.start(inputs))
    return program.finish(inputs, state)


def run_batch(program: Program, inputs: Any, batched: Any, size: int, platform: str) -> Any:
    """Run `size` members; `batched` marks the inputs that have a leading batch axis.

    A large batch passes through a pool of lanes. Once a quarter of the lanes are done they take new
    members, so a slow member holds up one lane only.
    """
    one = jax.tree.map(lambda x, flag: jax.ShapeDtypeStruct(x.shape[flag:], x.dtype), inputs, batched)
    state = jax.eval_shape(program.start, one)
    axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
    is_known = not export.is_symbolic_dim(size)  # If it is not, each member has a lane.
    room = max(_MATRIX_BYTES // (program.matrix_bytes + 1), 1)
    width = min(size, _pool_width(state, platform), room) if is_known else size

    def across(function: Callable[..., Any], *in_axes: Any) -> Callable[..., Any]:
        return jax.vmap(function, in_axes, axis_size=width)

    def step(own: Any, wanted: Array, state: Any) -> Any:
        return masked(wanted & program.running(state), partial(program.advance, own), state)

    def advance(own: Any, state: Any, wanted: Array, leftover: Any) -> Any:
        def busy(state: Any) -> Array:
            return jnp.sum(wanted & running(state), dtype=jnp.int32) > leftover

        step_all = partial(across(step, axes, 0, 0), own, wanted)
        run = partial(lax.while_loop, busy, step_all, state)
        small = _SMALL if platform == "cpu" else _SMALL_ON_ACCELERATOR
        return mirrored(run, small * width) if is_known else run()

    def cycle(pool: Pool) -> Pool:
        vacant = pool.members >= size
        members = jnp.where(vacant, pool.issued + jnp.cumsum(vacant, dtype=jnp.int32) - 1, pool.members)
        issued = jnp.minimum(pool.issued + jnp.sum(vacant, dtype=jnp.int32), size)
        own = jax.tree.map(lambda x, flag: x.at[members].get(mode="clip") if flag else x, inputs, batched)
        state = jax.tree.map(partial(jax.vmap(jnp.where), vacant), start(own), pool.state)
        state = advance(own, state, members < size, jnp.where(issued < size, 3 * width // 4, 0))
        targets = jnp.where(running(state), size, members)
        outputs = jax.tree.map(lambda x, new: x.at[targets].set(new, mode="drop"), pool.outputs, finish(own, state))
        return Pool(members=jnp.where(running(state), members, size), state=state, issued=issued, outputs=outputs)

    start = across(program.start, axes)
    running = across(program.running, 0)
    finish = across(program.finish, axes, 0)
    if size == width:
        return finish(inputs, advance(inputs, start(inputs), jnp.ones(size, bool), 0))
    outputs = jax.eval_shape(program.finish, one, state)
    empty = Pool(
        members=jnp.full(width, size, jnp.int32),
        state=_zeros(state, width),
        issued=jnp.int32(0),
        outputs=_zeros(outputs, size),
    )
    return lax.while_loop(lambda pool: pool.issued < size, cycle, empty).outputs


def _zeros(shapes: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), shapes)
