"""Run a program over a batch with `lax.while_loop` and `vmap`, on any platform."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export, lax

from jaxode.backends.mirror import mirrored
from jaxode.core.flow import is_buffer, masked
from jaxode.core.program import Program

# Pytrees whose structure is up to the program, and which hold the user's own pytrees.
Inputs = Any
State = Any
Outputs = Any

_MATRIX_BYTES = 2**32  # For the dense matrices of all the lanes together.
# A member's arrays of up to so many elements are held with the batch axis last. On an accelerator, those
# arrays include the inverse of the Newton matrix.
_SMALL = 200
_SMALL_ON_ACCELERATOR = 600

# The pool has as many lanes as fit their states into some bytes, within bounds. An accelerator wants enough to fill it.
_ACCELERATOR_POOL_BYTES = 2**28
_FEWEST_ACCELERATOR_LANES = 1024
_MOST_ACCELERATOR_LANES = 2**17
# A CPU wants the states in its cache, and each operation too short for XLA to share it between threads.
_CPU_POOL_BYTES = 2**21
_FEWEST_CPU_LANES = 32
_MOST_CPU_LANES = 64
_MOST_CPU_LANES_IF_TINY = 256
_TINY = 4  # Elements in the longest array of a member's state, apart from its buffers.


class Pool(NamedTuple):
    """The members in progress, each in a lane.

    Attributes:
        members: The member in each lane, or the size of the batch if there is none.
        state: The program's state in each lane.
        issued: How many members have been given a lane.
        outputs: The outputs of the whole batch, filled in for the members that have finished.
    """

    members: Array
    state: State
    issued: Array
    outputs: Outputs


def _pool_width(state: State, platform: str) -> int:
    """Return how many lanes suit a platform, given the shapes of one member's state."""
    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    if platform != "cpu":
        return int(np.clip(_ACCELERATOR_POOL_BYTES // state_bytes, _FEWEST_ACCELERATOR_LANES, _MOST_ACCELERATOR_LANES))
    longest = max(leaf.size for leaf in jax.tree.leaves(state, is_leaf=is_buffer) if not is_buffer(leaf))
    most = _MOST_CPU_LANES_IF_TINY if longest <= _TINY else _MOST_CPU_LANES
    return int(np.clip(_CPU_POOL_BYTES // state_bytes, _FEWEST_CPU_LANES, most))


def run_one(program: Program, inputs: Inputs) -> Outputs:
    """Run a single member."""
    state = lax.while_loop(program.running, partial(program.advance, inputs), program.start(inputs))
    return program.finish(inputs, state)


class _PoolLanes:
    """A program, mapped over a fixed number of lanes.

    Args:
        program: The work of one member.
        batched: A pytree like the inputs, which is True for the leaves that have a leading batch axis.
        width: The number of lanes, which may be symbolic.
        platform: Where the lanes will run.

    Attributes:
        start, running, finish: The program's functions of those names, for all lanes at once.
    """

    def __init__(self, program: Program, batched: Inputs, width: int, platform: str) -> None:
        self.program = program
        self.batched = batched
        self.width = width
        self.platform = platform
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
        self.start = jax.vmap(program.start, in_axes=(axes,), axis_size=width)
        self.running = jax.vmap(program.running, in_axes=(0,), axis_size=width)
        self.finish = jax.vmap(program.finish, in_axes=(axes, 0), axis_size=width)
        self._step = jax.vmap(self._step_one, in_axes=(axes, 0, 0), axis_size=width)

    def _step_one(self, inputs: Inputs, is_occupied: Array, state: State) -> State:
        """Advance one lane, if it holds a member that is still running."""
        return masked(is_occupied & self.program.running(state), partial(self.program.advance, inputs), state)

    def advance(self, inputs: Inputs, state: State, occupied: Array, until: Array | int) -> State:
        """Step the `occupied` lanes until at most `until` of them are still running."""

        def goes_on(state: State) -> Array:
            return jnp.sum(occupied & self.running(state), dtype=jnp.int32) > until

        run = partial(lax.while_loop, goes_on, partial(self._step, inputs, occupied), state)
        if export.is_symbolic_dim(self.width):
            return run()
        small = _SMALL if self.platform == "cpu" else _SMALL_ON_ACCELERATOR
        return mirrored(run, largest=small * self.width)

    def cycle(self, inputs: Inputs, size: int, pool: Pool) -> Pool:
        """Refill the vacant lanes, step until a quarter of the lanes are done, and store the outputs of those.

        Once the last of the batch's `size` members has a lane, the lanes step until all are done.
        """
        # The k-th vacant lane takes the k-th of the members that are left.
        vacant = pool.members >= size
        members = jnp.where(vacant, pool.issued + jnp.cumsum(vacant, dtype=jnp.int32) - 1, pool.members)
        issued = jnp.minimum(pool.issued + jnp.sum(vacant, dtype=jnp.int32), size)

        def of_lanes(x: Array, is_batched: bool) -> Array:
            return x.at[members].get(mode="clip") if is_batched else x

        lane_inputs = jax.tree.map(of_lanes, inputs, self.batched)
        fresh = self.start(lane_inputs)
        state = jax.tree.map(partial(jax.vmap(jnp.where), vacant), fresh, pool.state)

        occupied = members < size
        until = jnp.where(issued < size, 3 * self.width // 4, 0)
        state = self.advance(lane_inputs, state, occupied, until)

        # A lane that is still running writes to the row `size`, which is out of bounds and so is dropped.
        rows = jnp.where(self.running(state), size, members)
        results = self.finish(lane_inputs, state)
        outputs = jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop"), pool.outputs, results)
        remaining = jnp.where(self.running(state), members, size)
        return Pool(members=remaining, state=state, issued=issued, outputs=outputs)


def run_batch(program: Program, inputs: Inputs, batched: Inputs, size: int, platform: str) -> Outputs:
    """Run `size` members. `batched` is a pytree like `inputs`, and is True for the leaves with a leading batch axis.

    A large batch passes through a pool of lanes. Once a quarter of the lanes are done they take new
    members, so a slow member holds up one lane only.
    """

    def shape_of_one(x: Array, is_batched: bool) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape[1:] if is_batched else x.shape, x.dtype)

    input_shapes = jax.tree.map(shape_of_one, inputs, batched)
    state_shapes = jax.eval_shape(program.start, input_shapes)
    width = size
    is_known = not export.is_symbolic_dim(size)
    if is_known:
        most_for_matrices = max(_MATRIX_BYTES // (program.matrix_bytes + 1), 1)
        width = min(size, _pool_width(state_shapes, platform), most_for_matrices)
    lanes = _PoolLanes(program, batched, width, platform)

    if size == width:  # Each member has a lane.
        state = lanes.advance(inputs, lanes.start(inputs), occupied=jnp.ones(size, bool), until=0)
        return lanes.finish(inputs, state)
    output_shapes = jax.eval_shape(program.finish, input_shapes, state_shapes)
    empty = Pool(
        members=jnp.full(width, size, jnp.int32),
        state=_zeros(state_shapes, width),
        issued=jnp.int32(0),
        outputs=_zeros(output_shapes, size),
    )
    return lax.while_loop(lambda pool: pool.issued < size, partial(lanes.cycle, inputs, size), empty).outputs


def _zeros(shapes: State | Outputs, count: int) -> State | Outputs:
    """Return a pytree of zeros with some shapes, each with a leading axis of length `count`."""
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), shapes)
