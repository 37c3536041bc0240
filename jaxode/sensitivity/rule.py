"""Run a problem on a back end, and tell JAX how to differentiate that.

`integrate` has a JVP rule, which goes one of two ways, as `choice.py` decides:

- With few inputs, tangents ride along in the solve and give the whole Jacobian. The rule multiplies that by dp, and JAX
  can transpose the product by itself.
- Otherwise the rule solves for the value alone, and leaves the derivative as a linear primitive (`linear.py`). Under
  `jvp` that solves a tangent problem. Under `grad` it is transposed, and solves the adjoint or further tangents.

Tangent problems are solved by `integrate` too, so they can be differentiated again. The adjoint has a JVP rule of its
own, which applies the Hessian.
"""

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
from jaxode.sensitivity.active import ActiveInputs, Leaves, flat, perturbed, unflat
from jaxode.sensitivity.adjoint import AdjointInputs, build_adjoint
from jaxode.sensitivity.choice import ModeChoice
from jaxode.sensitivity.columns import combined, keeping_nan, multiply
from jaxode.sensitivity.costate import Loss
from jaxode.sensitivity.directions import Directions
from jaxode.sensitivity.forward import ForwardMode, Primals, as_rows, require_tangents
from jaxode.sensitivity.linear import LinearOperator, linear_map
from jaxode.sensitivity.plan import AdjointPlan
from jaxode.sensitivity.tangent import tangent_problem, tangent_settings
from jaxode.status import is_ok

# Up to so many inputs a Hessian goes forwards: its adjoint is expensive, and fails where a root leaves zero.
_FEW_FOR_A_HESSIAN = 16
# Tangents that ride along shorten the steps, which leaves the value about this share of its error. A solve that could
# have carried them, and does not, gets this share of the tolerances so as to be as accurate.
_SHARE_WITH_TANGENTS = 0.25
_MOST_DOUBLED_STEPS = 2**30 - 1  # Twice this still fits in an int32.


@lru_cache(maxsize=256)
def solving_task(problem: FlatProblem, options: Options, shapes: Shapes) -> Task:
    """Return the task that solves a problem, given the `shapes_key` of (p, settings)."""
    structure, leaves = shapes
    return Task(
        build=partial(build_program, problem, options),
        inputs=structure.unflatten(leaves),
        backend=options.backend,
        title="solve" if len(problem.structure.levels) == 1 else "forward derivative",
        recipe=problem.recipe and ("solve", problem.recipe, options),
        effects=problem.effects,
    )


@lru_cache(maxsize=256)
def _adjoint_task(plan: AdjointPlan, shapes: Shapes) -> Task:
    """Return the task that solves an adjoint problem, given the `shapes_key` of its `AdjointInputs`."""
    problem = plan.active.problem
    structure, leaves = shapes
    return Task(
        build=partial(build_adjoint, plan),
        inputs=structure.unflatten(leaves),
        backend=plan.forward.backend,
        title="gradient",
        recipe=problem.recipe and ("adjoint", problem.recipe, plan.active.positions, plan.forward),
        effects=problem.effects,
        effort=attrgetter("settings.earlier_steps"),
    )


@lru_cache(maxsize=256)
def _cached_plan(active: ActiveInputs, options: Options, has_dt: bool) -> AdjointPlan:
    return AdjointPlan(active=active, forward=options._replace(resumable=False), has_dt=has_dt)


def _plan(active: ActiveInputs, options: Options, settings: Settings) -> AdjointPlan:
    """Return the plan for an adjoint. Plans compare by identity, so equal calls must get the same object."""
    return _cached_plan(active, options, has_dt=settings.dt is not None)


def _choice(active: ActiveInputs, options: Options, settings: Settings) -> ModeChoice:
    return ModeChoice(plan=_plan(active, options, settings))


def _run(problem: FlatProblem, options: Options, p: Parameters, settings: Settings) -> FlatSolution:
    """Solve a problem, with no derivative rule. The program is the same for every `sensitivity`, so all share one."""
    inputs = p, settings
    return run(solving_task(problem, options._replace(sensitivity="auto"), shapes_key(inputs)), inputs)


