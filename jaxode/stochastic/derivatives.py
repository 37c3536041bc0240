"""Run a stochastic equation on a back end, and tell JAX how to differentiate it path by path.

The noise is held fixed, so a derivative is that of the steps themselves. `jvp` follows the same path with a tangent
beside the state. `grad` takes a tangent for each input if those are few, and otherwise the adjoint (`adjoint.py`).
"""

from dataclasses import replace
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.backends.dispatch import run
from jaxode.backends.task import Task
from jaxode.core.program import Shapes, shapes_key
from jaxode.core.types import Parameters
from jaxode.driver.problem import FlatSolution, Options, Settings, Values
from jaxode.jaxprs.private import allows_own_derivative
from jaxode.sensitivity.active import Leaves, flat, perturbed, unflat
from jaxode.sensitivity.columns import weighted
from jaxode.sensitivity.forward import Primals
from jaxode.sensitivity.linear import LinearOperator, linear_map
from jaxode.sensitivity.rule import with_changes, without_changes
from jaxode.status import is_ok
from jaxode.stochastic.adjoint import build_adjoint
from jaxode.stochastic.bias import check_unbiased
from jaxode.stochastic.driver import build_program
from jaxode.stochastic.dynamics import PathDynamics, StochasticProblem, TangentDynamics

_FEW_INPUTS = 4  # The adjoint costs about as much as a tangent for each of so many inputs.


def _recipe(dynamics: PathDynamics) -> object:
    """Return all that some dynamics were made from, by which another process can know them; or None."""
    if isinstance(dynamics, TangentDynamics):
        inner = _recipe(dynamics.inner)
        return inner and (inner, dynamics.active.positions)
    path = dynamics.path
    return path.problem.recipe and (path.problem.recipe, path.method, path.is_differentiated)


@lru_cache(maxsize=256)
def _path_task(dynamics: PathDynamics, backend: str, shapes: Shapes) -> Task:
    """Return the task that follows a path, given the `shapes_key` of (p, settings)."""
    recipe = _recipe(dynamics)
    structure, leaves = shapes
    return Task(
        build=partial(build_program, dynamics),
        inputs=structure.unflatten(leaves),
        backend=backend,
        title="forward derivative" if dynamics.order else "solve",
        recipe=recipe and ("path", recipe),
        effects=dynamics.path.problem.effects,
    )


@lru_cache(maxsize=256)
def _adjoint_task(dynamics: PathDynamics, active: Leaves, backend: str, shapes: Shapes) -> Task:
    """Return the task for the gradient of a path, given the `shapes_key` of (p, settings, weights)."""
    recipe = _recipe(dynamics)
    structure, leaves = shapes
    return Task(
        build=partial(build_adjoint, dynamics, active),
        inputs=structure.unflatten(leaves),
        backend=backend,
        title="gradient",
        recipe=recipe and ("adjoint of a path", recipe, active.positions),
        effects=dynamics.path.problem.effects,
    )


def _run(dynamics: PathDynamics, options: Options, p: Parameters, settings: Settings) -> FlatSolution:
    """Follow one path, with no derivative rule."""
    inputs = p, settings
    return run(_path_task(dynamics, options.backend, shapes_key(inputs)), inputs)


def integrate(dynamics: PathDynamics, options: Options, p: Parameters, settings: Settings) -> FlatSolution:
    """Follow one path, differentiably in p. One with an effect that a `custom_jvp` forbids has no derivative."""
    function = _integrate if all(map(allows_own_derivative, dynamics.path.problem.effects)) else _run
    return function(dynamics, options, p, settings)


_integrate = jax.custom_jvp(_run, nondiff_argnums=(0, 1))


@partial(_integrate.defjvp, symbolic_zeros=True)
def _integrate_jvp(
    dynamics: PathDynamics, options: Options, primals: Primals, tangents: Primals
) -> tuple[FlatSolution, FlatSolution]:
    """Return a path's results, and their change along the tangent of p as a linear map that JAX can transpose."""
    p, settings = primals
    tangent_of_p, _ = tangents
    positions, dp = perturbed(tangent_of_p)
    active = Leaves(positions=positions)
    input_count = sum(leaf.size for leaf in dp)
    result = integrate(dynamics, options, p, settings)
    if not input_count:
        return without_changes(result)
    check_unbiased(dynamics, active, p)
    if isinstance(dynamics, StochasticProblem):
        dynamics = replace(dynamics, is_differentiated=True)
    pieces = jnp.where(is_ok(result.status), result.work.steps, 0)  # A member that failed has no derivative.
    primals = p, settings._replace(max_steps=pieces, earlier_steps=pieces)

    prefers_tangents = input_count <= _FEW_INPUTS if options.sensitivity == "auto" else options.sensitivity == "forward"
    takes_tangents = prefers_tangents and dynamics.path.problem.has_tangents
    gradient = _gradient_by_tangents if takes_tangents else _gradient_by_adjoint
    forward = LinearOperator(apply=partial(_tangent, dynamics, active, options))
    backward = LinearOperator(apply=partial(gradient, dynamics, active, options))
    return with_changes(result, linear_map(forward, backward, primals, dp, like=result.values))


def _tangent(dynamics: PathDynamics, active: Leaves, options: Options, primals: Primals, dp: list[Array]) -> Values:
    """Return the change of the results in the direction dp."""
    p, settings = primals
    pairs = integrate(TangentDynamics(inner=dynamics, active=active), options, (p, dp), settings).values
    # Each result is a pair of a value and its tangent.
    return pairs._replace(final=pairs.final[1], saved=None if pairs.saved is None else pairs.saved[1])


def _gradient_by_tangents(
    dynamics: PathDynamics, active: Leaves, options: Options, primals: Primals, weights: Values
) -> list[Array]:
    """Return the gradient of <weights, values>, from a tangent for each active number."""
    p, settings = primals
    inputs = active.pick(p)
    dtype = settings.span.dtype

    def directional_derivative(direction: Array) -> Array:
        changes = _tangent(dynamics, active, options, primals, unflat(direction, inputs))
        return jnp.sum(weighted(flat(jax.tree.leaves(changes), dtype), flat(jax.tree.leaves(weights), dtype)))

    unit_directions = jnp.eye(sum(leaf.size for leaf in inputs), dtype=dtype)
    return unflat(jax.vmap(directional_derivative)(unit_directions), inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _gradient_by_adjoint(
    dynamics: PathDynamics, active: Leaves, options: Options, primals: Primals, weights: Values
) -> list[Array]:
    """Return the gradient of <weights, values>, by transposing the pieces of the path."""
    p, settings = primals
    inputs = p, settings, weights
    return run(_adjoint_task(dynamics, active, options.backend, shapes_key(inputs)), inputs)


@partial(_gradient_by_adjoint.defjvp, symbolic_zeros=True)
def _gradient_jvp(
    dynamics: PathDynamics,
    active: Leaves,
    options: Options,
    arguments: tuple[Primals, Values],
    tangents: tuple[Primals, Values],
) -> tuple[list[Array], list[Array]]:
    """Return a gradient and its change. A second derivative goes forwards: it differentiates the tangents' gradient."""
    positions, changes = perturbed(tangents)

    def gradient(_: None, arguments: tuple[Primals, Values]) -> list[Array]:
        primals, weights = arguments
        return _gradient_by_tangents(dynamics, active, options, primals, weights)

    return Leaves(positions=positions).value_and_jvp(gradient, x=None, p=arguments, dx=None, dp=changes)
