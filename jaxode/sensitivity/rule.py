"""Run a problem on a back end, and tell JAX how to differentiate that."""

from functools import lru_cache, partial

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
from jaxode.driver.problem import Options, Problem, Result, Settings, Values
from jaxode.jaxprs.interpreter import all_equations
from jaxode.jaxprs.private import allows_own_derivative
from jaxode.sensitivity.active import Active, flat, unflat
from jaxode.sensitivity.adjoint import Given, build_adjoint
from jaxode.sensitivity.columns import keeping_nan, multiply, multiply_transposed
from jaxode.sensitivity.costate import Loss
from jaxode.sensitivity.linear import linear_map
from jaxode.sensitivity.plan import Plan
from jaxode.sensitivity.tangent import separate, tangent_problem, tangent_settings
from jaxode.status import is_ok

# Up to so many inputs, tangents ride along with the solve itself, and serve any number of outputs.
_FEW_INPUTS = 6
_FEW_FOR_A_HESSIAN = 16  # Its adjoint is the continuous one, which is dearer.
_Fixed = tuple[Parameters, Settings]  # What a derivative is taken at.


@lru_cache(maxsize=256)
def solving_task(problem: Problem, options: Options, shapes: Shapes) -> Task:
    """Return the task that solves a problem, given the `shapes_key` of (p, settings)."""
    title = "solve" if len(problem.structure.levels) == 1 else "forward derivative"
    build, recipe = partial(build_program, problem, options), problem.recipe and ("solve", problem.recipe, options)
    return Task(build, shapes[0].unflatten(shapes[1]), options.backend, title, recipe, problem.effects)


_plan = lru_cache(maxsize=256)(Plan)


@lru_cache(maxsize=256)
def _adjoint_task(plan: Plan, shapes: Shapes) -> Task:
    problem, options, inputs = plan.active.problem, plan.forward, shapes[0].unflatten(shapes[1])
    recipe = problem.recipe and ("adjoint", problem.recipe, plan.active.positions, options)
    return Task(partial(build_adjoint, plan), inputs, options.backend, "gradient", recipe, problem.effects)


def _run(problem: Problem, options: Options, p: Parameters, settings: Settings) -> Result:
    return run(solving_task(problem, options._replace(sensitivity="auto"), shapes_key((p, settings))), (p, settings))


def tasks_of(
    problem: Problem, options: Options, p: Parameters, settings: Settings, derivative: str | None
) -> list[Task]:
    """List the tasks behind a solve, or behind its "jvp" or "grad" in args; or in y0, if args hold no floats."""
    is_float = jax.tree.map(lambda x: jnp.issubdtype(x.dtype, jnp.floating), p)
    flags = jax.tree.map(lambda _: False, p)
    flags = flags._replace(args=is_float.args) if any(jax.tree.leaves(is_float.args)) else flags._replace(y0=True)
    active = Active(problem, tuple(k for k, flag in enumerate(jax.tree.leaves(flags)) if flag))

    def work(p: Parameters, settings: Settings) -> object:
        if derivative is not None and _is_by_jacobian(active, options):
            return _by_jacobian(active, options, p, settings, active.pick(p))
        result, plain = _run(problem, options, p, settings), options._replace(resumable=False)
        if derivative == "jvp":
            return _pushforward(active, plain, (p, settings._replace(resume=None)), active.pick(p))
        return (
            result
            if derivative is None
            else _pullback(active, plain, (p, settings._replace(resume=None)), result.values)
        )

    equations = all_equations(jax.make_jaxpr(work)(p, settings))
    return [equation.params["task"] for equation in equations if equation.primitive is run_p]


def _is_by_jacobian(active: Active, options: Options) -> bool:
    few = active.size <= _FEW_INPUTS and active.problem.has_tangents
    return options.sensitivity == "forward" or bool(options.dense) or options.sensitivity == "auto" and few


def integrate(problem: Problem, options: Options, p: Parameters, settings: Settings) -> Result:
    """Solve a problem, differentiably in p."""
    function = _integrate if all(map(allows_own_derivative, problem.effects)) else _run
    return function(problem, options, p, settings)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _integrate(problem: Problem, options: Options, p: Parameters, settings: Settings) -> Result:
    return _run(problem, options, p, settings)


@partial(_integrate.defjvp, symbolic_zeros=True)
def _integrate_jvp(problem: Problem, options: Options, primals: _Fixed, tangents: _Fixed) -> tuple[Result, Result]:
    (p, settings), (active, dp) = primals, _perturbed(problem, tangents[0])
    if not active.size:
        result = integrate(problem, options, p, settings)
        return result, jax.tree.map(_no_tangent, result)
    if _is_by_jacobian(active, options):
        result, changes = _by_jacobian(active, options, p, settings, dp)
    else:
        result = integrate(problem, options, p, settings)
        plain = options._replace(resumable=False), settings._replace(resume=None)
        forward, backward = partial(_pushforward, active, plain[0]), partial(_pullback, active, plain[0])
        changes = linear_map(forward, backward, (p, plain[1]), dp, result.values)
    # Selecting, rather than multiplying, also stops the NaN that a loss sends back to a failed member.
    changes = jax.tree.map(lambda x, dx: jnp.where(is_ok(result.status) & ~jnp.isnan(x), dx, 0), result.values, changes)
    return result, jax.tree.map(_no_tangent, result)._replace(values=changes)


