"""`saveat="steps"`: read the start, and the end of each step, from the dense output."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.polynomial import evaluate
from jaxode.core.types import present
from jaxode.driver.problem import FlatSolution, Inputs
from jaxode.frontend.model import TracedModel
from jaxode.status import is_ok


def saved_steps(model: TracedModel, inputs: Inputs, result: FlatSolution) -> tuple[Array, Array]:
    """Return the times and the flat values, padded with NaN.

    A derivative holds the times fixed, except the last, which is the end of the solve.
    """
    steps = present(result.steps)
    count = result.work.steps
    final = result.values.final  # The time, and then the state.
    is_taken = jnp.arange(len(steps.h)) < count
    coefficients = jnp.where(is_taken[:, None, None], present(result.values.coefficients), 0)
    theta = jnp.where(is_taken & (steps.h != 0), (steps.end - steps.start) / steps.h, 0)  # 1, but for an event.
    first = jnp.where(count > 0, coefficients[0, 0], final[1:])
    ts = lax.stop_gradient(inputs.t0) + jnp.append(0, steps.end)
    ys = jnp.concatenate([first[None], jax.vmap(evaluate)(coefficients, theta)])

    is_last = (jnp.arange(len(ts)) == count) & is_ok(result.status)
    is_used = jnp.append(True, is_taken)
    ts = jnp.where(is_last, final[0], ts)
    ys = jnp.where(is_last[:, None], final[1:], ys)
    if model.has("observe"):  # Padding is given the start, so that it puts no NaN into a derivative.
        times = jnp.where(is_used, ts, ts[0])
        states = jnp.where(is_used[:, None], ys, ys[0])
        ys = jax.vmap(lambda t, y: model.call("observe", t, y, inputs))(times, states)
    return jnp.where(is_used, ts, jnp.nan), jnp.where(is_used[:, None], ys, jnp.nan)
