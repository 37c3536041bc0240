"""The forward derivative of a solve: in one direction, in many, or by every input."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.core.types import Parameters
from jaxode.driver.problem import FlatProblem, FlatSolution, Options, Settings, Values
from jaxode.sensitivity import groups
from jaxode.sensitivity.active import Active, flat, unflat
from jaxode.sensitivity.columns import combined, keeping_nan, multiply_transposed
from jaxode.sensitivity.reach import find_reach
from jaxode.sensitivity.tangent import Directions, separate, tangent_problem, tangent_settings
from jaxode.status import is_ok

Fixed = tuple[Parameters, Settings]  # What a derivative is taken at.


def require_tangents(problem: FlatProblem) -> None:
    """Refuse a problem that cannot be differentiated forwards."""
    if not problem.has_tangents:
        raise ValueError(
            "f or another function holds a callback or a custom_vjp, so it has no forward derivative. "
            'Use jax.grad with sensitivity="adjoint".'
        )


@dataclass(frozen=True)
class Forward:
    """Solves tangent problems with `integrate`, which is itself differentiable."""

    integrate: Callable[[FlatProblem, Options, Parameters, Settings], FlatSolution]
    active: Active
    options: Options

    def _solve(self, directions: Directions, p: Parameters, settings: Settings) -> tuple[FlatSolution, Values]:
        """Return the result without its tangents, and their columns.

        What was saved before a derivative failed is still right, and the rest is NaN already.
        """
        require_tangents(self.active.problem)
        result = self.integrate(tangent_problem(self.active, directions), self.options, p, settings)
        values, columns = separate(result.values, directions.count)
        columns = columns._replace(final=jnp.where(is_ok(result.status), columns.final, jnp.nan))
        return result._replace(values=values), columns

    def with_jacobian(self, fixed: Fixed) -> tuple[FlatSolution, Values]:
        """Solve once for the result and for its columns by every active number."""
        p, settings = fixed
        reaches = np.full(self.active.size, True) if self.options.dense else find_reach(self.active).dynamics
        directions = Directions.of_inputs(reaches)
        carried = groups.units(np.isin(np.arange(len(reaches)), directions.carried), settings.span.dtype)
        return self._solve(directions, p, tangent_settings(self.active, p, settings, carried))

    def in_direction(self, fixed: Fixed, dp: list[Array]) -> Values:
        """Return the change of the results in one direction."""
        p, settings = fixed
        settings = tangent_settings(self.active, p, settings, flat(dp, settings.span.dtype)[None])
        columns = self._solve(Directions.given(1), (p, dp), settings)[1]
        return keeping_nan(jax.tree.map(lambda x: x[..., 0, :], columns), p)

    def _in_rows(self, fixed: Fixed, are_carried: bool, rows: Array) -> tuple[Values, Array]:
        """Solve once for the change in each of some directions, and tell whether that succeeded."""
        (p, settings) = fixed
        directions = Directions.given(len(rows), are_carried)
        is_needed = jnp.any(rows != 0)
        settings = tangent_settings(self.active, p, settings, rows[: len(directions.carried)])
        is_wanted = is_needed & (settings.max_steps > 0)
        settings = settings._replace(max_steps=jnp.where(is_wanted, settings.max_steps, 0))
        dp = unflat(rows if len(rows) > 1 else rows[0], self.active.pick(p))
        result, columns = self._solve(directions, (p, dp), settings)
        changes = jax.tree.map(lambda x: jnp.where(is_needed, jnp.moveaxis(x, -2, 0), 0), keeping_nan(columns, p))
        return changes, is_ok(result.status) | ~is_wanted

    def in_directions(self, fixed: Fixed, stacks: list[Array]) -> Values:
        """Return the change of the results in each of a stack of directions."""
        reach = find_reach(self.active).for_groups
        rows = as_rows(stacks).astype(fixed[1].span.dtype)
        parts = []
        if reach.dynamics.any():
            parts.append(groups.in_fewest_groups(partial(self._in_rows, fixed, True), rows, reach.dynamics))
        if reach.reports.any() or not parts:
            parts.append(self._in_rows(fixed, False, jnp.where(reach.reports[None], rows, 0))[0])
        return parts[0] if len(parts) == 1 else jax.tree.map(jnp.add, *parts)

    def _by_inputs(
        self, fixed: Fixed, solve_groups: Callable[[groups.Solver, Array], Values]
    ) -> list[tuple[np.ndarray, Values]]:
        """List flags for some of the active numbers, each with the stack of derivatives by those. The others' are 0."""
        reach = find_reach(self.active).for_groups
        dtype = fixed[1].span.dtype
        parts = []
        if reach.dynamics.any():
            solve = partial(self._in_rows, fixed, True)
            parts.append((reach.dynamics, solve_groups(solve, groups.units(reach.dynamics, dtype))))
        if reach.reports.any():
            parts.append((reach.reports, self._in_rows(fixed, False, groups.units(reach.reports, dtype))[0]))
        return parts

    def gradient(self, fixed: Fixed, cotangents: Values) -> list[Array]:
        """Return that of <cotangents, values>, from the derivative by every active number."""
        gradient = jnp.zeros_like(cotangents.final, shape=self.active.size)
        for flags, stack in self._by_inputs(fixed, groups.in_groups):
            jacobian = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), stack)
            gradient = gradient.at[flags].set(multiply_transposed(jacobian, cotangents))
        return unflat(gradient, self.active.pick(fixed[0]))

    def gradients(self, fixed: Fixed, cotangents: Values) -> list[Array]:
        """Return that for each of a stack of cotangents."""
        weights = as_rows(cotangents)
        gradients = jnp.zeros_like(weights, shape=(len(weights), self.active.size))
        for flags, stack in self._by_inputs(fixed, groups.each_for_itself):
            gradients = gradients.at[:, flags].set(combined(weights, as_rows(stack).T))
        return unflat(gradients, self.active.pick(fixed[0]))


def as_rows(stack: Values | list[Array]) -> Array:
    """Join the leaves of each item in a stack into one row."""
    leaves = jax.tree.leaves(stack)
    return jax.vmap(partial(flat, dtype=jnp.result_type(*leaves)))(leaves)
