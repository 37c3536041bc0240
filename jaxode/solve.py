"""`solve`, and `explain`, which says how it would run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from inspect import signature
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxode.backends.devices import vary_together
from jaxode.backends.dispatch import run
from jaxode.backends.eager import is_brief, is_eager, stored_program
from jaxode.backends.platforms import default_platform
from jaxode.backends.task import Task
from jaxode.core.choices import check_choice
from jaxode.core.garbage import without_collections
from jaxode.core.layout import Layout, as_arrays, float_dtype, is_traced
from jaxode.core.program import Shapes, shapes_key
from jaxode.core.types import UserFunction, present
from jaxode.driver.problem import FlatProblem, FlatSolution, Inputs, Options, Settings
from jaxode.events import Doses, Event
from jaxode.frontend import options as check
from jaxode.frontend import times
from jaxode.frontend.call import Numbers, SolveArguments
from jaxode.frontend.dense import dense_rows
from jaxode.frontend.functions import check_events, trace_model
from jaxode.frontend.model import TracedModel, build_problem
from jaxode.frontend.request import Request, to_inputs
from jaxode.frontend.steps import saved_steps
from jaxode.jaxprs.private import shape_of
from jaxode.methods.base import Method
from jaxode.methods.switching import Switching
from jaxode.noise import Noise, Reactions, key_words
from jaxode.sensitivity.rule import integrate, solving_task, tasks_of
from jaxode.solution import Dense, Occurrences, Solution
from jaxode.status import Status, is_ok
from jaxode.stochastic import call as stochastic
from jaxode.stochastic.methods import METHODS as STOCHASTIC_METHODS

Types = tuple[PyTreeDef, tuple[ShapedArray, ...]]


def solve(
    f: UserFunction,
    t_span: Numbers,
    y0: Any,
    args: Any = None,
    *,
    method: str | Method = "auto",
    rtol: Any = None,
    atol: Any = None,
    saveat: Numbers | str | None = None,
    observe: UserFunction | None = None,
    dense: bool = False,
    dt: ArrayLike | None = None,
    first_step: ArrayLike | None = None,
    min_step: ArrayLike | None = None,
    max_step: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    controller: str | None = None,
    breakpoints: Numbers | None = None,
    doses: Doses | None = None,
    events: Event | Sequence[Event] | None = None,
    mass: Numbers | UserFunction | None = None,
    nonnegative: Any = False,
    resume: bool | Solution = False,
    sensitivity: str = "auto",
    backend: str = "auto",
    switches: bool = True,
    noise: Noise | None = None,
) -> Solution:
    """Solve y' = f(t, y, args) from t_span[0] to t_span[1].

    Use `jax.vmap` for an ensemble, and `jax.grad`, `jvp` or `hessian` for derivatives. Every number here
    may be traced or batched. A member that fails sets its own status and leaves the others alone.

    Args:
        f: The right-hand side, written with `jax.numpy`.
        t_span: The start and the end, in either order.
        y0: The initial state: any pytree of real or complex arrays. Its dtype sets the precision.
        args: Any pytree, passed on to `f` and the other functions.
        method: A name from `jaxode.methods.NAMES`, or of a symplectic method, or a method object. The default
            switches between an explicit and a stiff method as each member needs.
        rtol: The relative tolerance: a scalar, or shaped like `y0`. By default 1e-6, or 1e-4 in float32.
        atol: The absolute tolerance, likewise. By default 1e-9, or 1e-7 in float32.
        saveat: Times for `sol.ts` and `sol.ys`, in order. They are interpolated, and do not change the steps.
            Or "steps", for the start and the end of each step, in room for `max_steps`.
        observe: `observe(t, y, args)` is saved in place of the state.
        dense: Keep the interpolant, for `sol.evaluate(t)`. It takes memory for `max_steps` steps.
        dt: Take fixed steps of this size, the last one shortened.
        first_step: The size of the first attempt. By default it is estimated.
        min_step: Fail rather than take a shorter step.
        max_step: Take no longer step.
        max_steps: The most steps to attempt. By default 100,000; 4,096 with `dense`; 100 million with `dt`.
        controller: "auto", "i", "pi", "gustafsson", "s1", "s2" or "s3"; for variable order, "gear" or "butcher".
        breakpoints: Times at which `f` jumps. Steps land on them, and `f` is used from the right side.
        doses: A `Doses`: changes of state at given times.
        events: A sequence of `Event`.
        mass: A matrix M or a function `M(t, y, args)`, singular or not, for M y' = f. It acts on the flattened state.
        nonnegative: True, or booleans shaped like `y0`: components to keep from going below zero.
        resume: True makes the solution resumable. Such a solution continues that solve, with its step and order.
        sensitivity: "forward" for few inputs, "adjoint" for few outputs, or "auto" for the cheaper.
        backend: "kernel" for native code on a CPU or an NVIDIA GPU, "xla" for any platform, or "auto". See `explain`.
        switches: Find the jumps, tables and pulses in `f` from its trace, so that none is stepped over and
            derivatives allow for them.
        noise: A `Noise`, which makes the equation stochastic. It needs `dt`. The methods are then "euler",
            "linearly_implicit", "linearly_implicit_euler", "shark" and "sriw1".

    Returns:
        A `Solution`. Look at its `ok`, or call its `check()`.

    Example:
        >>> sol = solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0)
        >>> print(f"{sol.y:.4f}")
        0.1353
    """
    return solve_call(SolveArguments(**locals()))


def call_of(*arguments: Any, **options: Any) -> SolveArguments:
    """Complete some arguments of `solve` with its defaults."""
    bound = signature(solve).bind(*arguments, **options)
    bound.apply_defaults()
    return SolveArguments(**bound.arguments)


def solve_call(call: SolveArguments) -> Solution:
    """Do the work of `solve`."""
    shown = isinstance(call.saveat, str), bool(call.dense)
    if not jax.config.values["jax_debug_nans"]:
        with without_collections():
            return _dispatch(*_prepare(call), *shown)
    with jax.debug_nans(False):  # NaN also pads the results, so only the status can tell of a real one.
        solution = _dispatch(*_prepare(call), *shown)
    if not is_traced(solution.status) and int(solution.status) in (Status.NOT_FINITE, Status.INVALID_INPUT):
        raise FloatingPointError(f"The solve met NaN at t = {solution.t}. {Status(int(solution.status)).advice}")
    return solution


@dataclass(frozen=True)
class Explanation:
    """How a solve would run: on which `backend`, for what `reason`, with which `method`, and what is `found` in f."""

    backend: str
    reason: str
    method: Method
    found: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [f"{self.backend}: {self.reason}"]
        if isinstance(self.method, Switching):
            lines.append(f"auto: {self.method.reason}")
        return "\n".join([*lines, *self.found])


def explain(
    f: UserFunction,
    t_span: Numbers,
    y0: Any,
    args: Any = None,
    *,
    derivative: str | None = None,
    **options: Any,
) -> Explanation:
    """Say which back end `solve` would use for these arguments on the default device, and why. Nothing is run.

    Args:
        f: As for `solve`.
        t_span: Likewise.
        y0: Likewise.
        args: Likewise.
        derivative: "grad" or "jvp" asks about that derivative in `args`; or in `y0`, if they hold no floats.
        **options: Any options of `solve`; or with `changes` and `key`, of `gillespie`.

    Returns:
        An object to print. It has the `backend`, the `reason` for it, the `method`, and what was `found` in f.

    Example:
        >>> import jaxode
        >>> jaxode.explain(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, backend="xla").backend
        'xla'
    """
    check_choice("derivative", derivative, (None, "grad", "jvp"))
    if "changes" in options:
        options["noise"] = Reactions(options.pop("changes"), options.pop("key", None))
    model, chosen, request = _prepare(call_of(f, t_span, y0, args, **options))
    problem, inputs, settings = _shapes(model, _key(request))
    platform = default_platform()
    found = problem.found.describe(for_derivative=derivative is not None)
    if request.key is None:
        tasks = tasks_of(problem, chosen, inputs, settings, derivative)
    else:
        tasks = stochastic.tasks_of(model, problem, chosen, inputs, settings, derivative)
        found = stochastic.describe(model, chosen.method), *found
    obstacles = (task.obstacle(platform) for task in tasks)
    if obstacle := next(filter(None, obstacles), None):
        return Explanation(backend="xla", reason=obstacle, method=chosen.method, found=found)
    what = "the whole solve compiles to one native loop"
    if derivative is not None:
        what = "the solve and its derivative compile to native loops"
    where = "a CPU" if platform == "cpu" else "an NVIDIA GPU"
    return Explanation(
        backend="kernel", reason=f"the platform is {where}, and {what}", method=chosen.method, found=found
    )


def _prepare(call: SolveArguments) -> tuple[TracedModel, Options, Request]:
    """Check a call, and part what is static in it from what is not."""
    if not isinstance(call.switches, bool):
        raise ValueError(f"switches must be True or False; got {call.switches!r}. Give times as breakpoints.")
    if call.noise is not None:
        stochastic.check_options(call)
    elif isinstance(call.method, str) and call.method in STOCHASTIC_METHODS.keys() - {"euler"}:
        raise ValueError(f"method={call.method!r} is for stochastic equations, so it needs noise.")
    y0 = as_arrays("y0", call.y0)
    state = Layout.of(y0, float_dtype(y0))
    if not sum(state.sizes):
        raise ValueError(f"y0 must hold at least one number; got {call.y0!r}.")
    if call.observe is not None and call.saveat is None:
        raise ValueError("observe says what to save at the times in saveat, so give saveat too.")
    if saves_steps := isinstance(call.saveat, str):
        check_choice("Unless it holds times, saveat", call.saveat, ("steps",))
    is_dense = call.dense or saves_steps
    t0, t1 = times.check_span(call.t_span)
    doses = times.check_doses(call.doses)
    mass = check.check_mass(state, call.mass)
    sizes = {name: getattr(call, name) for name in ("dt", "first_step", "min_step", "max_step")}
    limits = check.check_tolerances(state, call.rtol, call.atol)
    limits |= check.check_steps(is_dense, call.max_steps, **sizes)
    bounds = check.check_nonnegative(state, call.nonnegative, mass)
    events = check_events(call.events)
    model, args, closures = trace_model(
        state,
        y0,
        call.args,
        call.f,
        call.observe,
        events,
        doses,
        mass,
        bounds,
        call.switches,
        (t0, t1.true),
        call.noise,
    )
    schedule = (
        *times.check_saveat(None if saves_steps else call.saveat, t0, t1),
        times.check_stops(call.breakpoints, doses, t0),
    )
    request = Request(
        t0,
        t1,
        y0,
        args,
        closures,
        *schedule,
        None if doses is None else doses.amounts,
        mass if is_traced(mass) else None,
        limits,
    )
    if call.noise is not None:
        random_method = stochastic.choose_method(call, model, request)
        options = check.check_choices(random_method, None, call.backend, call.sensitivity, dense=0, resumable=False)
        return model, options, request._replace(key=key_words(call.noise.key))
    rtol = check.typical_rtol(state, limits["rtol"])
    problem = _shapes(model, _key(request))[0]
    method = check.choose_method(
        problem,
        state,
        call.method,
        call.controller,
        call.backend,
        rtol,
        call.dt is not None,
    )
    dense = dense_rows(model, problem, method[0], request) if is_dense else 0
    options = check.check_choices(*method, call.backend, call.sensitivity, dense, resumable=call.resume is not False)
    return model, options, request._replace(earlier=_earlier(call.resume, model, options))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Origin:
    """What a continuation belongs to. That of `auto` suits it whatever it chooses for the next solve."""

    method: Method | None
    state: Layout

    @staticmethod
    def of(model: TracedModel, options: Options) -> "_Origin":
        return _Origin(None if isinstance(options.method, Switching) else options.method, model.state)


def _earlier(resume: bool | Solution, model: TracedModel, options: Options) -> Any:
    if isinstance(resume, bool):
        return None
    if not isinstance(resume, Solution) or resume.continuation is None:
        raise ValueError("resume must be True, or the solution of an earlier solve that had resume=True.")
    if resume.continuation[0] != _Origin.of(model, options) or jnp.ndim(resume.t):
        raise ValueError("resume must be one member's solution, with the same method and the same shape of state.")
    return resume.t, resume.y, resume.continuation[1]


def _key(request: Request) -> Shapes:
    return shapes_key(jax.tree.map(lambda leaf: shape_of(jax.typeof(leaf)), request))


@lru_cache(maxsize=256)
def _shapes(model: TracedModel, key: Shapes) -> tuple[FlatProblem, Inputs, Settings]:
    inputs, settings = jax.eval_shape(partial(to_inputs, model), key[0].unflatten(key[1]))
    return build_problem(model, shapes_key(inputs)), inputs, settings


def _dispatch(model: TracedModel, options: Options, request: Request, saves_steps: bool, is_dense: bool) -> Solution:
    """An eager call of a small system runs unoptimised, until such calls have lost the time that optimising takes."""
    if is_eager() and options.backend != "xla" and request.key is None:
        problem, inputs, settings = _shapes(model, _key(request))
        task = solving_task(problem, options._replace(sensitivity="auto"), shapes_key((inputs, settings)))
        if is_brief(problem, int(request.limits["max_steps"]), task.unoptimised_attempts) and task.unoptimised:
            solve_one = _solver_of_one(model, options, _types(request), saves_steps, is_dense, task.unoptimised)
            solution = solve_one(request)
            task.unoptimised_attempts += int(solution.stats.steps) + int(solution.stats.rejected)
            return solution
    return _solve_optimised(model, options, request, saves_steps, is_dense, None)


def _solve(
    model: TracedModel, options: Options, request: Request, saves_steps: bool, is_dense: bool, task: Task | None
) -> Solution:
    """A `task` that is given is run as it is, with no rule for derivatives."""
    inputs, settings = vary_together(to_inputs(model, request))
    if task is not None:
        result = run(task, (inputs, settings))
    elif request.key is not None:
        result = stochastic.integrate(model, build_problem(model, shapes_key(inputs)), options, inputs, settings)
    else:
        result = integrate(build_problem(model, shapes_key(inputs)), options, inputs, settings)
    solution = _to_solution(model, options, inputs, result)
    if not saves_steps:
        return solution
    ts, ys = saved_steps(model, inputs, result)
    return replace(solution, ts=ts, ys=model.observed.unpack(ys), dense=solution.dense if is_dense else None)


_solve_optimised = jax.jit(_solve, static_argnums=(0, 1, 3, 4, 5))


def _types(request: Request) -> Types:
    leaves, structure = jax.tree.flatten(request)
    return structure, tuple(map(jax.typeof, leaves))


@lru_cache(maxsize=256)
def _solver_of_one(
    model: TracedModel, options: Options, types: Types, saves_steps: bool, is_dense: bool, task: Task
) -> Callable[[Request], Solution]:
    """Compile an eager solve around an unoptimised kernel."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types[1]]
    recipe = task.identity and (task.identity, options, saves_steps, is_dense)
    solve_one = partial(_solve, model, options, saves_steps=saves_steps, is_dense=is_dense, task=task)
    return stored_program(solve_one, types[0].unflatten(shapes), recipe)


def _to_solution(model: TracedModel, options: Options, inputs: Inputs, result: FlatSolution) -> Solution:
    values = result.values
    unpack = model.state.unpack
    ok = is_ok(result.status)
    ts = ys = dense = None
    if inputs.saveat is not None:
        ts = jnp.where(jnp.arange(len(inputs.saveat), dtype=jnp.int32) < present(result.saves), inputs.saveat, jnp.nan)
        ys = model.observed.unpack(present(values.saved))
    if options.dense:
        start, h, end, order = present(result.steps)
        dense = Dense(
            t0=lax.stop_gradient(inputs.t0),
            start=start,
            h=h,
            end=end,
            order=order,
            coefficients=present(values.coefficients),
            layout=model.state,
        )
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
            Occurrences(t=rows[:, 0], y=unpack(rows[:, 1:]), count=present(result.counts)[i])
            for i, rows in enumerate(values.events)
        ),
        dense=dense,
        continuation=None if result.continuation is None else (_Origin.of(model, options), result.continuation),
    )