def tasks_of(
    problem: FlatProblem, options: Options, p: Parameters, settings: Settings, derivative: str | None
) -> list[Task]:
    """List the tasks behind a solve, or behind its "jvp" or "grad" in the `usual_leaves`."""
    active = ActiveInputs(positions=usual_leaves(p).positions, problem=problem)

    def work(p: Parameters, settings: Settings) -> object:
        """Do what the derivative rule would. It is only traced, so any direction or cotangent will do."""
        if derivative is not None and _choice(active, options, settings).rides_along:
            return _solve_with_jacobian(active, options, p, settings, active.pick(p))
        result = _run(problem, options, p, settings)
        primals = p, _settings_for_derivative(result, settings)
        if derivative is None:
            return result
        forward, backward = _jacobian_operators(active, options, settings, result.values)
        if derivative == "jvp":
            return forward.apply(primals, active.pick(p))
        return backward.apply(primals, result.values)

    return tasks_in(jax.make_jaxpr(work)(p, settings))


def usual_leaves(p: Inputs) -> Leaves:
    """Return the leaves that `explain` supposes a derivative to be in: the floats in args; or y0, if there are none."""
    is_float = jax.tree.map(lambda x: jnp.issubdtype(x.dtype, jnp.floating), p)
    nothing = jax.tree.map(lambda _: False, p)
    has_float_args = any(jax.tree.leaves(is_float.args))
    is_chosen = nothing._replace(args=is_float.args) if has_float_args else nothing._replace(y0=True)
    return Leaves(positions=tuple(position for position, flag in enumerate(jax.tree.leaves(is_chosen)) if flag))


def tasks_in(closed: AnyJaxpr) -> list[Task]:
    """List the tasks that a trace runs."""
    return [equation.params["task"] for equation in all_equations(closed) if equation.primitive is run_p]


def integrate(problem: FlatProblem, options: Options, p: Parameters, settings: Settings) -> FlatSolution:
    """Solve a problem, differentiably in p. One with an effect that a `custom_jvp` forbids has no derivative."""
    function = _integrate if all(map(allows_own_derivative, problem.effects)) else _run
    return function(problem, options, p, settings)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _integrate(problem: FlatProblem, options: Options, p: Parameters, settings: Settings) -> FlatSolution:
    return _run(problem, options, p, settings)


@partial(_integrate.defjvp, symbolic_zeros=True)
def _integrate_jvp(
    problem: FlatProblem, options: Options, primals: Primals, tangents: Primals
) -> tuple[FlatSolution, FlatSolution]:
    """Return a solution and its change along the tangent of p. The settings only steer, so theirs is ignored."""
    p, settings = primals
    tangent_of_p, _ = tangents
    active, dp = _active_and_direction(problem, tangent_of_p)
    if not active.size:
        return without_changes(integrate(problem, options, p, settings))
    choice = _choice(active, options, settings)
    if choice.rides_along:
        result, changes = _solve_with_jacobian(active, options, p, settings, dp)
        return with_changes(result, changes)

    if choice.may_ride_along and not options.resumable:
        settings = _as_accurate_as_with_tangents(settings)
    result = integrate(problem, options, p, settings)
    primals = p, _settings_for_derivative(result, settings)
    forward, backward = _jacobian_operators(active, options, settings, result.values)
    return with_changes(result, linear_map(forward, backward, primals, dp, like=result.values))


def without_changes(result: FlatSolution) -> tuple[FlatSolution, FlatSolution]:
    """Return a result and a tangent of zero, as a JVP rule must if no input moves."""
    return result, jax.tree.map(_no_tangent, result)


def with_changes(result: FlatSolution, changes: Values) -> tuple[FlatSolution, FlatSolution]:
    """Return a result and its tangent, given the changes of its values. A member that failed gets a tangent of zero."""

    def where_valid(value: Array, change: Array) -> Array:
        # Selecting, rather than multiplying, also stops the NaN that a loss sends back to a failed member.
        return jnp.where(is_ok(result.status) & ~jnp.isnan(value), change, 0)

    changes = jax.tree.map(where_valid, result.values, changes)
    return result, jax.tree.map(_no_tangent, result)._replace(values=changes)


