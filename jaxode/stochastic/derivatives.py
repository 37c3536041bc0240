"""Run a stochastic equation on a back end, and tell JAX how to differentiate it path by path."""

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
from jaxode.sensitivity.linear import LinearOperator, linear_map
from jaxode.sensitivity.rule import with_changes, without_changes
from jaxode.status import is_ok
from jaxode.stochastic.adjoint import build_adjoint
from jaxode.stochastic.bias import check_unbiased
from jaxode.stochastic.driver import build_program
from jaxode.stochastic.dynamics import Path, PathDynamics, Tangent

Fixed = tuple[Parameters, Settings]
_FEW_INPUTS = 4  # The adjoint costs about as much as a tangent for each of so many.


def _recipe(dynamics: PathDynamics) -> object:
    """Return all that some dynamics were made from, by which another process can know them; or None."""
    if isinstance(dynamics, Tangent):
        inner = _recipe(dynamics.inner)
        return inner and (inner, dynamics.active.positions)
    path = dynamics.path
    return path.problem.recipe and (path.problem.recipe, path.method, path.is_differentiated)


@lru_cache(maxsize=256)
def _path_task(dynamics: PathDynamics, backend: str, shapes: Shapes) -> Task:
    recipe = _recipe(dynamics)
    title = "forward derivative" if dynamics.order else "solve"
    build = partial(build_program, dynamics)
    inputs = shapes[0].unflatten(shapes[1])
    return Task(build, inputs, backend, title, recipe and ("path", recipe), dynamics.path.problem.effects)


@lru_cache(maxsize=256)
def _adjoint_task(dynamics: PathDynamics, active: Leaves, backend: str, shapes: Shapes) -> Task:
    recipe = _recipe(dynamics) and ("adjoint of a path", _recipe(dynamics), active.positions)
    build = partial(build_adjoint, dynamics, active)
    inputs = shapes[0].unflatten(shapes[1])
    return Task(build, inputs, backend, "gradient", recipe, dynamics.path.problem.effects)


def _run(dynamics: PathDynamics, options: Options, p: Parameters, settings: Settings) -> FlatSolution:
    return run(_path_task(dynamics, options.backend, shapes_key((p, settings))), (p, settings))


def integrate(dynamics: PathDynamics, options: Options, p: Parameters, settings: Settings) -> FlatSolution:
    """Follow one path, differentiably in p."""
    function = _integrate if all(map(allows_own_derivative, dynamics.path.problem.effects)) else _run
    return function(dynamics, options, p, settings)


_integrate = jax.custom_jvp(_run, nondiff_argnums=(0, 1))


@partial(_integrate.defjvp, symbolic_zeros=True)
def _integrate_jvp(
    dynamics: PathDynamics, options: Options, primals: Fixed, tangents: Fixed
) -> tuple[FlatSolution, FlatSolution]:
    (p, settings) = primals
    (positions, dp) = perturbed(tangents[0])
    active = Leaves(positions)
    result = integrate(dynamics, options, p, settings)
    if not sum(x.size for x in dp):
        return without_changes(result)
    check_unbiased(dynamics, active, p)
    if isinstance(dynamics, Path):
        dynamics = replace(dynamics, is_differentiated=True)
    pieces = jnp.where(is_ok(result.status), result.work.steps, 0)  # A member that failed has no derivative.
    fixed = p, settings._replace(max_steps=pieces, earlier_steps=pieces)
    is_forward = (
        sum(x.size for x in dp) <= _FEW_INPUTS if options.sensitivity == "auto" else options.sensitivity == "forward"
    )
    is_forward = is_forward and dynamics.path.problem.has_tangents
    backward = partial(_gradient_by_tangents if is_forward else _gradient_by_adjoint, dynamics, active, options)
    forward = partial(_tangent, dynamics, active, options)
    return with_changes(result, linear_map(LinearOperator(forward), LinearOperator(backward), fixed, dp, result.values))


def _tangent(dynamics: PathDynamics, active: Leaves, options: Options, fixed: Fixed, dp: list[Array]) -> Values:
    """Return the change in the values, in one direction."""
    p, settings = fixed
    values = integrate(Tangent(dynamics, active), options, (p, dp), settings).values
    return values._replace(final=values.final[1], saved=None if values.saved is None else values.saved[1])


def _gradient_by_tangents(
    dynamics: PathDynamics, active: Leaves, options: Options, fixed: Fixed, weights: Values
) -> list[Array]:
    """Return the gradient of <weights, values>, from a tangent for each input."""
    inputs = active.pick(fixed[0])
    dtype = fixed[1].span.dtype

    def slope(direction: Array) -> Array:
        changes = _tangent(dynamics, active, options, fixed, unflat(direction, inputs))
        own, given = (flat(jax.tree.leaves(x), dtype) for x in (changes, weights))
        return jnp.sum(jnp.where(jnp.isnan(own) & (given == 0), 0, own) * given)

    return unflat(jax.vmap(slope)(jnp.eye(sum(x.size for x in inputs), dtype=dtype)), inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _gradient_by_adjoint(
    dynamics: PathDynamics, active: Leaves, options: Options, fixed: Fixed, weights: Values
) -> list[Array]:
    inputs = *fixed, weights
    return run(_adjoint_task(dynamics, active, options.backend, shapes_key(inputs)), inputs)


@partial(_gradient_by_adjoint.defjvp, symbolic_zeros=True)
def _gradient_jvp(
    dynamics: PathDynamics,
    active: Leaves,
    options: Options,
    primals: tuple[Fixed, Values],
    tangents: tuple[Fixed, Values],
) -> tuple[list[Array], list[Array]]:
    """A second derivative goes forwards."""
    positions, changes = perturbed(tangents)

    def gradient(_: None, primals: tuple[Fixed, Values]) -> list[Array]:
        return _gradient_by_tangents(dynamics, active, options, *primals)

    return Leaves(positions).value_and_jvp(gradient, None, primals, None, changes)
