"""Run a problem on a back end, and tell JAX how to differentiate that."""

from functools import lru_cache, partial
from operator import attrgetter

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxode.backends.dispatch import run, run_p
from jaxode.backends.task import Task
from jaxode.core.flow import select
from jaxode.core.program import Shapes, shapes_key
from jaxode.core.types import Parameters
from jaxode.driver.loop import build_program
from jaxode.driver.problem import FlatProblem, FlatSolution, Inputs, Options, Settings, Values
from jaxode.jaxprs.interpreter import all_equations
from jaxode.jaxprs.private import AnyJaxpr, allows_own_derivative, shape_of
from jaxode.sensitivity.active import Active, Leaves, flat, perturbed, unflat
from jaxode.sensitivity.adjoint import AdjointInputs, build_adjoint
from jaxode.sensitivity.choice import ModeChoice
from jaxode.sensitivity.columns import combined, keeping_nan, multiply
from jaxode.sensitivity.costate import Loss
from jaxode.sensitivity.forward import Fixed, Forward, as_rows, require_tangents
from jaxode.sensitivity.linear import Way, linear_map
from jaxode.sensitivity.plan import AdjointPlan
from jaxode.sensitivity.tangent import Directions, tangent_problem, tangent_settings
from jaxode.status import is_ok

# Up to so many inputs a Hessian goes forwards: its adjoint is dear, and fails where a root leaves zero.
_FEW_FOR_A_HESSIAN = 16
# Tangents that ride along leave the value about this share of its error. Doing without them must not lose that.
_SHARE_WITH_TANGENTS = 0.25


@lru_cache(maxsize=256)
def solving_task(problem: FlatProblem, options: Options, shapes: Shapes) -> Task:
    """Return the task that solves a problem, given the `shapes_key` of (p, settings)."""
    title = "solve" if len(problem.structure.levels) == 1 else "forward derivative"
    build = partial(build_program, problem, options)
    recipe = problem.recipe and ("solve", problem.recipe, options)
    return Task(build, shapes[0].unflatten(shapes[1]), options.backend, title, recipe, problem.effects)


@lru_cache(maxsize=256)
def _plan(active: Active, options: Options, has_dt: bool) -> AdjointPlan:
    return AdjointPlan(active=active, forward=options._replace(resumable=False), has_dt=has_dt)


def _choice(active: Active, options: Options, settings: Settings) -> ModeChoice:
    return ModeChoice(_plan(active, options, settings.dt is not None))


@lru_cache(maxsize=256)
def _adjoint_task(plan: AdjointPlan, shapes: Shapes) -> Task:
    problem = plan.active.problem
    options = plan.forward
    inputs = shapes[0].unflatten(shapes[1])
    recipe = problem.recipe and ("adjoint", problem.recipe, plan.active.positions, options)
    build = partial(build_adjoint, plan)
    effort = attrgetter("settings.earlier_steps")
    return Task(build, inputs, options.backend, "gradient", recipe, problem.effects, effort)


def _run(problem: FlatProblem, options: Options, p: Parameters, settings: Settings) -> FlatSolution:
    return run(solving_task(problem, options._replace(sensitivity="auto"), shapes_key((p, settings))), (p, settings))


def tasks_of(
    problem: FlatProblem, options: Options, p: Parameters, settings: Settings, derivative: str | None
) -> list[Task]:
    """List the tasks behind a solve, or behind its "jvp" or "grad" in the `usual_leaves`."""
    active = Active(usual_leaves(p).positions, problem)

    def work(p: Parameters, settings: Settings) -> object:
        if derivative is not None and _choice(active, options, settings).rides_along:
            return _by_jacobian(active, options, p, settings, active.pick(p))
        result = _run(problem, options, p, settings)
        fixed = p, _after(result, settings)
        if derivative is None:
            return result
        forward, backward = _ways(active, options, settings, result.values)
        return forward.one(fixed, active.pick(p)) if derivative == "jvp" else backward.one(fixed, result.values)

    return tasks_in(jax.make_jaxpr(work)(p, settings))


def usual_leaves(p: Inputs) -> Leaves:
    """Return the floats in args; or y0, if they hold none."""
    is_float = jax.tree.map(lambda x: jnp.issubdtype(x.dtype, jnp.floating), p)
    flags = jax.tree.map(lambda _: False, p)
    flags = flags._replace(args=is_float.args) if any(jax.tree.leaves(is_float.args)) else flags._replace(y0=True)
    return Leaves(tuple(k for k, flag in enumerate(jax.tree.leaves(flags)) if flag))


