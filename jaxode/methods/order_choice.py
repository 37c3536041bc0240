"""Choose the next step and order, from error estimates at the degrees below, at and above the current one."""

from collections.abc import Callable
from math import log2

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra import powers
from jaxode.algebra.field import Scalar
from jaxode.methods.base import Method
from jaxode.methods.history import History

_BIASES = np.log2([1.5, 1.35, 1.25])  # On the step at each degree. These took the fewest steps at matched error.
_FULL_GROWTH = log2(Method.max_growth)
_STEADY_DEGREE = 3
_WORTHWHILE = 1.1  # Less growth than this does not pay for disturbing the history.


def _gear(degrees: Array, errors: Array, costs: Array) -> tuple[Array, Array]:
    """Gear's (1971) rule: the longest step wins."""
    growth = -powers.log2(errors) / (degrees + 1) - _BIASES.astype(np.float32)
    return growth, growth


def _butcher(degrees: Array, errors: Array, costs: Array) -> tuple[Array, Array]:
    """Butcher's rule: the least sum of error and cost for each unit of time wins."""
    costs = costs.astype(jnp.float32)
    degrees = jnp.maximum(degrees, 1)
    growth = powers.clip(powers.log2(costs / (2 * degrees * errors)) / (degrees + 1), -10, _FULL_GROWTH)
    merits = growth + powers.log2(degrees / ((degrees + 1) * costs))
    # Where the step can already grow in full, a higher order would be fitted to rounding noise.
    merits = jnp.where(jnp.stack([True, True, growth[1] < _FULL_GROWTH]), merits, -jnp.inf)
    return jnp.minimum(growth, -powers.log2(errors) / (degrees + 1) - 0.15), merits


# Each returns, for every candidate, the base-2 logarithm of its step ratio and its merit.
RULES: dict[str, Callable[[Array, Array, Array], tuple[Array, Array]]] = {"gear": _gear, "butcher": _butcher}


def review(
    rule: str, history: History, errors: Array, costs: Array, converged: Array, passed: Array, climbing: bool
) -> tuple[History, Scalar]:
    """Return the history for the next attempt, and the step ratio.

    Args:
        rule: A key of `RULES`.
        history: The history after this attempt.
        errors: The error that each of the three degrees would have made.
        costs: The derivatives that each needs, or 0 if there is no such formula.
        converged: Whether the equations were solved.
        passed: Whether the step is accepted.
        climbing: Whether the order is to rise as far as it can, and fall only after a rejection.
    """
    degrees = (history.degree + jnp.arange(-1, 2, dtype=jnp.int32)).astype(jnp.float32)
    growth, merits = RULES[rule](degrees, errors, costs)
    allowed = (costs > 0) & jnp.stack([~(climbing & passed), True, passed])
    lower, same, higher = jnp.where(allowed, merits, -jnp.inf)
    due = history.wait <= 0
    setbacks = jnp.where(passed & due, 0, history.setbacks + ~passed)
    # At high order, cutting the step again and again is itself unstable, and only a lower order ends that.
    unsteady = ~passed & (setbacks > 2) & (history.degree > _STEADY_DEGREE)
    climb = allowed[2] & (climbing | (higher > lower) & (higher > same))
    descend = ~climb & ((lower > same) | unsteady)
    ratio = powers.exp2(jnp.where(climb, growth[2], jnp.where(descend, growth[0], growth[1])))
    changes = converged & (~passed | due & ((ratio >= _WORTHWHILE) | climb & climbing))
    degree = history.degree + jnp.where(changes, climb.astype(jnp.int32) - descend, 0)
    ratio = powers.clip(jnp.where(changes, ratio, 1), 0.1, jnp.where(passed, jnp.float32(Method.max_growth), 0.9))
    # A straight line that is all but exact gives no reason to creep up from the cautious first step.
    ratio = jnp.where(changes & (degree == 1) & (history.degree == 1) & (errors[1] < 1e-7), 1e3, ratio)
    # Hold until the values that the formula reaches back to are real ones, rather than interpolated.
    hold = degree + 2 - jnp.where(climb, costs[2], jnp.where(descend, costs[0], costs[1])).astype(jnp.int32)
    wait = jnp.where(changes | ~passed, hold, jnp.where(due, 1, history.wait))
    return history._replace(degree=degree, wait=wait, setbacks=setbacks), ratio.astype(history.h.dtype)