def _perturbed(problem: Problem, tangents: Parameters) -> tuple[Active, list[Array]]:
    leaves = dict(enumerate(jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))))
    leaves = {i: x for i, x in leaves.items() if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0}
    return Active(problem, tuple(leaves)), list(leaves.values())


def _no_tangent(x: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(x).to_tangent_aval())


def _require_jvp(problem: Problem) -> None:
    if not problem.has_tangents:
        raise ValueError(
            "f or another function holds a callback or a custom_vjp, so it has no forward derivative. "
            'Use jax.grad with sensitivity="adjoint".'
        )


def _by_jacobian(
    active: Active, options: Options, p: Parameters, settings: Settings, dp: list[Array]
) -> tuple[Result, Values]:
    """Solve for the derivative by every active number. Applying that to dp is linear, so JAX can transpose it."""
    problem, dtype = active.problem, settings.span.dtype
    _require_jvp(problem)
    extended_settings = tangent_settings(active, p, settings, None)
    extended = integrate(tangent_problem(active, False), options._replace(resumable=False), p, extended_settings)
    values, jacobian = separate(extended.values, active.size)
    solved = is_ok(extended.status)
    if options.resumable:
        result = integrate(problem, options, p, settings)
    else:
        # Where only the derivative failed, the member must keep its value and show NaN for the derivative.
        # So failed members are solved again without it; the others are allowed no steps, and cost nothing.
        again = settings._replace(max_steps=jnp.where(solved, 0, settings.max_steps))
        result = select(solved, extended._replace(values=values), _run(problem, options, lax.stop_gradient(p), again))

    # What was saved before the derivative failed is still right, and the rest is NaN already.
    jacobian = jacobian._replace(final=jnp.where(solved, jacobian.final, jnp.nan))
    jacobian = jax.tree.map(
        lambda x, columns: jnp.where((is_ok(result.status) & ~jnp.isnan(x))[..., None, :], columns, 0),
        result.values,
        jacobian,
    )
    may_lack_columns = problem.may_lose_tangents(problem.order + 1)
    return result, multiply(keeping_nan(jacobian, p), flat(dp, dtype), may_lack_columns)


def _pushforward(active: Active, options: Options, fixed: _Fixed, dp: list[Array]) -> Values:
    """Solve for the derivative in one direction."""
    _require_jvp(active.problem)
    p, settings = fixed
    result = integrate(tangent_problem(active, True), options, (p, dp), tangent_settings(active, p, settings, dp))
    changes = jax.tree.map(lambda x: x[..., 0, :], separate(result.values, 1)[1])
    return keeping_nan(changes._replace(final=jnp.where(is_ok(result.status), changes.final, jnp.nan)), p)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _pullback(active: Active, options: Options, fixed: _Fixed, cotangents: Values) -> list[Array]:
    """Solve the adjoint problem for the gradient of <cotangents, values>."""
    plan, (p, settings) = _plan(active, options, fixed[1].dt is not None), fixed
    inputs = Given(p, settings, Loss.of(cotangents), plan.direction(p, settings))
    return run(_adjoint_task(plan, shapes_key(inputs)), inputs)


@partial(_pullback.defjvp, symbolic_zeros=True)
def _pullback_jvp(
    active: Active, options: Options, primals: tuple[_Fixed, Values], tangents: tuple[_Fixed, Values]
) -> tuple[list[Array], list[Array]]:
    (fixed, cotangents), ((of_p, _), of_cotangents) = primals, tangents
    moved, dp = _perturbed(active.problem, of_p)
    gradient = _pullback(active, options, fixed, cotangents)
    changes = jax.tree.map(
        lambda x, dx: jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx, cotangents, of_cotangents
    )
    total = [jnp.zeros_like(x) for x in gradient]
    if not all(isinstance(dx, SymbolicZero) for dx in jax.tree.leaves(of_cotangents)):
        total = linear_map(
            partial(_pullback, active, options), partial(_pushforward, active, options), fixed, changes, gradient
        )
    if moved.size:
        second = (
            partial(_second_derivative, active, moved, options),
            partial(_second_derivative, moved, active, options),
        )
        total = jax.tree.map(jnp.add, total, linear_map(*second, primals, dp, gradient))
    return gradient, total


def _second_derivative(
    rows: Active, columns: Active, options: Options, primals: tuple[_Fixed, Values], dp: list[Array]
) -> list[Array]:
    """Apply a block of the Hessian of <cotangents, values>: it is the gradient of a directional derivative."""
    _require_jvp(rows.problem)
    ((p, settings), cotangents), extended = primals, tangent_problem(columns, True)
    padded = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x), x], axis=-1), cotangents)
    active, fixed = Active(extended, rows.positions), ((p, dp), tangent_settings(columns, p, settings, dp))
    if options.sensitivity == "adjoint" or active.size > _FEW_FOR_A_HESSIAN:
        return _pullback(active, options, fixed, padded)
    return _pullback_by_jacobian(active, options, fixed, padded)


def _pullback_by_jacobian(active: Active, options: Options, fixed: _Fixed, cotangents: Values) -> list[Array]:
    """Solve for the derivative by every active number, and apply its transpose."""
    p, settings = fixed
    result = integrate(tangent_problem(active, False), options, p, tangent_settings(active, p, settings, None))
    jacobian = separate(result.values, active.size)[1]
    jacobian = jacobian._replace(final=jnp.where(is_ok(result.status), jacobian.final, jnp.nan))
    return unflat(multiply_transposed(keeping_nan(jacobian, p), cotangents), active.pick(p))