def tasks_in(closed: AnyJaxpr) -> list[Task]:
    """List the tasks that a trace runs."""
    return [equation.params["task"] for equation in all_equations(closed) if equation.primitive is run_p]


def integrate(problem: FlatProblem, options: Options, p: Parameters, settings: Settings) -> FlatSolution:
    """Solve a problem, differentiably in p."""
    function = _integrate if all(map(allows_own_derivative, problem.effects)) else _run
    return function(problem, options, p, settings)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _integrate(problem: FlatProblem, options: Options, p: Parameters, settings: Settings) -> FlatSolution:
    return _run(problem, options, p, settings)


@partial(_integrate.defjvp, symbolic_zeros=True)
def _integrate_jvp(
    problem: FlatProblem, options: Options, primals: Fixed, tangents: Fixed
) -> tuple[FlatSolution, FlatSolution]:
    (p, settings) = primals
    (active, dp) = _perturbed(problem, tangents[0])
    if not active.size:
        return without_changes(integrate(problem, options, p, settings))
    if (choice := _choice(active, options, settings)).rides_along:
        result, changes = _by_jacobian(active, options, p, settings, dp)
    else:
        if choice.may_ride_along and not options.resumable:
            settings = _as_with_tangents(settings)
        result = integrate(problem, options, p, settings)
        fixed = p, _after(result, settings)
        changes = linear_map(*_ways(active, options, settings, result.values), fixed, dp, result.values)
    return with_changes(result, changes)


def without_changes(result: FlatSolution) -> tuple[FlatSolution, FlatSolution]:
    """Return a result and its tangent, if no input moves."""
    return result, jax.tree.map(_no_tangent, result)


def with_changes(result: FlatSolution, changes: Values) -> tuple[FlatSolution, FlatSolution]:
    """Return a result and its tangent, given that of its values. A member that failed has none."""
    # Selecting, rather than multiplying, also stops the NaN that a loss sends back to a failed member.
    changes = jax.tree.map(lambda x, dx: jnp.where(is_ok(result.status) & ~jnp.isnan(x), dx, 0), result.values, changes)
    return result, jax.tree.map(_no_tangent, result)._replace(values=changes)


def _as_with_tangents(settings: Settings) -> Settings:
    """Tighten the tolerances, and allow the attempts that this takes, so that no solve fails by it."""
    if settings.dt is not None or settings.min_step is not None:
        return settings
    return settings.tightened(_SHARE_WITH_TANGENTS)._replace(max_steps=2 * jnp.minimum(settings.max_steps, 2**30 - 1))


def _after(result: FlatSolution, settings: Settings) -> Settings:
    """Return the settings for the derivative of a result. A member that failed has none, and is allowed no steps."""
    most = jnp.where(is_ok(result.status), settings.max_steps, 0)
    return settings._replace(resume=None, max_steps=most, earlier_steps=jnp.asarray(result.work.steps))


def _perturbed(problem: FlatProblem, tangents: Parameters) -> tuple[Active, list[Array]]:
    positions, changes = perturbed(tangents)
    return Active(positions, problem), changes


def _no_tangent(x: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(x).to_tangent_aval())


def _by_jacobian(
    active: Active, options: Options, p: Parameters, settings: Settings, dp: list[Array]
) -> tuple[FlatSolution, Values]:
    """Solve for the derivative by every active number. Applying that to dp is linear, so JAX can transpose it."""
    problem = active.problem
    result, jacobian = Forward(
        integrate=integrate, active=active, options=options._replace(resumable=False)
    ).with_jacobian((p, settings))
    if options.resumable:
        result = integrate(problem, options, p, settings)
    else:
        # Where only the derivative failed, the member must keep its value and show NaN for the derivative.
        # So failed members are solved again without it; the others are allowed no steps, and cost nothing.
        again = settings._replace(max_steps=jnp.where(is_ok(result.status), 0, settings.max_steps))
        result = select(is_ok(result.status), result, _run(problem, options, lax.stop_gradient(p), again))

    jacobian = jax.tree.map(
        lambda x, columns: jnp.where((is_ok(result.status) & ~jnp.isnan(x))[..., None, :], columns, 0),
        result.values,
        jacobian,
    )
    may_lack_columns = problem.may_lose_tangents(problem.order + 1)
    return result, multiply(keeping_nan(jacobian, p), flat(dp, settings.span.dtype), may_lack_columns)


