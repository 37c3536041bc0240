"""The arrays of a checked call, and their conversion to the driver's inputs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.constraints import constraints
from jaxode.algebra.field import least_atol
from jaxode.driver.problem import DoseTable, Inputs, Resumption, Settings
from jaxode.frontend.model import TracedModel, split_complex
from jaxode.frontend.options import finest_rtol
from jaxode.frontend.times import Times, order_stops
from jaxode.status import RUNNING, Status


class Request(NamedTuple):
    """All of a call that can change without a new compilation.

    Attributes:
        limits: The tolerances and step options, by name.
        amounts: Those of the doses, or None.
        mass: The mass matrix if it is traced, else None.
        earlier: The t, y and continuation of a solve to resume, or None.
        key: For a random path, the words of its key; else None.
    """

    t0: Any
    t1: Times
    y0: Any
    args: list[Any]
    closures: dict[str, list[Any]]
    saveat: Times | None
    saveat_is_valid: Any
    stops: list[Times]
    amounts: Any
    mass: Any
    limits: dict[str, Any]
    earlier: Any = None
    key: Array | np.ndarray | None = None


def to_inputs(model: TracedModel, request: Request) -> tuple[Inputs, Settings]:
    """Round everything to the state's dtype, sort the stops, and check the values that were traced."""
    request = jax.tree.map(jnp.asarray, request)
    dtype = model.state.dtype
    t0, (t1, span), saveat = jax.tree.map(lambda x: x.astype(dtype), (request.t0, request.t1, request.saveat))
    y0 = model.state.pack(request.y0)
    stops = Times(true=None, offset=None)
    doses = None
    first_stop = None
    if request.stops:
        count = len(request.stops[0].true) if model.has("dose") else 0
        stops, which, first_stop = order_stops(request.stops, span, count)
        doses = DoseTable(which, request.amounts) if count else None
    mass = None if request.mass is None else (request.mass, *constraints(lax.stop_gradient(request.mass)))
    limits: dict[str, Any] = {
        name: x if x is None else x.astype(jnp.int32 if name == "max_steps" else dtype)
        for name, x in request.limits.items()
    }
    inputs = Inputs(
        t0=t0,
        t1=t1,
        y0=y0,
        args=request.args,
        closures=request.closures,
        saveat=None if saveat is None else saveat.true,
        stops=stops.true,
        doses=doses,
        mass=mass,
        undershoot=_undershoot(model, limits["atol"]) if model.with_roots else None,
    )
    unpadded = [x for k, x in enumerate(request.args) if k not in model.padded]
    sound = jnp.isfinite(t0) & jnp.all(jnp.isfinite(y0))
    sound &= _no_nan((span, unpadded, request.stops, request.amounts, request.mass))
    checks = [
        (sound, Status.INVALID_INPUT),
        (request.saveat_is_valid, Status.INVALID_SAVEAT),
        (_valid(**limits), Status.INVALID_OPTION),
    ]
    status = jnp.int32(RUNNING)
    for passed, code in reversed(checks):
        status = jnp.where(passed, status, jnp.int32(code))
    limits["atol"] += least_atol(dtype)
    resume = None
    if request.earlier is not None:
        t, y, continuation = request.earlier
        resume = Resumption((t == t0) & jnp.all(model.state.pack(y) == y0), continuation)
    offsets = None if saveat is None else jnp.clip(saveat.offset, jnp.minimum(span, 0), jnp.maximum(span, 0))
    inputs, forcing = split_complex(inputs), model.findings(inputs).forcing
    marks = [] if forcing is None else forcing.marks(model.operands(t0, y0, lax.stop_gradient(inputs)))
    settings = Settings(
        status=status,
        span=span,
        saveat=offsets,
        stops=stops.offset,
        first_stop=first_stop,
        resume=resume,
        marks=marks,
        **limits,
    )
    settings = settings._replace(key=None if request.key is None else jnp.asarray(request.key))
    return inputs, lax.stop_gradient(settings)


def _undershoot(model: TracedModel, atol: Array) -> Array:
    """A step's error is a root mean square, so one component may have sqrt(n) times its share; and errors add up."""
    return lax.stop_gradient(2 * model.size**0.5 * atol)


def _no_nan(tree: Any) -> Array:
    leaves = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return ~jnp.any(jnp.stack([jnp.any(jnp.isnan(leaf)) for leaf in leaves]))


def _valid(rtol: Array, atol: Array, min_step: Array | None, max_steps: Array, **sizes: Array | None) -> Array:
    valid = jnp.all((atol >= 0) & ((rtol >= finest_rtol(rtol.dtype)) | (rtol == 0) & (atol > 0)))
    for size in sizes.values():
        valid &= True if size is None else size > 0
    return valid & (True if min_step is None else min_step >= 0)
