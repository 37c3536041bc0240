"""Differentiate in many directions, a few to a solve.

The tangents of a group share each step's slopes and factors. The groups are members of one batch, so they fill the
lanes even for a single solve. A group whose directions are all zero is allowed no steps, and costs nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.driver.problem import Values
from jaxode.sensitivity.columns import combined

MOST_IN_A_GROUP = 4  # More would share little more, but outgrow the first-level cache and need more steps.
# Takes some directions as rows. Returns the change of the results in each, as rows too; and whether it succeeded.
Solver = Callable[[Array], tuple[Values, Array]]


def count_groups(directions: int) -> int:
    """Return how many solves so many directions take."""
    return -(-directions // MOST_IN_A_GROUP)


def _grouped(directions: Array) -> Array:
    """Give rows an axis for the groups, and fill the last with zeros."""
    groups = count_groups(len(directions))
    padding = -len(directions) % groups
    return jnp.pad(directions, ((0, padding), (0, 0))).reshape(groups, -1, directions.shape[1])


def _joined(changes: Values, count: int) -> Values:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:count], changes)


def _where(flags: Array, chosen: Array, otherwise: Array | int) -> Array:
    return jnp.where(flags.reshape(flags.shape + (1,) * (chosen.ndim - flags.ndim)), chosen, otherwise)


def in_groups(solve: Solver, directions: Array) -> Values:
    """Return the change in each direction. One that fails spoils its group."""
    return _joined(jax.vmap(solve)(_grouped(directions))[0], len(directions))


class _Round(NamedTuple):
    """The state of one loop for all the attempts, so that XLA compiles the solve once.

    Attributes:
        place: That in its group of the direction to try alone; or -1 to try them all.
        is_solved: Whether each group succeeded as a whole.
    """

    place: Array
    changes: Values
    is_solved: Array


def each_for_itself(solve: Solver, directions: Array) -> Values:
    """Like `in_groups`; but where a group fails, its directions are tried again, one at a time."""
    groups = _grouped(directions)

    def attempt(state: _Round) -> _Round:
        is_due = (state.place < 0) | ~state.is_solved[:, None] & (jnp.arange(groups.shape[1]) == state.place)[None]
        changes, is_solved = jax.vmap(solve)(_where(is_due, groups, 0))
        changes = jax.tree.map(partial(_where, is_due), changes, state.changes)
        return _Round(
            place=state.place + 1, changes=changes, is_solved=jnp.where(state.place < 0, is_solved, state.is_solved)
        )

    def goes_on(state: _Round) -> Array:
        return (state.place < groups.shape[1]) & ~jnp.all(state.is_solved)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(solve), groups))
    return _joined(lax.while_loop(goes_on, attempt, _Round(jnp.int32(-1), *blank)).changes, len(directions))


def in_fewest_groups(solve: Solver, directions: Array, reaches: np.ndarray) -> Values:
    """Return the change that is due to the inputs which `reaches` flags, with no more tangents than need be.

    The directions that use none of those inputs are put last. If the others outnumber the inputs, it takes those.
    """
    directions = jnp.where(reaches[None], directions, 0)
    inputs = int(reaches.sum())
    is_zero = jnp.all(directions == 0, axis=1)
    order = jnp.argsort(is_zero, stable=True)
    places = jnp.argsort(order)
    if len(directions) <= inputs:
        return jax.tree.map(lambda x: x[places], each_for_itself(solve, directions[order]))
    are_few = jnp.sum(~is_zero) <= inputs
    basis = jnp.where(are_few, directions[order[:inputs]], units(reaches, directions.dtype))
    weights = jnp.where(are_few, places[:, None] == np.arange(inputs)[None], directions[:, reaches])
    return jax.tree.map(partial(combined, weights), each_for_itself(solve, basis))


def units(flags: np.ndarray, dtype: np.dtype) -> Array:
    """Return a row of the identity for each flag that is set."""
    return (jnp.asarray(np.flatnonzero(flags))[:, None] == jnp.arange(len(flags))[None]).astype(dtype)