def _ways(active: Active, options: Options, settings: Settings, values: Values) -> tuple[Way, Way]:
    """Return the derivative of some values and its transpose. Each takes tangents or the adjoint, as is cheaper."""
    options, choice = options._replace(resumable=False), _choice(active, options, settings)
    tangents = Forward(integrate, active, options)
    adjoint = partial(_pullback, active, options)
    shapes, structure = jax.tree.flatten(jax.tree.map(lambda x: shape_of(jax.typeof(x)), values))
    outputs = sum(x.size for x in shapes)

    def changes(fixed: Fixed, directions: list[Array]) -> Values:
        if not choice.is_free or choice.is_forward(len(directions[0]), outputs):
            return tangents.in_directions(fixed, directions)
        units = jax.tree.unflatten(structure, unflat(jnp.eye(outputs, dtype=shapes[0].dtype), shapes))
        jacobian = as_rows(jax.vmap(adjoint, (None, 0))(fixed, units))
        return jax.tree.unflatten(structure, unflat(combined(as_rows(directions), jacobian.T), shapes))

    def gradient(fixed: Fixed, cotangents: Values) -> list[Array]:
        return (tangents.gradient if choice.is_forward(active.size, 1) else adjoint)(fixed, cotangents)

    def gradients(fixed: Fixed, cotangents: Values) -> list[Array]:
        if choice.is_forward(active.size, len(cotangents.final)):
            return tangents.gradients(fixed, cotangents)
        return jax.vmap(adjoint, (None, 0))(fixed, cotangents)

    if active.problem.effects or not active.problem.has_tangents:  # A solve with effects cannot be put off or repeated.
        return Way(tangents.in_direction), Way(gradient)
    return Way(tangents.in_direction, changes), Way(gradient, None if options.sensitivity == "adjoint" else gradients)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _pullback(active: Active, options: Options, fixed: Fixed, cotangents: Values) -> list[Array]:
    """Solve the adjoint problem for the gradient of <cotangents, values>."""
    plan = _plan(active, options, fixed[1].dt is not None)
    (p, settings) = fixed
    inputs = AdjointInputs(p=p, settings=settings, loss=Loss.of(cotangents), direction=plan.direction(p, settings))
    return run(_adjoint_task(plan, shapes_key(inputs)), inputs)


@partial(_pullback.defjvp, symbolic_zeros=True)
def _pullback_jvp(
    active: Active, options: Options, primals: tuple[Fixed, Values], tangents: tuple[Fixed, Values]
) -> tuple[list[Array], list[Array]]:
    (fixed, cotangents) = primals
    ((of_p, _), of_cotangents) = tangents
    moved, dp = _perturbed(active.problem, of_p)
    gradient = _pullback(active, options, fixed, cotangents)
    changes = jax.tree.map(
        lambda x, dx: jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx, cotangents, of_cotangents
    )
    total = [jnp.zeros_like(x) for x in gradient]
    if not all(isinstance(dx, SymbolicZero) for dx in jax.tree.leaves(of_cotangents)):
        forward, backward = _ways(active, options, fixed[1], cotangents)
        total = linear_map(backward, forward, fixed, changes, gradient)
    if moved.size:
        second = (
            Way(partial(_second_derivative, active, moved, options)),
            Way(partial(_second_derivative, moved, active, options)),
        )
        total = jax.tree.map(jnp.add, total, linear_map(*second, primals, dp, gradient))
    return gradient, total


def _second_derivative(
    rows: Active, columns: Active, options: Options, primals: tuple[Fixed, Values], dp: list[Array]
) -> list[Array]:
    """Apply a block of the Hessian of <cotangents, values>: it is the gradient of a directional derivative."""
    require_tangents(rows.problem)
    ((p, settings), cotangents) = primals
    extended = tangent_problem(columns, Directions.given(1))
    padded = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x), x], axis=-1), cotangents)
    settings = tangent_settings(columns, p, settings, flat(dp, settings.span.dtype)[None])
    active = Active(rows.positions, extended)
    fixed = ((p, dp), settings)
    if options.sensitivity == "adjoint" or active.size > _FEW_FOR_A_HESSIAN:
        return _pullback(active, options, fixed, padded)
    return Forward(integrate, active, options).gradient(fixed, padded)