def _as_accurate_as_with_tangents(settings: Settings) -> Settings:
    """Tighten the tolerances, and allow twice the attempts, so that no solve fails because of the tightening."""
    if settings.dt is not None or settings.min_step is not None:
        return settings
    tightened = settings.tightened(_SHARE_WITH_TANGENTS)
    return tightened._replace(max_steps=2 * jnp.minimum(settings.max_steps, _MOST_DOUBLED_STEPS))


def _settings_for_derivative(result: FlatSolution, settings: Settings) -> Settings:
    """Return the settings for the derivative of a result. A member that failed has none, and is allowed no steps."""
    max_steps = jnp.where(is_ok(result.status), settings.max_steps, 0)
    return settings._replace(resume=None, max_steps=max_steps, earlier_steps=jnp.asarray(result.work.steps))


def _active_and_direction(problem: FlatProblem, tangent_of_p: Parameters) -> tuple[ActiveInputs, list[Array]]:
    """Return the leaves of p whose tangents JAX does not know to be zero, and those tangents."""
    positions, dp = perturbed(tangent_of_p)
    return ActiveInputs(positions=positions, problem=problem), dp


def _no_tangent(x: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(x).to_tangent_aval())


def _solve_with_jacobian(
    active: ActiveInputs, options: Options, p: Parameters, settings: Settings, dp: list[Array]
) -> tuple[FlatSolution, Values]:
    """Solve with a tangent for every active number. Return the result, and its Jacobian times dp.

    The product is linear in dp, so JAX can transpose it.
    """
    problem = active.problem
    tangents = ForwardMode(integrate=integrate, active=active, options=options._replace(resumable=False))
    result, jacobian = tangents.with_jacobian((p, settings))
    if options.resumable:
        result = integrate(problem, options, p, settings)
    else:
        # Where only the derivative failed, the member must keep its value and show NaN for the derivative.
        # So failed members are solved again without it; the others are allowed no steps, and cost nothing.
        again = settings._replace(max_steps=jnp.where(is_ok(result.status), 0, settings.max_steps))
        result = select(is_ok(result.status), result, _run(problem, options, lax.stop_gradient(p), again))

    def where_valid(value: Array, columns: Array) -> Array:
        is_valid = is_ok(result.status) & ~jnp.isnan(value)
        return jnp.where(is_valid[..., None, :], columns, 0)

    jacobian = keeping_nan(jax.tree.map(where_valid, result.values, jacobian), p)
    may_lack_columns = problem.may_lose_tangents(problem.order + 1)
    return result, multiply(jacobian, flat(dp, settings.span.dtype), may_lack_columns)


def _jacobian_operators(
    active: ActiveInputs, options: Options, settings: Settings, values: Values
) -> tuple[LinearOperator, LinearOperator]:
    """Return the operators that apply the Jacobian of a solve's results, and its transpose.

    Each takes tangents or the adjoint, whichever is cheaper for the number of vectors that it is given. `values` serves
    only for the shapes of the results.
    """
    choice = _choice(active, options, settings)
    options = options._replace(resumable=False)
    tangents = ForwardMode(integrate=integrate, active=active, options=options)
    adjoint = partial(_pullback, active, options)
    adjoints = jax.vmap(adjoint, in_axes=(None, 0))
    shapes, structure = jax.tree.flatten(jax.tree.map(lambda x: shape_of(jax.typeof(x)), values))
    outputs = sum(shape.size for shape in shapes)

    def as_values(rows: Array) -> Values:
        return jax.tree.unflatten(structure, unflat(rows, shapes))

    def changes(primals: Primals, directions: list[Array]) -> Values:
        """Apply the Jacobian to a stack of directions. With few outputs, an adjoint for each gives its rows."""
        if not choice.is_free or choice.is_forward(directions=len(directions[0]), gradients=outputs):
            return tangents.in_directions(primals, directions)
        unit_cotangents = as_values(jnp.eye(outputs, dtype=shapes[0].dtype))
        jacobian = as_rows(adjoints(primals, unit_cotangents))
        return as_values(combined(as_rows(directions), jacobian.T))

    def gradient(primals: Primals, cotangents: Values) -> list[Array]:
        if choice.is_forward(directions=active.size, gradients=1):
            return tangents.gradient(primals, cotangents)
        return adjoint(primals, cotangents)

    def gradients(primals: Primals, cotangents: Values) -> list[Array]:
        if choice.is_forward(directions=active.size, gradients=len(cotangents.final)):
            return tangents.gradients(primals, cotangents)
        return adjoints(primals, cotangents)

    if active.problem.effects or not active.problem.has_tangents:  # A solve with effects cannot be put off or repeated.
        return LinearOperator(apply=tangents.in_direction), LinearOperator(apply=gradient)
    forward = LinearOperator(apply=tangents.in_direction, apply_to_stack=changes)
    backward = LinearOperator(apply=gradient, apply_to_stack=None if options.sensitivity == "adjoint" else gradients)
    return forward, backward


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _pullback(active: ActiveInputs, options: Options, primals: Primals, cotangents: Values) -> list[Array]:
    """Solve the adjoint problem for the gradient of <cotangents, values> in the active leaves."""
    p, settings = primals
    plan = _plan(active, options, settings)
    inputs = AdjointInputs(p=p, settings=settings, loss=Loss.of(cotangents), direction=plan.direction(p, settings))
    return run(_adjoint_task(plan, shapes_key(inputs)), inputs)


