"""What several test files share."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from jaxode.backends.dispatch import Task
from jaxode.program import Program


def on_kernel(function, *batches):
    """Evaluate a function of arrays in the kernel's SIMD loop, once for each row of the batches."""

    def start(inputs):
        results = jax.eval_shape(function, *inputs)
        # Passing the arguments through the state keeps the work out of the one-lane start stage.
        return jnp.bool(True), inputs, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), results)

    program = Program(
        start=start,
        running=lambda state: state[0],
        advance=lambda _, state: (jnp.bool(False), state[1], function(*state[1])),
        finish=lambda _, state: state[2],
    )
    batches = tuple(map(jnp.asarray, batches))
    task = Task(lambda _: program, tuple(x[0] for x in batches), "kernel")
    return jax.jit(jax.vmap(task))(batches)


def scipy_solution(f, t_span, y0, args=None, method="LSODA", rtol=1e-12, atol=1e-14, **options):
    """Solve with SciPy, tightly."""
    compiled = jax.jit(f)
    result = solve_ivp(
        lambda t, y: np.asarray(compiled(t, y, args)), t_span, y0, method=method, rtol=rtol, atol=atol, **options
    )
    assert result.success
    return result


def decay(t, y, k):
    return -k * y
