"""Choose the next step and order, from error estimates at the degrees below, at and above the current one.

Every array here has those three candidates as its entries. At degree q the error varies as h**(q + 1), so the step
ratio that would just meet the tolerance is error**(-1 / (q + 1)). Ratios are handled as rough base-2 logarithms.
"""

from collections.abc import Callable
from math import log2

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra import powers
from jaxode.algebra.field import Scalar
from jaxode.methods.base import Method
from jaxode.methods.history import History

# Gear's rule divides each candidate's step by these. They took the fewest steps at matched error.
_LOG_BIASES = np.log2([1.5, 1.35, 1.25])
_LOG_FULL_GROWTH = log2(Method.max_growth)
_LOG_LEAST_GROWTH = -10  # Butcher's rule ranks all ratios below about a thousandth alike.
_LOG_SAFETY = 0.15  # Butcher's step is at most 0.9 of the one that would just meet the tolerance.

# At high order, cutting the step again and again is itself unstable, and only a lower order ends that. So above this
# degree, more than so many setbacks lower the order.
_STEADY_DEGREE = 3
_MOST_SETBACKS = 2

_WORTHWHILE_RATIO = 1.1  # Less growth than this does not pay for disturbing the history.
_LEAST_RATIO = 0.1  # One bad estimate must not cut the step too far.
_MOST_RATIO_IF_REJECTED = 0.9  # A retry must be shorter.
# A straight line that is all but exact gives no reason to creep up from the cautious first step. At degree 1, this
# ratio multiplies the error by 1e6, so a step with an error this small should still pass.
_NEGLIGIBLE_ERROR = 1e-7
_RATIO_IF_NEGLIGIBLE = 1e3


def _gear(degrees: Array, errors: Array, costs: Array) -> tuple[Array, Array]:
    """Gear's (1971) rule: the longest step wins."""
    growth = -powers.log2(errors) / (degrees + 1) - _LOG_BIASES.astype(np.float32)
    return growth, growth


def _butcher(degrees: Array, errors: Array, costs: Array) -> tuple[Array, Array]:
    """Butcher's rule, as Purba (1996) gives it: the least sum of error and cost for each unit of time wins.

    At degree q, with error e and cost w, the ratio r = (w / (2 q e))**(1 / (q + 1)) minimises
    (e r**(q + 1) + w / 2) / r. The candidate with the largest q r / ((q + 1) w) has the least such minimum.
    """
    costs = costs.astype(jnp.float32)
    degrees = jnp.maximum(degrees, 1)
    growth = powers.log2(costs / (2 * degrees * errors)) / (degrees + 1)
    growth = powers.clip(growth, _LOG_LEAST_GROWTH, _LOG_FULL_GROWTH)
    merits = growth + powers.log2(degrees / ((degrees + 1) * costs))
    # Where the step can already grow in full, a higher order would be fitted to rounding noise.
    is_candidate = jnp.stack([True, True, growth[1] < _LOG_FULL_GROWTH])
    merits = jnp.where(is_candidate, merits, -jnp.inf)
    safe_growth = -powers.log2(errors) / (degrees + 1) - _LOG_SAFETY
    return jnp.minimum(growth, safe_growth), merits


# A rule takes the candidates' degrees, errors and costs. It returns the base-2 logarithms of their step ratios, and
# their merits, of which the highest wins.
RULES: dict[str, Callable[[Array, Array, Array], tuple[Array, Array]]] = {"gear": _gear, "butcher": _butcher}


def choose_step_and_order(
    rule: str, history: History, errors: Array, costs: Array, converged: Array, passed: Array, climbing: bool
) -> tuple[History, Scalar]:
    """Return the history for the next attempt, and the next h over this one.

    Step and order change after a failed error test, or once `history.wait` has run out and a change is worthwhile.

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
    exists = costs > 0
    may_descend = ~(climbing & passed)
    allowed = exists & jnp.stack([may_descend, True, passed])
    lower, same, higher = jnp.where(allowed, merits, -jnp.inf)

    # Pick the best candidate.
    is_due = history.wait <= 0
    setbacks = jnp.where(passed & is_due, 0, history.setbacks + ~passed)
    is_unsteady = ~passed & (setbacks > _MOST_SETBACKS) & (history.degree > _STEADY_DEGREE)
    climb = allowed[2] & (climbing | ((higher > lower) & (higher > same)))
    descend = ~climb & ((lower > same) | is_unsteady)

    def of_best(candidates: Array) -> Array:
        return jnp.where(climb, candidates[2], jnp.where(descend, candidates[0], candidates[1]))

    # Decide whether to take it up, and limit the ratio.
    ratio = powers.exp2(of_best(growth))
    failed = ~passed
    is_worthwhile = (ratio >= _WORTHWHILE_RATIO) | (climb & climbing)
    changes = converged & (failed | (is_due & is_worthwhile))
    degree = history.degree + jnp.where(changes, climb.astype(jnp.int32) - descend, 0)
    ratio = jnp.where(changes, ratio, 1)
    most_ratio = jnp.where(passed, jnp.float32(Method.max_growth), _MOST_RATIO_IF_REJECTED)
    ratio = powers.clip(ratio, _LEAST_RATIO, most_ratio)
    is_straight = changes & (degree == 1) & (history.degree == 1) & (errors[1] < _NEGLIGIBLE_ERROR)
    ratio = jnp.where(is_straight, _RATIO_IF_NEGLIGIBLE, ratio)

    # Hold until the values that the formula reaches back to are real ones, rather than interpolated.
    hold = degree + 2 - of_best(costs).astype(jnp.int32)
    wait = jnp.where(changes | ~passed, hold, jnp.where(is_due, 1, history.wait))
    return history._replace(degree=degree, wait=wait, setbacks=setbacks), ratio.astype(history.h.dtype)
