"""`solve`, and `explain`, which says how it would run."""

from collections.abc import Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any

from jax.typing import ArrayLike

from jaxode.backends.platforms import default_platform
from jaxode.calls.prepare import prepare, shaped_problem
from jaxode.calls.run import solve_call
from jaxode.core.choices import check_choice
from jaxode.core.types import UserFunction
from jaxode.events import Doses, Event
from jaxode.frontend.call import Numbers, SolveArguments
from jaxode.methods.base import Method
from jaxode.methods.switching import Switching
from jaxode.noise import Noise, Reactions
from jaxode.sensitivity.rule import tasks_of
from jaxode.solution import Solution
from jaxode.stochastic import call as stochastic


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
        atol: The absolute tolerance: a scalar, or shaped like `y0`. By default 1e-9, or 1e-7 in float32.
        saveat: Times for `sol.ts` and `sol.ys`, in order. They are interpolated, and do not change the steps.
            Or "steps", for the start and the end of each step, up to `max_steps` of them.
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
        mass: A matrix M or a function `M(t, y, args)`, singular or not, for M y' = f. It acts on the flattened state,
            in which a dict's keys are sorted.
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

    Examples:
        >>> sol = solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0)
        >>> print(f"{sol.y:.4f}")
        0.1353
    """
    call = SolveArguments(
        f=f,
        t_span=t_span,
        y0=y0,
        args=args,
        method=method,
        rtol=rtol,
        atol=atol,
        saveat=saveat,
        observe=observe,
        dense=dense,
        dt=dt,
        first_step=first_step,
        min_step=min_step,
        max_step=max_step,
        max_steps=max_steps,
        controller=controller,
        breakpoints=breakpoints,
        doses=doses,
        events=events,
        mass=mass,
        nonnegative=nonnegative,
        resume=resume,
        sensitivity=sensitivity,
        backend=backend,
        switches=switches,
        noise=noise,
    )
    return solve_call(call)


def call_of(*arguments: Any, **options: Any) -> SolveArguments:
    """Complete some arguments of `solve` with its defaults."""
    bound = signature(solve).bind(*arguments, **options)
    bound.apply_defaults()
    return SolveArguments(**bound.arguments)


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
        f: The right-hand side, as for `solve`.
        t_span: The start and the end.
        y0: The initial state.
        args: Any pytree, passed on to `f`.
        derivative: "grad" or "jvp" asks about that derivative in `args`; or in `y0`, if they hold no floats.
        **options: Any options of `solve`; or with `changes` and `key`, of `gillespie`.

    Returns:
        An object to print. It has the `backend`, the `reason` for it, the `method`, and what was `found` in f.

    Examples:
        >>> import jaxode
        >>> jaxode.explain(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, backend="xla").backend
        'xla'
    """
    check_choice("derivative", derivative, (None, "grad", "jvp"))
    if "changes" in options:
        options["noise"] = Reactions(options.pop("changes"), options.pop("key", None))
    model, chosen, request = prepare(call_of(f, t_span, y0, args, **options))
    problem, inputs, settings = shaped_problem(model, request)
    found = problem.found.describe(for_derivative=derivative is not None)
    if request.key is None:
        tasks = tasks_of(problem, chosen, inputs, settings, derivative)
    else:
        tasks = stochastic.tasks_of(model, problem, chosen, inputs, settings, derivative)
        found = (stochastic.describe(model, chosen.method), *found)

    platform = default_platform()
    for task in tasks:
        if obstacle := task.obstacle(platform):
            return Explanation(backend="xla", reason=obstacle, method=chosen.method, found=found)
    what = "the whole solve compiles to one native loop"
    if derivative is not None:
        what = "the solve and its derivative compile to native loops"
    where = "a CPU" if platform == "cpu" else "an NVIDIA GPU"
    reason = f"the platform is {where}, and {what}"
    return Explanation(backend="kernel", reason=reason, method=chosen.method, found=found)
