"""Run a call to `solve`, and turn the driver's flat results into a `Solution`."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.tree_util import PyTreeDef

from jaxode.backends.devices import vary_together
from jaxode.backends.dispatch import run
from jaxode.backends.eager import is_brief, is_eager, stored_program
from jaxode.backends.task import Task
from jaxode.calls.prepare import ResumeKey, prepare, shaped_problem
from jaxode.core.garbage import without_collections
from jaxode.core.layout import is_traced
from jaxode.core.program import shapes_key
from jaxode.core.types import present
from jaxode.driver.problem import FlatSolution, Inputs, Options
from jaxode.frontend.call import SolveArguments
from jaxode.frontend.model import TracedModel
from jaxode.frontend.request import Request, to_inputs
from jaxode.frontend.steps import saved_steps
from jaxode.frontend.system import build_problem
from jaxode.sensitivity.rule import integrate, solving_task
from jaxode.solution import Dense, Occurrences, Solution
from jaxode.status import Status, is_ok
from jaxode.stochastic import call as stochastic


class _StepOutputs(NamedTuple):
    """What the user wants of the steps, if the driver keeps them.

    Attributes:
        saves_steps: Whether `ts` and `ys` are to hold the ends of the steps.
        is_dense: Whether the solution is to keep their interpolants.
    """

    saves_steps: bool
    is_dense: bool


def solve_call(call: SolveArguments) -> Solution:
    """Do the work of `solve`. With JAX's `jax_debug_nans`, raise an error if the solve meets NaN."""
    if not jax.config.values["jax_debug_nans"]:
        with without_collections():
            return _prepare_and_run(call)
    with jax.debug_nans(False):  # NaN also pads the results, so only the status can tell of a real one.
        solution = _prepare_and_run(call)
    if not is_traced(solution.status) and int(solution.status) in (Status.NOT_FINITE, Status.INVALID_INPUT):
        raise FloatingPointError(f"The solve met NaN at t = {solution.t}. {Status(int(solution.status)).advice}")
    return solution


def _prepare_and_run(call: SolveArguments) -> Solution:
    """Run a call with optimised code, unless it would be done sooner without.

    An eager call of a small system runs unoptimised, until such calls have lost the time that optimising takes.
    """
    model, options, request = prepare(call)
    outputs = _StepOutputs(saves_steps=call.saves_steps, is_dense=bool(call.dense))
    if is_eager() and options.backend != "xla" and request.key is None:
        problem, inputs, settings = shaped_problem(model, request)
        task = solving_task(problem, options._replace(sensitivity="auto"), shapes_key((inputs, settings)))
        if is_brief(problem, int(request.limits.max_steps), task.unoptimised_attempts) and task.unoptimised:
            leaves, structure = jax.tree.flatten(request)
            types = tuple(map(jax.typeof, leaves))
            solution = _unoptimised_solver(model, options, outputs, task.unoptimised, structure, types)(request)
            task.unoptimised_attempts += int(solution.stats.steps) + int(solution.stats.rejected)
            return solution
    return _solve_optimised(model, options, outputs, None, request)


def _solve(
    model: TracedModel, options: Options, outputs: _StepOutputs, task: Task | None, request: Request
) -> Solution:
    """Solve one member, as a pure function of the request.

    If a `task` is given, it is run as it is, with no rule for derivatives.
    """
    inputs, settings = vary_together(to_inputs(model, request))
    if task is not None:
        result = run(task, (inputs, settings))
    elif request.key is not None:
        result = stochastic.integrate(model, build_problem(model, shapes_key(inputs)), options, inputs, settings)
    else:
        result = integrate(build_problem(model, shapes_key(inputs)), options, inputs, settings)
    solution = _to_solution(model, options, inputs, result)
    if not outputs.saves_steps:
        return solution
    ts, ys = saved_steps(model, inputs, result)
    return replace(solution, ts=ts, ys=model.observed.unpack(ys), dense=solution.dense if outputs.is_dense else None)


_solve_optimised = jax.jit(_solve, static_argnames=("model", "options", "outputs", "task"))


@lru_cache(maxsize=256)
def _unoptimised_solver(
    model: TracedModel,
    options: Options,
    outputs: _StepOutputs,
    task: Task,
    structure: PyTreeDef,
    types: tuple[ShapedArray, ...],
) -> Callable[[Request], Solution]:
    """Compile an eager solve around an unoptimised kernel, for requests of one `structure` and one set of `types`."""
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type) for leaf in types]
    recipe = task.identity and (task.identity, options, outputs)
    return stored_program(partial(_solve, model, options, outputs, task), structure.unflatten(shapes), recipe)


def _to_solution(model: TracedModel, options: Options, inputs: Inputs, result: FlatSolution) -> Solution:
    """Give the driver's flat results the shape of the user's state."""
    values = result.values
    unpack = model.state.unpack
    ok = is_ok(result.status)
    ts = ys = dense = None
    if inputs.saveat is not None:
        is_reached = jnp.arange(len(inputs.saveat), dtype=jnp.int32) < present(result.saves)
        ts = jnp.where(is_reached, inputs.saveat, jnp.nan)
        ys = model.observed.unpack(present(values.saved))
    if options.dense:
        steps = present(result.steps)
        dense = Dense(
            t0=lax.stop_gradient(inputs.t0),
            start=steps.start,
            h=steps.h,
            end=steps.end,
            order=steps.order,
            coefficients=present(values.coefficients),
            layout=model.state,
        )
    # The final row, and each row of an event, holds the time and then the state.
    return Solution(
        t=values.final[0],
        y=unpack(jnp.where(ok, values.final[1:], jnp.nan)),
        y_last=unpack(values.final[1:]),
        ts=ts,
        ys=ys,
        status=result.status,
        ok=ok,
        stats=result.work,
        events=tuple(
            Occurrences(t=rows[:, 0], y=unpack(rows[:, 1:]), count=present(result.counts)[index])
            for index, rows in enumerate(values.events)
        ),
        dense=dense,
        continuation=None if result.continuation is None else (ResumeKey.of(model, options), result.continuation),
    )
