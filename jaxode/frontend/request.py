"""The arrays of a checked call, and their conversion to the driver's inputs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.constraints import constraints
from jaxode.algebra.field import least_atol
from jaxode.core.types import AnyArray
from jaxode.driver.problem import Continuation, DoseTable, Inputs, Resumption, Settings
from jaxode.frontend.model import TracedModel, split_complex
from jaxode.frontend.options import Limits, finest_rtol
from jaxode.frontend.times import Times, order_stops
from jaxode.status import RUNNING, Status


class EarlierSolve(NamedTuple):
    """Where the solve that is to be resumed ended, and what it left for the next."""

    t: Array
    y: Any
    continuation: Continuation


class Request(NamedTuple):
    """All of a call that can change without a new compilation.

    Attributes:
        t0: The start.
        t1: The end.
        y0: The initial state, as the user's pytree.
        args: The arrays in the user's args.
        closures: The arrays that each of the user's functions closes over, by the function's name.
        saveat: The times to save at, or None.
        saveat_is_valid: Whether those are in order and within the span.
        stops: The times of the doses, if there are any; and then the breakpoints, if there are any.
        amounts: The amounts of the doses, as the user's pytree; or None.
        mass: The mass matrix if it is traced, else None.
        limits: The tolerances and the limits on the steps.
        earlier: The solve to resume, or None.
        key: For a random path, the words of its key; else None.
    """

    t0: AnyArray
    t1: Times
    y0: Any
    args: list[Any]
    closures: dict[str, list[Any]]
    saveat: Times | None
    saveat_is_valid: AnyArray | bool
    stops: list[Times]
    amounts: Any
    mass: AnyArray | None
    limits: Limits
    earlier: EarlierSolve | None = None
    key: AnyArray | None = None


def to_inputs(model: TracedModel, request: Request) -> tuple[Inputs, Settings]:
    """Round everything to the state's dtype, sort the stops, and check the values that were traced."""
    arrays = jax.tree.map(jnp.asarray, request)
    dtype = model.state.dtype
    t0, (t1, span), saveat = jax.tree.map(lambda x: x.astype(dtype), (arrays.t0, arrays.t1, arrays.saveat))
    y0 = model.state.pack(arrays.y0)
    stops = doses = mass = None
    if arrays.stops:
        dose_count = len(arrays.stops[0].true) if model.has("dose") else 0
        stops = order_stops(arrays.stops, span, dose_count)
        doses = DoseTable(indices=stops.dose_indices, amounts=arrays.amounts) if dose_count else None
    if arrays.mass is not None:
        mass = (arrays.mass, *constraints(lax.stop_gradient(arrays.mass)))
    limits = jax.tree.map(lambda x: x.astype(dtype), arrays.limits._replace(max_steps=None))
    limits = limits._replace(max_steps=arrays.limits.max_steps.astype(jnp.int32))
    inputs = Inputs(
        t0=t0,
        t1=t1,
        y0=y0,
        args=arrays.args,
        closures=arrays.closures,
        saveat=None if saveat is None else saveat.true,
        stops=None if stops is None else jnp.asarray(stops.times.true),
        doses=doses,
        mass=mass,
        undershoot=_undershoot(model, limits.atol) if model.with_roots else None,
    )
    status = _first_status(model, arrays._replace(limits=limits), inputs, span)
    inputs = split_complex(inputs)
    forcing = model.findings(inputs).forcing
    settings = Settings(
        status=status,
        span=span,
        saveat=None if saveat is None else jnp.clip(saveat.offset, jnp.minimum(span, 0), jnp.maximum(span, 0)),
        stops=None if stops is None else jnp.asarray(stops.times.offset),
        first_stop=None if stops is None else stops.first,
        rtol=limits.rtol,
        atol=limits.atol + least_atol(dtype),
        dt=limits.dt,
        first_step=limits.first_step,
        min_step=limits.min_step,
        max_step=limits.max_step,
        max_steps=limits.max_steps,
        resume=None if arrays.earlier is None else _resumption(model, arrays.earlier, t0, y0),
        marks=[] if forcing is None else forcing.marks(model.operands(t0, y0, lax.stop_gradient(inputs))),
        key=arrays.key,
    )
    return inputs, lax.stop_gradient(settings)


def _resumption(model: TracedModel, earlier: EarlierSolve, t0: Array, y0: Array) -> Resumption:
    """An earlier solve's history is of use only if this solve starts exactly where that one ended."""
    applies = (earlier.t == t0) & jnp.all(model.state.pack(earlier.y) == y0)
    return Resumption(applies=applies, earlier=earlier.continuation)


def _undershoot(model: TracedModel, atol: Array) -> Array:
    """Return how far below zero the solver's own error may take each component.

    A step's error is a root mean square, so one of n components may have sqrt(n) times its share; and errors add up.
    """
    return lax.stop_gradient(2 * model.size**0.5 * atol)


def _first_status(model: TracedModel, request: Request, inputs: Inputs, span: Array) -> Array:
    """Return RUNNING; or the status for the first kind of input that turns out, at run time, to be invalid."""
    unpadded_args = [array for position, array in enumerate(request.args) if position not in model.padded]
    are_numbers = jnp.isfinite(inputs.t0) & jnp.all(jnp.isfinite(inputs.y0))
    are_numbers &= _has_no_nan((span, unpadded_args, request.stops, request.amounts, request.mass))
    checks = [
        (are_numbers, Status.INVALID_INPUT),
        (request.saveat_is_valid, Status.INVALID_SAVEAT),
        (_are_valid(request.limits), Status.INVALID_OPTION),
    ]
    status = jnp.int32(RUNNING)
    for passed, code in reversed(checks):
        status = jnp.where(passed, status, jnp.int32(code))
    return status


def _has_no_nan(tree: Any) -> Array:
    leaves = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return ~jnp.any(jnp.stack([jnp.any(jnp.isnan(leaf)) for leaf in leaves]))


def _are_valid(limits: Limits) -> Array:
    """Repeat the checks of `check_limits`, for values that were traced."""
    rtol, atol = limits.rtol, limits.atol
    is_valid = jnp.all((atol >= 0) & ((rtol >= finest_rtol(rtol.dtype)) | (rtol == 0) & (atol > 0)))
    for size in (limits.dt, limits.first_step, limits.max_step):
        if size is not None:
            is_valid &= size > 0
    return is_valid if limits.min_step is None else is_valid & (limits.min_step >= 0)
