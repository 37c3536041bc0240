"""Check the options of a call. What is known now raises an error; what is traced is left to set a status."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxode.algebra.structure import LARGEST_DENSE
from jaxode.backends.costs import estimate_costs
from jaxode.backends.platforms import default_platform, target_for
from jaxode.compiler.cost import MOST_EQUATIONS, MOST_FACTOR_ENTRIES
from jaxode.core.choices import check_choice
from jaxode.core.layout import Layout, array_module, as_array, is_traced
from jaxode.core.types import AnyArray, UserFunction
from jaxode.driver.controllers import CONTROLLERS, Controller
from jaxode.driver.problem import FlatProblem, Options
from jaxode.frontend.call import Numbers, SolveArguments
from jaxode.frontend.halves import count_positions
from jaxode.methods.base import Context, Method
from jaxode.methods.catalogue import named
from jaxode.methods.doubling import Doubled
from jaxode.methods.nordsieck import Nordsieck
from jaxode.methods.order_choice import RULES

DEFAULT_TOLERANCES = {8: (1e-6, 1e-9), 4: (1e-4, 1e-7)}  # (rtol, atol), by the bytes in a float.
_MAX_STEPS = 100_000  # The default. A member that needs more has usually gone wrong, and would hold up its batch.
_MAX_DENSE_STEPS = 4096  # The default with dense output, where each step takes memory.
_MAX_FIXED_STEPS = 100_000_000  # The default with dt, where the user has chosen the number of steps.
_MOST_STEPS = 2**31 - 1  # Steps are counted in an int32.
_FOR_FLOAT64 = '. For float64, call jax.config.update("jax_enable_x64", True) and pass a float64 y0'


class Limits(NamedTuple):
    """The tolerances and the limits on the steps, with the meanings that `solve` gives them.

    A tolerance is a scalar, or has an entry for each component of the flat state. Sizes that were not given are None.
    """

    rtol: AnyArray
    atol: AnyArray
    dt: AnyArray | None
    first_step: AnyArray | None
    min_step: AnyArray | None
    max_step: AnyArray | None
    max_steps: AnyArray


def finest_rtol(dtype: np.dtype) -> float:
    """Return the tightest relative tolerance that rounding leaves any meaning to."""
    return float(jnp.finfo(dtype).eps) * 0.8


def real_array(name: str, value: object, ndim: int) -> AnyArray:
    """Convert an option to a real scalar or vector."""
    array = as_array(name, value)
    if array.ndim != ndim or array.dtype.kind == "c":
        wanted = "a real scalar" if ndim == 0 else "a one-dimensional array of real numbers"
        raise ValueError(
            f"{name} must be {wanted}; got shape {array.shape} of {array.dtype}. To vary it by member, use jax.vmap."
        )
    return array


def _require(name: str, value: AnyArray, holds: Callable[[np.ndarray], ArrayLike], wanted: str) -> None:
    """Refuse an option unless a test `holds` for all its entries. A traced one is left to be checked at run time."""
    if not is_traced(value) and not np.all(holds(np.asarray(value))):
        raise ValueError(f"{name} must be {wanted}; got {value}.")


def check_limits(state: Layout, call: SolveArguments) -> Limits:
    """Check the tolerances and the limits on the steps, and fill in their defaults."""
    tolerances = check_tolerances(state, call.rtol, call.atol)
    sizes = _check_step_sizes(dt=call.dt, first_step=call.first_step, min_step=call.min_step, max_step=call.max_step)
    return Limits(
        rtol=tolerances["rtol"],
        atol=tolerances["atol"],
        dt=sizes.get("dt"),
        first_step=sizes.get("first_step"),
        min_step=sizes.get("min_step"),
        max_step=sizes.get("max_step"),
        max_steps=_check_max_steps(call),
    )


def check_tolerances(state: Layout, rtol: Any, atol: Any) -> dict[str, AnyArray]:
    """Return each tolerance as a scalar, or with one entry for each component."""
    default_rtol, default_atol = DEFAULT_TOLERANCES[state.dtype.itemsize]
    rtol = state.spread("rtol", default_rtol if rtol is None else rtol)
    atol = state.spread("atol", default_atol if atol is None else atol)
    for name, value in {"rtol": rtol, "atol": atol}.items():
        _require(name, value, lambda x: np.isrealobj(x) and x >= 0, "0 or more")
    finest = finest_rtol(state.dtype)
    remedy = _FOR_FLOAT64 if state.dtype == np.float32 else ""
    if not is_traced(rtol) and np.any((rtol > 0) & (rtol < finest)):
        raise ValueError(f"rtol={rtol} is finer than {state.dtype} can resolve, which is {finest:.1e}{remedy}.")
    if not is_traced((rtol, atol)) and np.any((rtol == 0) & (atol == 0)):
        raise ValueError("rtol and atol cannot both be 0.")
    return {"rtol": rtol, "atol": atol}


def _check_step_sizes(**sizes: ArrayLike | None) -> dict[str, AnyArray]:
    """Check dt, first_step, min_step and max_step, and return those that were given."""
    given = {name: real_array(name, value, ndim=0) for name, value in sizes.items() if value is not None}
    for name, value in given.items():
        if name == "min_step":
            _require(name, value, lambda x: (x >= 0) & (x < np.inf), "0 or more")
        else:
            _require(name, value, lambda x: x > 0, "positive, whichever way time runs")
    if "dt" in given and len(given) > 1:
        raise ValueError(f"dt fixes the step, so it cannot go with {' or '.join(given.keys() - {'dt'})}.")
    if {"min_step", "max_step"} <= given.keys() and not is_traced(given) and given["min_step"] > given["max_step"]:
        raise ValueError(f"min_step={given['min_step']} exceeds max_step={given['max_step']}.")
    return given


def _check_max_steps(call: SolveArguments) -> AnyArray:
    """Return max_steps, or its default."""
    default = _MAX_STEPS if call.dt is None else _MAX_FIXED_STEPS
    if call.keeps_steps:
        default = _MAX_DENSE_STEPS
    max_steps = real_array("max_steps", default if call.max_steps is None else call.max_steps, ndim=0)
    _require("max_steps", max_steps, lambda x: (x >= 1) & (x == np.floor(x)), "a positive whole number")
    if not is_traced(max_steps):
        return np.asarray(min(float(max_steps), _MOST_STEPS), np.int32)
    if call.keeps_steps:
        raise ValueError('With dense=True or saveat="steps", max_steps sizes a buffer, so it cannot be traced.')
    return max_steps


def check_mass(state: Layout, mass: Numbers | UserFunction | None) -> AnyArray | UserFunction | None:
    """Return the mass matrix for the flat real state. A function is left as it is."""
    if mass is None:
        return None
    if callable(mass):
        if any(state.is_complex):
            raise ValueError("If mass is a function, y0 must be real.")
        return mass
    matrix = as_array("mass", mass)
    size = sum(state.sizes[: len(state.shapes)])
    xp = array_module(matrix)
    if matrix.shape != (size, size):
        raise ValueError(
            f"mass must have shape {(size, size)}, a row for each entry of the flattened y0; got {matrix.shape}."
        )
    _require("mass", matrix, np.isfinite, "finite")
    if all(state.is_complex):  # The flat state holds the real parts, and then the imaginary parts.
        matrix = xp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    elif any(state.is_complex) or matrix.dtype.kind == "c":
        raise ValueError("With a mass matrix, the leaves of y0 must be all complex, or all real and the matrix too.")
    return xp.asarray(matrix, state.dtype)


def check_nonnegative(state: Layout, nonnegative: Any, mass: AnyArray | UserFunction | None) -> tuple[bool, ...] | None:
    """Return a flag for each component, or None if none is set."""
    with jax.ensure_compile_time_eval():
        flags = state.spread("nonnegative", nonnegative)
    if is_traced(flags) or flags.dtype != bool:
        raise ValueError(f"nonnegative must be True, or Python or NumPy booleans shaped like y0; got {nonnegative!r}.")
    if not flags.any():
        return None
    if mass is not None or any(state.is_complex):
        raise ValueError("nonnegative cannot go with a mass matrix or a complex state.")
    return tuple(np.broadcast_to(flags, sum(state.sizes)).tolist())


def typical_rtol(state: Layout, rtol: AnyArray) -> float:
    """Return the rtol for which a method is set up: the tightest; or the default, if that is traced or 0."""
    default_rtol, _ = DEFAULT_TOLERANCES[state.dtype.itemsize]
    return default_rtol if is_traced(rtol) or not rtol.min() else float(rtol.min())


def choose_method(
    problem: FlatProblem,
    state: Layout,
    choice: str | Method,
    controller: str | None,
    backend: str,
    rtol: float,
    fixed: bool,
) -> tuple[Method, Controller | None]:
    """Return the method as it will run on a problem, and its controller; or say why it cannot.

    Args:
        problem: The problem.
        state: The layout of its state.
        choice: The user's `method`.
        controller: The user's `controller`.
        backend: The user's `backend`, which sets the largest Jacobian that can be factored.
        rtol: The tolerance for which the method is set up.
        fixed: Whether the steps are fixed.
    """
    method = named(choice)
    label = repr(choice) if isinstance(choice, str) else type(choice).__name__
    mass = problem.has_mass
    if mass and not method.accepts_mass:
        raise ValueError(
            f'method={label} cannot take a mass matrix. Use "auto", "rodas5p", "rodas4", "radau5" or "bdf".'
        )
    target = target_for(backend, default_platform())
    is_too_large = partial(problem.structure.is_too_large, target, pivoting=fixed or mass)
    context = Context(
        rtol=rtol,
        fixed=fixed,
        mass=mass,
        linearizable=lambda: problem.has_jvp and not is_too_large(),
        costs=partial(estimate_costs, problem),
        positions=partial(count_positions, problem, state),
        reaches_end=all(rule.ending is None for rule in problem.events),
    )
    method = method.specialised(context)
    if method.stiff and not problem.has_jvp:
        raise ValueError(
            f"method={label} needs the Jacobian, but f holds a callback or a custom_vjp. "
            "Give it a custom_jvp, or use an explicit method."
        )
    if method.stiff and is_too_large():
        size = problem.structure.size
        raise ValueError(
            f"method={label} would need a dense Jacobian of {size:,} equations, "
            f"{16 * size**2 / 2**30:,.0f} GiB for each member with its factors; the limit is {LARGEST_DENSE:,}. "
            f"A larger system needs a narrow band; or, in the kernel, at most {MOST_EQUATIONS:,} equations and "
            f"{MOST_FACTOR_ENTRIES:,} entries in its factors. Else use an explicit method."
        )
    return _with_controller(method, label, controller, fixed)


def _with_controller(
    method: Method, label: str, controller: str | None, fixed: bool
) -> tuple[Method, Controller | None]:
    """Pair a method, which errors call by its `label`, with a controller; or with None, if it chooses its own steps."""
    if fixed and controller is not None:
        raise ValueError("dt fixes the step, so it cannot go with controller.")
    if fixed:
        return method, None
    if method.controller is not None:
        check_choice("controller", controller or method.controller, list(CONTROLLERS))
        estimating = method if method.has_estimate else Doubled(method)
        return estimating, CONTROLLERS[controller or method.controller]
    if controller is None:
        return method, None
    if not isinstance(method, Nordsieck):
        raise ValueError(f"method={label} has its own rule for the step, and takes no controller.")
    check_choice(f"For method={label}, controller", controller, list(RULES))
    return replace(method, order_choice=controller), None


def check_choices(
    method: Method, controller: Controller | None, backend: str, sensitivity: str, dense: int, resumable: bool
) -> Options:
    """Gather the options that shape the compiled program."""
    check_choice("backend", backend, ("auto", "kernel", "xla"))
    check_choice("sensitivity", sensitivity, ("auto", "forward", "adjoint"))
    if dense and sensitivity == "adjoint":
        raise ValueError('dense=True is differentiated forwards only; use saveat with sensitivity="adjoint".')
    return Options(method, controller, backend, sensitivity, dense, resumable)
