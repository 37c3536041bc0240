"""Size the buffer for dense output, which must hold the steps that the switches in f add to `max_steps`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxode.core.layout import is_traced
from jaxode.driver.problem import FlatProblem
from jaxode.frontend.model import TracedModel
from jaxode.frontend.request import Request
from jaxode.methods.base import Method

# Steps between two knots of a table. A method that starts again from order 1 takes some steps to climb.
_STEPS_PER_KNOT = 4
_STEPS_PER_KNOT_AT_VARYING_ORDER = 16
_MANY_KNOTS = 2**14  # Beyond so many, it pays to count those that will really be stopped at.
_MOST_KNOTS = 2**18  # This bounds the memory that is taken without the user's asking.


def dense_rows(model: TracedModel, problem: FlatProblem, method: Method, request: Request) -> int:
    """Return how many steps the buffer must hold: max_steps, and more if the forcing has switches or tables."""
    max_steps = int(request.limits.max_steps)
    forcing = problem.found.forcing
    if forcing is None:
        return max_steps
    counts = forcing.knot_counts()
    if sum(counts.values()) > _MANY_KNOTS:
        with jax.ensure_compile_time_eval():
            t = jnp.zeros((), model.state.dtype)
            y = jnp.zeros(model.size, model.state.dtype)
            marks = forcing.marks([*map(jnp.asarray, request.closures["f"]), t, y, *map(jnp.asarray, request.args)])
        for operation, marks_of_table in zip(forcing.lookups, marks, strict=True):
            if not is_traced(marks_of_table):  # Rounded up to a power of 2, so that other data seldom compile again.
                counts[operation] = 1 << int(np.count_nonzero(marks_of_table.knots)).bit_length()
    per_knot = _STEPS_PER_KNOT if method.controller is not None else _STEPS_PER_KNOT_AT_VARYING_ORDER
    return max_steps + max(max_steps, per_knot * min(sum(counts.values()), _MOST_KNOTS))
