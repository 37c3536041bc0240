"""Differentiate in many directions, a few to a solve.

The tangents of a group share each step's slopes and factors. The groups are members of one batch, so they fill the
lanes even for a single solve. A group whose directions are all zero is allowed no steps, and costs nothing.

Directions are the rows of a matrix of shape (directions, active numbers). The changes of the results are a `Values`
whose leaves have a first axis for the directions.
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
# Takes the directions of one group. Returns the change of the results in each, and whether the solve succeeded.
GroupSolver = Callable[[Array], tuple[Values, Array]]


def count_groups(directions: int) -> int:
    """Return how many solves so many directions take."""
    return -(-directions // MOST_IN_A_GROUP)


def _grouped(directions: Array) -> Array:
    """Reshape directions to (groups, directions in a group, active numbers), and fill up with rows of zeros."""
    groups = count_groups(len(directions))
    padding = -len(directions) % groups
    return jnp.pad(directions, ((0, padding), (0, 0))).reshape(groups, -1, directions.shape[1])


def _ungrouped(changes: Values, count: int) -> Values:
    """Merge the axis for the groups with the axis within a group, and keep the first `count` directions."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:count], changes)


def _where_leading(flags: Array, chosen: Array, otherwise: Array | int) -> Array:
    """Like `jnp.where`, but the flags go with the first axes of the arrays rather than with the last."""
    return jnp.where(flags.reshape(flags.shape + (1,) * (chosen.ndim - flags.ndim)), chosen, otherwise)


def in_groups(solve: GroupSolver, directions: Array) -> Values:
    """Return the change of the results in each direction. A direction that fails spoils its whole group."""
    changes, _ = jax.vmap(solve)(_grouped(directions))
    return _ungrouped(changes, len(directions))


class _Retries(NamedTuple):
    """The state of the one loop that makes the first attempt and the retries, so that XLA compiles the solve once.

    Attributes:
        position: The index, within each failed group, of the direction to try alone; or -1 to try whole groups.
        changes: The results so far, with first axes (groups, directions in a group).
        is_solved: Whether each group succeeded as a whole.
    """

    position: Array
    changes: Values
    is_solved: Array


def in_groups_with_retries(solve: GroupSolver, directions: Array) -> Values:
    """Like `in_groups`; but where a group fails, its directions are tried again, one at a time."""
    groups = _grouped(directions)
    group_size = groups.shape[1]

    def attempt(state: _Retries) -> _Retries:
        """Solve for the directions that are due, with zeros in place of the others."""
        is_first_attempt = state.position < 0
        is_retried = ~state.is_solved[:, None] & (jnp.arange(group_size) == state.position)[None]
        is_due = is_first_attempt | is_retried
        changes, is_solved = jax.vmap(solve)(_where_leading(is_due, groups, 0))
        changes = jax.tree.map(partial(_where_leading, is_due), changes, state.changes)
        return _Retries(
            position=state.position + 1,
            changes=changes,
            is_solved=jnp.where(is_first_attempt, is_solved, state.is_solved),
        )

    def goes_on(state: _Retries) -> Array:
        return (state.position < group_size) & ~jnp.all(state.is_solved)

    no_changes, none_solved = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(solve), groups))
    first = _Retries(position=jnp.int32(-1), changes=no_changes, is_solved=none_solved)
    return _ungrouped(lax.while_loop(goes_on, attempt, first).changes, len(directions))


def in_fewest_groups(solve: GroupSolver, directions: Array, are_used: np.ndarray) -> Values:
    """Return the change in each direction through the inputs that `are_used` flags, with as few tangents as will do.

    The directions that are zero in all those inputs are sorted last, so that they fill groups which take no steps. If
    the other directions outnumber the inputs, it solves for a unit direction in each input, and combines the results.
    """
    directions = jnp.where(are_used[None], directions, 0)
    input_count = int(are_used.sum())
    is_zero = jnp.all(directions == 0, axis=1)
    order = jnp.argsort(is_zero, stable=True)
    ranks = jnp.argsort(order)  # Where each direction comes in that order.
    if len(directions) <= input_count:
        return jax.tree.map(lambda x: x[ranks], in_groups_with_retries(solve, directions[order]))
    # How many are not zero is known only at run time. Either way, directions = weights @ basis.
    are_few = jnp.sum(~is_zero) <= input_count
    basis = jnp.where(are_few, directions[order[:input_count]], unit_rows(are_used, directions.dtype))
    weights = jnp.where(are_few, ranks[:, None] == np.arange(input_count)[None], directions[:, are_used])
    return jax.tree.map(partial(combined, weights), in_groups_with_retries(solve, basis))


def unit_rows(flags: np.ndarray, dtype: np.dtype) -> Array:
    """Return a row of the identity matrix for each flag that is set."""
    return (jnp.asarray(np.flatnonzero(flags))[:, None] == jnp.arange(len(flags))[None]).astype(dtype)
