"""Run a program over a batch with `lax.while_loop` and `vmap`, on any platform."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.flow import masked, select
from jaxode.program import Program

_MATRIX_BYTES = 2**32  # For the dense matrices of all the lanes together.


class Pool(NamedTuple):
    """The members in progress, each in a lane, with the lanes on the last axis."""

    members: Array
    state: Any
    issued: Array
    outputs: Any


def _pool_width(state: Any, platform: str) -> int:
    """A CPU wants the state in its cache; an accelerator wants enough lanes to fill it."""
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    return int(np.clip(2**21 // size, 32, 256) if platform == "cpu" else np.clip(2**28 // size, 1024, 2**17))


def run_one(program: Program, inputs: Any) -> Any:
    """Run a single member."""
    state = lax.while_loop(program.running, lambda state: program.advance(inputs, state), program.start(inputs))
    return program.finish(inputs, state)


def run_batch(program: Program, inputs: Any, batched: Any, size: int, platform: str) -> Any:
    """Run `size` members; `batched` marks the inputs that have a leading batch axis.

    A large batch passes through a pool of lanes. Once a quarter of the lanes are done they take new
    members, so a slow member holds up one lane only.
    """
    axes = jax.tree.map(lambda flag: -1 if flag else None, batched)

    def gather(members: Any) -> Any:
        def pick(x: Any, flag: bool) -> Any:
            return jnp.moveaxis(x if members is None else x.at[members].get(mode="clip"), 0, -1) if flag else x

        return jax.tree.map(pick, inputs, batched)

    def across(function: Callable[..., Any], *in_axes: Any, out_axes: int = -1) -> Callable[..., Any]:
        return jax.vmap(function, in_axes, out_axes, axis_size=width)

    def step(own: Any, state: Any, wanted: Array) -> Any:
        return masked(wanted & program.running(state), lambda state: program.advance(own, state), state)

    def advance(own: Any, state: Any, wanted: Array, leftover: Any) -> Any:
        def busy(state: Any) -> Array:
            return jnp.sum(wanted & across(program.running, -1)(state), dtype=jnp.int32) > leftover

        return lax.while_loop(busy, lambda state: across(step, axes, -1, -1)(own, state, wanted), state)

    one = jax.tree.map(lambda x, flag: jax.ShapeDtypeStruct(x.shape[flag:], x.dtype), inputs, batched)
    state = jax.eval_shape(program.start, one)
    width = min(size, _pool_width(state, platform), max(_MATRIX_BYTES // (program.matrix_bytes + 1), 1))
    start, finish = across(program.start, axes), across(program.finish, axes, -1, out_axes=0)
    if size == width:
        own = gather(None)
        return finish(own, advance(own, start(own), jnp.ones(size, bool), 0))

    def cycle(pool: Pool) -> Pool:
        vacant = pool.members >= size
        members = jnp.where(vacant, pool.issued + jnp.cumsum(vacant, dtype=jnp.int32) - 1, pool.members)
        issued = jnp.minimum(pool.issued + jnp.sum(vacant, dtype=jnp.int32), size)
        own = gather(members)
        state = jax.tree.map(lambda new, old: select(vacant, new, old), start(own), pool.state)
        state = advance(own, state, members < size, jnp.where(issued < size, 3 * width // 4, 0))
        running = across(program.running, -1)(state)
        targets = jnp.where(running, size, members)
        outputs = jax.tree.map(lambda x, new: x.at[targets].set(new, mode="drop"), pool.outputs, finish(own, state))
        return Pool(jnp.where(running, members, size), state, issued, outputs)

    empty = Pool(
        members=jnp.full(width, size, jnp.int32),
        state=jax.tree.map(lambda x: jnp.zeros((*x.shape, width), x.dtype), state),
        issued=jnp.int32(0),
        outputs=jax.tree.map(
            lambda x: jnp.zeros((size, *x.shape), x.dtype), jax.eval_shape(program.finish, one, state)
        ),
    )
    return lax.while_loop(lambda pool: pool.issued < size, cycle, empty).outputs
