"""Check a call to `solve`, trace its functions, and choose its method."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxode.core.choices import check_choice
from jaxode.core.layout import Layout, as_arrays, float_dtype, is_traced
from jaxode.core.program import Shapes, shapes_key
from jaxode.driver.problem import FlatProblem, Inputs, Options, Settings
from jaxode.frontend import options as check
from jaxode.frontend import times
from jaxode.frontend.call import SolveArguments
from jaxode.frontend.dense import dense_rows
from jaxode.frontend.functions import UserSystem, check_events, trace_model
from jaxode.frontend.model import TracedModel
from jaxode.frontend.request import EarlierSolve, Request, to_inputs
from jaxode.frontend.system import build_problem
from jaxode.jaxprs.private import shape_of
from jaxode.methods.base import Method
from jaxode.methods.switching import Switching
from jaxode.noise import key_words
from jaxode.solution import Solution
from jaxode.stochastic import call as stochastic
from jaxode.stochastic.methods import METHODS as STOCHASTIC_METHODS


class PreparedCall(NamedTuple):
    """A checked call, with the parts that shape its code apart from its numbers.

    Attributes:
        model: The traced functions. Together with `options`, it decides whether code can be reused.
        options: The method, the controller and the back end.
        request: The arrays, which can change without a new compilation.
    """

    model: TracedModel
    options: Options
    request: Request


class ShapedProblem(NamedTuple):
    """The driver's problem for a call, with the shapes of its inputs and settings in place of their values."""

    problem: FlatProblem
    inputs: Inputs
    settings: Settings


@jax.tree_util.register_static
@dataclass(frozen=True)
class ResumeKey:
    """The method and the layout of the state, which `resume` must match.

    `method` is None for "auto", which may choose another pair of methods for the next solve.
    """

    method: Method | None
    state: Layout

    @staticmethod
    def of(model: TracedModel, options: Options) -> "ResumeKey":
        """Return the key of a solve."""
        is_auto = isinstance(options.method, Switching)
        return ResumeKey(method=None if is_auto else options.method, state=model.state)


def prepare(call: SolveArguments) -> PreparedCall:
    """Check a call, trace its functions, and choose its method. Bad input that is known now raises an error."""
    _check_kind_of_solve(call)
    model, request = _traced(call)
    if call.noise is not None:
        method = stochastic.choose_method(call, model, request)
        options = check.check_choices(
            method, controller=None, backend=call.backend, sensitivity=call.sensitivity, dense=0, resumable=False
        )
        return PreparedCall(model, options, request._replace(key=key_words(call.noise.key)))
    options = _choose_options(call, model, request)
    return PreparedCall(model, options, request._replace(earlier=_earlier_solve(call.resume, model, options)))


def _check_kind_of_solve(call: SolveArguments) -> None:
    """Refuse options that do not suit a solve with noise, or one without."""
    if not isinstance(call.switches, bool):
        raise ValueError(f"switches must be True or False; got {call.switches!r}. Give times as breakpoints.")
    if call.noise is not None:
        stochastic.check_options(call)
    elif isinstance(call.method, str) and call.method in STOCHASTIC_METHODS.keys() - {"euler"}:
        raise ValueError(f"method={call.method!r} is for stochastic equations, so it needs noise.")


def _traced(call: SolveArguments) -> tuple[TracedModel, Request]:
    """Check the numbers in a call and trace its functions."""
    y0 = as_arrays("y0", call.y0)
    state = Layout.of(y0, float_dtype(y0))
    if not sum(state.sizes):
        raise ValueError(f"y0 must hold at least one number; got {call.y0!r}.")
    if call.observe is not None and call.saveat is None:
        raise ValueError("observe says what to save at the times in saveat, so give saveat too.")
    if call.saves_steps:
        check_choice("Unless it holds times, saveat", call.saveat, ("steps",))
    t0, t1 = times.check_span(call.t_span)
    doses = times.check_doses(call.doses)
    mass = check.check_mass(state, call.mass)
    limits = check.check_limits(state, call)
    nonnegative = check.check_nonnegative(state, call.nonnegative, mass)
    system = UserSystem(
        f=call.f,
        state=state,
        span=(t0, t1.true),
        y0=y0,
        args=call.args,
        observe=call.observe,
        events=check_events(call.events),
        doses=doses,
        mass=mass,
        noise=call.noise,
    )
    model, args, closures = trace_model(system, nonnegative=nonnegative, finds_switches=call.switches)
    saveat, saveat_is_valid = times.check_saveat(None if call.saves_steps else call.saveat, t0, t1)
    request = Request(
        t0=t0,
        t1=t1,
        y0=y0,
        args=args,
        closures=closures,
        saveat=saveat,
        saveat_is_valid=saveat_is_valid,
        stops=times.check_stops(call.breakpoints, doses, t0),
        amounts=None if doses is None else doses.amounts,
        mass=mass if not callable(mass) and is_traced(mass) else None,
        limits=limits,
    )
    return model, request


def _choose_options(call: SolveArguments, model: TracedModel, request: Request) -> Options:
    """Choose the method and the controller of a solve without noise, and size its dense output."""
    problem = shaped_problem(model, request).problem
    method, controller = check.choose_method(
        problem,
        model.state,
        choice=call.method,
        controller=call.controller,
        backend=call.backend,
        rtol=check.typical_rtol(model.state, request.limits.rtol),
        fixed=call.dt is not None,
    )
    return check.check_choices(
        method,
        controller,
        backend=call.backend,
        sensitivity=call.sensitivity,
        dense=dense_rows(model, problem, method, request) if call.keeps_steps else 0,
        resumable=call.resume is not False,
    )


def _earlier_solve(resume: bool | Solution, model: TracedModel, options: Options) -> EarlierSolve | None:
    """Check that the solution given as `resume` suits this solve, and return what is needed of it."""
    if isinstance(resume, bool):
        return None
    if not isinstance(resume, Solution) or resume.continuation is None:
        raise ValueError("resume must be True, or the solution of an earlier solve that had resume=True.")
    key, continuation = resume.continuation
    if key != ResumeKey.of(model, options) or jnp.ndim(resume.t):
        raise ValueError("resume must be one member's solution, with the same method and the same shape of state.")
    return EarlierSolve(t=resume.t, y=resume.y, continuation=continuation)


def shaped_problem(model: TracedModel, request: Request) -> ShapedProblem:
    """Return the driver's problem for a request. Requests of the same shapes share one."""
    shapes = jax.tree.map(lambda leaf: shape_of(jax.typeof(leaf)), request)
    return _problem_for_shapes(model, shapes_key(shapes))


@lru_cache(maxsize=256)
def _problem_for_shapes(model: TracedModel, request_shapes: Shapes) -> ShapedProblem:
    structure, leaves = request_shapes
    inputs, settings = jax.eval_shape(partial(to_inputs, model), structure.unflatten(leaves))
    return ShapedProblem(problem=build_problem(model, shapes_key(inputs)), inputs=inputs, settings=settings)
