"""What the driver does for the tangents in a state: it adapts their tolerances, and lets each fail alone."""

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Vector, larger
from jaxode.core.types import present
from jaxode.driver.problem import Problem, Settings
from jaxode.driver.state import State

_ATOL_OVER_RTOL = 1e-3  # As in the default tolerances, for a tangent whose largest entry counts as 1.


def loosened(problem: Problem, settings: Settings, atol: Vector, y: Vector) -> Vector:
    """Return the absolute tolerances, raised in proportion to the largest that each tangent has been.

    A small input may be small by its units, as a capacitance is, or may just be passing through zero. So its tangent
    starts with the tolerance for an input of size 1, and earns that for the input's own size by turning out large.
    """
    tightest, size = settings.atol.reshape(-1, problem.structure.size), problem.structure.size
    largest = jnp.max(jnp.abs(y).reshape(-1, size) / tightest, axis=1, keepdims=True)
    earned = (_ATOL_OVER_RTOL * jnp.min(settings.rtol) * largest * tightest).ravel()
    loosest = present(settings.loosest_atol)
    return larger(atol, jnp.where(earned < loosest, earned, jnp.where(jnp.isinf(loosest), atol, loosest)))


def set_aside(problem: Problem, state: State) -> State:
    """Note the tangents that a jump has made NaN, and let zeros stand in for them so that the others can go on."""
    blocks = state.y.reshape(-1, problem.structure.size)
    is_lost = jnp.any(jnp.isnan(blocks), axis=1).at[0].set(False)
    return state._replace(y=jnp.where(is_lost[:, None], 0, blocks).ravel(), is_lost=present(state.is_lost) | is_lost)


def shown(state: State, values: Array) -> Array:
    """Put NaN back in the tangents that were set aside, along the last axis of some values."""
    if state.is_lost is None:
        return values
    size = values.shape[-1] // len(state.is_lost)
    return jnp.where(jnp.repeat(state.is_lost, size), jnp.nan, values)
