"""Check the options of a call. What is known now raises an error; what is traced is left to set a status."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxode.algebra.structure import LARGEST_DENSE
from jaxode.backends.costs import estimate_costs
from jaxode.backends.platforms import default_platform, target_for
from jaxode.compiler.cost import MOST_EQUATIONS, MOST_FACTOR_ENTRIES
from jaxode.core.choices import check_choice
from jaxode.core.layout import Layout, as_array, is_traced
from jaxode.driver.controllers import CONTROLLERS, Controller
from jaxode.driver.problem import FlatProblem, Options
from jaxode.frontend.halves import count_positions
from jaxode.methods.base import Context, Method
from jaxode.methods.catalogue import named
from jaxode.methods.doubling import Doubled
from jaxode.methods.nordsieck import Nordsieck
from jaxode.methods.order_choice import RULES

DEFAULT_TOLERANCES = {8: (1e-6, 1e-9), 4: (1e-4, 1e-7)}  # By the bytes in a float.
_MAX_STEPS = 100_000
_MAX_DENSE_STEPS = 4096
_MOST_STEPS = 2**31 - 1
_FOR_FLOAT64 = '. For float64, call jax.config.update("jax_enable_x64", True) and pass a float64 y0'


def finest_rtol(dtype: np.dtype) -> float:
    """Return the tightest relative tolerance that rounding leaves any meaning to."""
    return float(jnp.finfo(dtype).eps) * 0.8


def real_array(name: str, value: Any, ndim: int) -> Any:
    """Convert an option to a real scalar or vector."""
    array = as_array(name, value)
    if array.ndim != ndim or array.dtype.kind == "c":
        wanted = "a real scalar" if ndim == 0 else "a one-dimensional array of real numbers"
        raise ValueError(
            f"{name} must be {wanted}; got shape {array.shape} of {array.dtype}. To vary it by member, use jax.vmap."
        )
    return array


def _require(name: str, value: Any, holds: Callable[[np.ndarray], Any], wanted: str) -> None:
    if not is_traced(value) and not np.all(holds(np.asarray(value))):
        raise ValueError(f"{name} must be {wanted}; got {value}.")


def check_tolerances(state: Layout, rtol: Any, atol: Any) -> dict[str, Any]:
    """Return each tolerance as a scalar, or with one entry for each component."""
    defaults = DEFAULT_TOLERANCES[state.dtype.itemsize]
    rtol, atol = (
        state.spread(name, default if value is None else value)
        for name, value, default in zip(("rtol", "atol"), (rtol, atol), defaults, strict=True)
    )
    for name, value in {"rtol": rtol, "atol": atol}.items():
        _require(name, value, lambda x: np.isrealobj(x) and x >= 0, "0 or more")
    finest = finest_rtol(state.dtype)
    remedy = _FOR_FLOAT64 if state.dtype == np.float32 else ""
    if not is_traced(rtol) and np.any((rtol > 0) & (rtol < finest)):
        raise ValueError(f"rtol={rtol} is finer than {state.dtype} can resolve, which is {finest:.1e}{remedy}.")
    if not is_traced((rtol, atol)) and np.any((rtol == 0) & (atol == 0)):
        raise ValueError("rtol and atol cannot both be 0.")
    return {"rtol": rtol, "atol": atol}


def check_steps(dense: bool, max_steps: Any, **sizes: Any) -> dict[str, Any]:
    """Check dt, first_step, min_step, max_step and max_steps."""
    steps = {name: None if value is None else real_array(name, value, 0) for name, value in sizes.items()}
    given = {name: value for name, value in steps.items() if value is not None}
    for name, value in given.items():
        if name == "min_step":
            _require(name, value, lambda x: (x >= 0) & (x < np.inf), "0 or more")
        else:
            _require(name, value, lambda x: x > 0, "positive, whichever way time runs")
    if "dt" in given and len(given) > 1:
        raise ValueError(f"dt fixes the step, so it cannot go with {' or '.join(given.keys() - {'dt'})}.")
    if {"min_step", "max_step"} <= given.keys() and not is_traced(given) and given["min_step"] > given["max_step"]:
        raise ValueError(f"min_step={given['min_step']} exceeds max_step={given['max_step']}.")
    if max_steps is None:
        max_steps = _MAX_DENSE_STEPS if dense else 1000 * _MAX_STEPS if "dt" in given else _MAX_STEPS
    max_steps = real_array("max_steps", max_steps, 0)
    _require("max_steps", max_steps, lambda x: (x >= 1) & (x == np.floor(x)), "a positive whole number")
    if dense and is_traced(max_steps):
        raise ValueError('With dense=True or saveat="steps", max_steps sizes a buffer, so it cannot be traced.')
    return steps | {"max_steps": max_steps if is_traced(max_steps) else np.int32(min(float(max_steps), _MOST_STEPS))}


def check_mass(state: Layout, mass: Any) -> Any:
    """Return the mass matrix for the flat real state. A function is left as it is."""
    if mass is None:
        return None
    if callable(mass):
        if any(state.is_complex):
            raise ValueError("If mass is a function, y0 must be real.")
        return mass
    mass = as_array("mass", mass)
    size = sum(state.sizes[: len(state.shapes)])
    xp: Any = jnp if is_traced(mass) else np
    if mass.shape != (size, size):
        raise ValueError(
            f"mass must have shape {(size, size)}, a row for each entry of the flattened y0; got {mass.shape}."
        )
    _require("mass", mass, np.isfinite, "finite")
    if all(state.is_complex):
        mass = xp.block([[mass.real, -mass.imag], [mass.imag, mass.real]])
    elif any(state.is_complex) or mass.dtype.kind == "c":
        raise ValueError("With a mass matrix, the leaves of y0 must be all complex, or all real and the matrix too.")
    return xp.asarray(mass, state.dtype)


def check_nonnegative(state: Layout, nonnegative: Any, mass: Any) -> tuple[bool, ...] | None:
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


def typical_rtol(state: Layout, rtol: Any) -> float:
    """Return the tolerance for which a method that needs to know should prepare."""
    return DEFAULT_TOLERANCES[state.dtype.itemsize][0] if is_traced(rtol) or not rtol.min() else float(rtol.min())


def choose_method(
    problem: FlatProblem,
    state: Layout,
    choice: str | Method,
    controller: str | None,
    backend: str,
    rtol: float,
    fixed: bool,
) -> tuple[Method, Controller | None]:
    """Return the method as it will run, and its controller."""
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
    if fixed and controller is not None:
        raise ValueError("dt fixes the step, so it cannot go with controller.")
    if fixed:
        return method, None
    if method.controller is not None:
        check_choice("controller", controller or method.controller, list(CONTROLLERS))
        return method if method.has_estimate else Doubled(method), CONTROLLERS[controller or method.controller]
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
