"""The forward derivative of a solve: in one direction, in many, or in every input.

Each is found by solving tangent problems (`tangent.py`). A gradient can be had this way too, from the whole Jacobian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.core.types import Parameters
from jaxode.driver.problem import FlatProblem, FlatSolution, Options, Settings, Values
from jaxode.sensitivity import groups
from jaxode.sensitivity.active import ActiveInputs, flat, unflat
from jaxode.sensitivity.columns import combined, keeping_nan, multiply_transposed
from jaxode.sensitivity.directions import Directions
from jaxode.sensitivity.reach import find_reach
from jaxode.sensitivity.tangent import separate_tangents, tangent_problem, tangent_settings
from jaxode.status import is_ok

Primals = tuple[Parameters, Settings]  # The inputs of a solve, at which its derivative is taken.


def require_tangents(problem: FlatProblem) -> None:
    """Refuse a problem that cannot be differentiated forwards."""
    if not problem.has_tangents:
        raise ValueError(
            "f or another function holds a callback or a custom_vjp, so it has no forward derivative. "
            'Use jax.grad with sensitivity="adjoint".'
        )


class _JacobianPart(NamedTuple):
    """The derivatives of the results with respect to some of the active numbers.

    Attributes:
        inputs: For each active number, whether it is among them.
        derivatives: The derivative for each of those numbers, stacked along a first axis.
    """

    inputs: np.ndarray
    derivatives: Values


@dataclass(frozen=True)
class ForwardMode:
    """Differentiates a solve by solving tangent problems.

    Attributes:
        integrate: Solves a problem. It is itself differentiable, which gives higher derivatives.
        active: The inputs that are differentiated, and the problem.
        options: The options of the solve.
    """

    integrate: Callable[[FlatProblem, Options, Parameters, Settings], FlatSolution]
    active: ActiveInputs
    options: Options

    def _solve(self, directions: Directions, p: Parameters, settings: Settings) -> tuple[FlatSolution, Values]:
        """Solve a tangent problem, given its p and settings. Return the result without its tangents, and the tangents.

        If the solve fails, the tangents of the final state become NaN. What was saved before the failure is still
        right, and the rest is NaN already.
        """
        require_tangents(self.active.problem)
        result = self.integrate(tangent_problem(self.active, directions), self.options, p, settings)
        values, columns = separate_tangents(result.values, directions.count)
        columns = columns._replace(final=jnp.where(is_ok(result.status), columns.final, jnp.nan))
        return result._replace(values=values), columns

    def with_jacobian(self, primals: Primals) -> tuple[FlatSolution, Values]:
        """Solve once, for the result and for its Jacobian in every active number, laid out as in `columns.py`."""
        p, settings = primals
        need_tangents = np.full(self.active.size, True) if self.options.dense else find_reach(self.active).dynamics
        directions = Directions.of_inputs(need_tangents)
        are_carried = np.isin(np.arange(len(need_tangents)), directions.carried)
        carried = groups.unit_rows(are_carried, settings.span.dtype)
        return self._solve(directions, p, tangent_settings(self.active, p, settings, carried))

    def in_direction(self, primals: Primals, dp: list[Array]) -> Values:
        """Return the change of the results in one direction."""
        p, settings = primals
        settings = tangent_settings(self.active, p, settings, flat(dp, settings.span.dtype)[None])
        _, columns = self._solve(Directions.given(1), (p, dp), settings)
        return keeping_nan(jax.tree.map(lambda x: x[..., 0, :], columns), p)

    def _solve_group(self, primals: Primals, rows: Array, are_carried: bool) -> tuple[Values, Array]:
        """Solve once for the change of the results in each of some directions.

        Args:
            primals: The inputs of the solve.
            rows: The directions, of shape (directions, active numbers). If all are zero, the solve takes no steps.
            are_carried: Whether the directions need tangents in the state, or only change what is reported.

        Returns:
            The changes, stacked along a first axis; and whether the solve succeeded or had no need to.
        """
        p, settings = primals
        directions = Directions.given(len(rows), are_carried)
        is_nonzero = jnp.any(rows != 0)
        settings = tangent_settings(self.active, p, settings, rows[: len(directions.carried)])
        takes_steps = is_nonzero & (settings.max_steps > 0)
        settings = settings._replace(max_steps=jnp.where(takes_steps, settings.max_steps, 0))
        dp = unflat(rows if len(rows) > 1 else rows[0], self.active.pick(p))
        result, columns = self._solve(directions, (p, dp), settings)
        changes = jax.tree.map(lambda x: jnp.where(is_nonzero, jnp.moveaxis(x, -2, 0), 0), keeping_nan(columns, p))
        return changes, is_ok(result.status) | ~takes_steps

    def in_directions(self, primals: Primals, directions: list[Array]) -> Values:
        """Return the change of the results in each of some directions. Both are stacked along a first axis.

        The change is the sum of two parts: through the inputs that reach the dynamics, and through the other inputs.
        """
        _, settings = primals
        reach = find_reach(self.active).for_groups
        rows = as_rows(directions).astype(settings.span.dtype)
        parts = []
        if reach.dynamics.any():
            solve = partial(self._solve_group, primals, are_carried=True)
            parts.append(groups.in_fewest_groups(solve, rows, reach.dynamics))
        if reach.reports.any() or not parts:
            changes, _ = self._solve_group(primals, jnp.where(reach.reports[None], rows, 0), are_carried=False)
            parts.append(changes)
        return parts[0] if len(parts) == 1 else jax.tree.map(jnp.add, *parts)

    def _jacobian_parts(
        self, primals: Primals, solve_groups: Callable[[groups.GroupSolver, Array], Values]
    ) -> list[_JacobianPart]:
        """List the derivatives in the numbers that reach the dynamics, and in those that reach only the reports.

        The derivatives in any other active numbers are 0.
        """
        _, settings = primals
        reach = find_reach(self.active).for_groups
        dtype = settings.span.dtype
        parts = []
        if reach.dynamics.any():
            solve = partial(self._solve_group, primals, are_carried=True)
            derivatives = solve_groups(solve, groups.unit_rows(reach.dynamics, dtype))
            parts.append(_JacobianPart(inputs=reach.dynamics, derivatives=derivatives))
        if reach.reports.any():
            derivatives, _ = self._solve_group(primals, groups.unit_rows(reach.reports, dtype), are_carried=False)
            parts.append(_JacobianPart(inputs=reach.reports, derivatives=derivatives))
        return parts

    def gradient(self, primals: Primals, cotangents: Values) -> list[Array]:
        """Return the gradient of <cotangents, values> in the active leaves, from the whole Jacobian."""
        p, _ = primals
        gradient = jnp.zeros_like(cotangents.final, shape=self.active.size)
        for part in self._jacobian_parts(primals, groups.in_groups):
            jacobian = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), part.derivatives)
            gradient = gradient.at[part.inputs].set(multiply_transposed(jacobian, cotangents))
        return unflat(gradient, self.active.pick(p))

    def gradients(self, primals: Primals, cotangents: Values) -> list[Array]:
        """Return the gradient for each of some cotangents. Both are stacked along a first axis."""
        p, _ = primals
        weights = as_rows(cotangents)
        gradients = jnp.zeros_like(weights, shape=(len(weights), self.active.size))
        for part in self._jacobian_parts(primals, groups.in_groups_with_retries):
            gradients = gradients.at[:, part.inputs].set(combined(weights, as_rows(part.derivatives).T))
        return unflat(gradients, self.active.pick(p))


def as_rows(stack: Values | list[Array]) -> Array:
    """Flatten a pytree whose leaves share a first axis into a matrix, with a row for each index along that axis."""
    leaves = jax.tree.leaves(stack)
    return jax.vmap(partial(flat, dtype=jnp.result_type(*leaves)))(leaves)