@partial(_pullback.defjvp, symbolic_zeros=True)
def _pullback_jvp(
    active: ActiveInputs, options: Options, arguments: tuple[Primals, Values], tangents: tuple[Primals, Values]
) -> tuple[list[Array], list[Array]]:
    """Return a gradient and its change, for a second derivative.

    With the Jacobian A of the results and their cotangents w, the gradient is A^T w. Its change is A^T dw + H dp, where
    H is the Hessian of <w, values> in p.
    """
    primals, cotangents = arguments
    _, settings = primals
    (tangent_of_p, _), tangent_of_cotangents = tangents
    moved, dp = _active_and_direction(active.problem, tangent_of_p)
    gradient = _pullback(active, options, primals, cotangents)
    dw = jax.tree.map(
        lambda x, dx: jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx, cotangents, tangent_of_cotangents
    )
    change = [jnp.zeros_like(leaf) for leaf in gradient]
    if not all(isinstance(dx, SymbolicZero) for dx in jax.tree.leaves(tangent_of_cotangents)):
        jacobian, jacobian_transposed = _jacobian_operators(active, options, settings, cotangents)
        change = linear_map(jacobian_transposed, jacobian, primals, dw, like=gradient)
    if moved.size:
        # The Hessian is symmetric, so the transpose of a block is the block with its rows and columns exchanged.
        hessian = LinearOperator(apply=partial(_hessian_product, active, moved, options))
        hessian_transposed = LinearOperator(apply=partial(_hessian_product, moved, active, options))
        through_p = linear_map(hessian, hessian_transposed, arguments, dp, like=gradient)
        change = jax.tree.map(jnp.add, change, through_p)
    return gradient, change


def _hessian_product(
    rows: ActiveInputs, columns: ActiveInputs, options: Options, arguments: tuple[Primals, Values], dp: list[Array]
) -> list[Array]:
    """Multiply a block of the Hessian of <cotangents, values> by dp, which is shaped like the leaves of `columns`.

    The product is the gradient, in the leaves of `rows`, of <cotangents, the change of the values along dp>. So it is a
    first derivative of the tangent problem.
    """
    require_tangents(rows.problem)
    (p, settings), cotangents = arguments
    extended = tangent_problem(columns, Directions.given(1))
    # Each result of the tangent problem is [value, tangent], and only the tangent has a cotangent.
    on_tangents = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x), x], axis=-1), cotangents)
    settings = tangent_settings(columns, p, settings, flat(dp, settings.span.dtype)[None])
    active = ActiveInputs(positions=rows.positions, problem=extended)
    primals = (p, dp), settings
    if options.sensitivity == "adjoint" or active.size > _FEW_FOR_A_HESSIAN:
        return _pullback(active, options, primals, on_tangents)
    return ForwardMode(integrate=integrate, active=active, options=options).gradient(primals, on_tangents)
