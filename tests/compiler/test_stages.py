"""A program's buffers, as its start leaves them and as its finish uses them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxode.backends.dispatch import run
from jaxode.backends.task import Task
from jaxode.compiler.graph.operations import Fill, Store, walk
from jaxode.compiler.passes import make_plan
from jaxode.compiler.trace.stages import Stages
from jaxode.core.flow import Buffer
from jaxode.core.program import Program

MEMBERS = np.arange(1.0, 38)  # More than there are lanes, so that a lane's scratch is used again.


def writing_one_row(buffers, finish):
    """A program whose single step writes -x to row 1 or 2 of each buffer."""

    def advance(x, state):
        row = 1 + x.astype(int) % 2
        return jnp.bool(False), {name: b.write(row, -x.astype(b.rows.dtype)) for name, b in state[1].items()}

    return Program(
        start=lambda x: (jnp.bool(True), buffers(x)),
        running=lambda state: state[0],
        advance=advance,
        finish=lambda x, state: finish(x, state[1]),
    )


@pytest.mark.parametrize("length", [5, 400])
def test_buffers_hold_what_each_stage_wrote(length, backend):
    def buffers(x):
        blank = Buffer.empty(length, x)
        pair = jnp.stack([x, 2 * x])
        return {
            "first row": blank.write(0, x),
            "later row": blank.write(3, x),
            "own row": blank.write(x.astype(int) % 7, x, enabled=x > 3),
            "pairs": Buffer.empty(length, pair).write(4, pair),
            "integers": Buffer.empty(length, jnp.int32(0)).write(3, x.astype(jnp.int32)),
            "complex": Buffer(jnp.zeros(length, complex)).write(0, 1j * x),
            "constant": Buffer(jnp.full(length, 7.0)),
            "table": Buffer(jnp.asarray(np.arange(float(length)))),
            "input": Buffer(jnp.full(length, x)),
            "finished": blank,
            "twice": blank,
            "summed zeros": Buffer(jnp.zeros(length)),
            "summed blanks": blank,
            "summed ones": Buffer(jnp.ones(length)),
        }

    def finish(x, buffers):
        buffers = buffers | {"finished": buffers["finished"].write(4, 3 * x), "again": buffers["twice"]}
        return {name: jnp.nansum(b.rows) if "summed" in name else b.rows for name, b in buffers.items()}

    program = writing_one_row(buffers, finish)
    expected = jax.jit(jax.vmap(lambda x: program.finish(x, program.advance(x, program.start(x)))))(MEMBERS)
    results = jax.jit(jax.vmap(partial(run, Task(lambda _: program, jnp.float64(1), backend))))(MEMBERS)
    np.testing.assert_array_equal(results["later row"][:, 3], MEMBERS)
    for name, result in results.items():
        np.testing.assert_array_equal(result, expected[name], err_msg=name)


def test_a_very_long_blank_buffer_is_filled_at_once():
    program = writing_one_row(lambda x: {"long": Buffer.empty(10**9, x)}, lambda x, buffers: buffers["long"].rows)
    start = list(walk(make_plan(Stages.of(program, jax.ShapeDtypeStruct((), float))).kernel.start))
    assert [type(node) for node in start if isinstance(node, Fill | Store)] == [Fill]
