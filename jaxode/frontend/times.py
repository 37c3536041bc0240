"""Check the span, the save times and the stops, and count them from t0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.core.layout import array_module, as_arrays, is_traced, show
from jaxode.core.types import AnyArray
from jaxode.events import Doses
from jaxode.frontend.options import real_array

_SAVEAT_SLACK = 4  # Roundings. The ends of a `linspace` or an `arange` may miss the span by so much.


class Times(NamedTuple):
    """One time or an array of them, in both of the forms that the driver uses.

    Attributes:
        true: As the user gave them.
        offset: Counted from t0. The difference is taken before any rounding to the state's dtype.
    """

    true: AnyArray
    offset: AnyArray


class OrderedStops(NamedTuple):
    """The doses and breakpoints, in the order in which the solve meets them.

    Attributes:
        times: Their times, with a sentinel at each end that no solve reaches.
        dose_indices: The index of the dose that each gives, or -1.
        first: The index of the first stop that is not before t0.
    """

    times: Times
    dose_indices: Array
    first: Array


def _counted_from(t0: AnyArray, times: AnyArray) -> Times:
    """Pair some times with their offsets from t0. Derivatives pass through the true times alone."""
    if is_traced((times, t0)):
        return Times(true=times, offset=jax.lax.stop_gradient(1.0 * times - t0))
    with np.errstate(invalid="ignore"):
        true = np.asarray(times, float)
        return Times(true=true, offset=true - np.asarray(t0, float))


def check_span(t_span: Any) -> tuple[AnyArray, Times]:
    """Return t0, and t1 in both its forms."""
    try:
        first, last = t_span
    except (TypeError, ValueError):
        raise ValueError(f"t_span must be a pair (t0, t1); got {t_span!r}. Pass output times as saveat.") from None
    t0, t1 = (real_array("Each end of t_span", t, ndim=0) for t in (first, last))
    t0 = t0 if is_traced(t0) else np.asarray(t0, float)
    return t0, _counted_from(t0, t1)


def check_saveat(saveat: object, t0: AnyArray, t1: Times) -> tuple[Times | None, AnyArray | bool]:
    """Return the save times, and whether they are in order and within the span.

    If they are known not to be, that is an error. If it is not known until run time, the flag sets a status.
    """
    if saveat is None:
        return None, True
    given = real_array("saveat", saveat, ndim=1)
    times = _counted_from(t0, given)
    xp = array_module((times, t1))
    ahead = xp.where(t1.offset < 0, -1, 1) * times.offset
    eps = jnp.finfo(given.dtype if given.dtype.kind == "f" else float).eps
    slack = _SAVEAT_SLACK * eps * (xp.abs(t0) + xp.abs(times.true))
    inside = xp.all((ahead >= -slack) & (ahead <= xp.abs(t1.offset) + slack) & xp.isfinite(ahead))
    ordered = xp.all(ahead[1:] >= ahead[:-1])
    if not is_traced((times, t1)) and not np.isnan(t1.offset) and not (inside and ordered):
        wanted = "lie within" if not inside else "be in order from the start to the end of"
        shown = np.array2string(np.asarray(times.true), threshold=8)
        raise ValueError(f"saveat must {wanted} t_span = ({t0}, {t1.true}); got {shown}.")
    if not is_traced(given) and np.any(np.diff(given) > 0) and np.any(np.diff(given) < 0):
        raise ValueError(f"saveat must be in order; got {np.array2string(np.asarray(given), threshold=8)}.")
    return times, inside & ordered


def check_doses(doses: object) -> Doses | None:
    """Return the doses with arrays for leaves, or None if there are none."""
    if doses is None:
        return None
    if not isinstance(doses, Doses):
        raise TypeError(f"doses must be jaxode.Doses(times, amounts); got {doses!r}.")
    times = real_array("The doses' times", doses.times, ndim=1)
    amounts = as_arrays("The doses' amounts", doses.amounts)
    if any(np.shape(leaf)[:1] != times.shape for leaf in jax.tree.leaves(amounts)):
        raise ValueError(
            f"The doses' amounts need a leading axis of {len(times)}, one entry for each time; got {show(amounts)}."
        )
    return Doses(times, amounts, doses.apply) if len(times) else None


def check_stops(breakpoints: object, doses: Doses | None, t0: AnyArray) -> list[Times]:
    """Return the times of the doses, and then the breakpoints. Either is left out if there are none."""
    series = [] if doses is None else [doses.times]
    if breakpoints is not None:
        series.append(real_array("breakpoints", breakpoints, ndim=1))
    return [_counted_from(t0, times) for times in series if len(times)]


def order_stops(stops: list[Times], span: Array, dose_count: int) -> OrderedStops:
    """Merge and sort the stops along the solve. The first `dose_count` of them are doses."""
    sign = jnp.where(span < 0, -1, jnp.ones_like(span))
    far = jnp.finfo(span.dtype).max / 2

    def merged(parts: list[AnyArray]) -> Array:
        return jnp.clip(jnp.concatenate(parts).astype(span.dtype), -far, far)

    true = merged([times.true for times in stops])
    offset = merged([times.offset for times in stops])
    order = jnp.argsort(sign * offset).astype(jnp.int32)

    def sorted_between_sentinels(times: Array) -> Array:
        return jnp.concatenate([(-sign * far)[None], times[order], (sign * far)[None]])

    return OrderedStops(
        times=Times(true=sorted_between_sentinels(true), offset=sorted_between_sentinels(offset)),
        dose_indices=jnp.pad(jnp.where(order < dose_count, order, -1), 1),
        first=1 + jnp.sum(sign * offset < 0, dtype=jnp.int32),
    )
