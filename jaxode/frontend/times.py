"""Check the span, the save times and the stops, and count them from t0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.core.layout import as_arrays, is_traced, show
from jaxode.events import Doses
from jaxode.frontend.options import real_array


class Times(NamedTuple):
    """Times as they were given, and as offsets from t0, taken before any rounding to the state's dtype."""

    true: Any
    offset: Any


def _counted(value: Any, t0: Any) -> Times:
    if is_traced((value, t0)):
        return Times(value, jax.lax.stop_gradient(1.0 * value - t0))
    with np.errstate(invalid="ignore"):
        return Times(np.asarray(value, float), np.asarray(value, float) - np.asarray(t0, float))


def check_span(t_span: Any) -> tuple[Any, Times]:
    """Return t0, and t1."""
    try:
        first, last = t_span
    except (TypeError, ValueError):
        raise ValueError(f"t_span must be a pair (t0, t1); got {t_span!r}. Pass output times as saveat.") from None
    t0, t1 = (real_array("Each end of t_span", t, 0) for t in (first, last))
    t0 = t0 if is_traced(t0) else np.asarray(t0, float)
    return t0, _counted(t1, t0)


def check_saveat(saveat: Any, t0: Any, t1: Times) -> tuple[Times | None, Any]:
    """Return the save times, and whether they are in order and within the span."""
    if saveat is None:
        return None, True
    given = real_array("saveat", saveat, 1)
    times = _counted(given, t0)
    traced = is_traced((times, t1))
    xp: Any = jnp if traced else np
    ahead = xp.where(t1.offset < 0, -1, 1) * times.offset
    # Forgive what rounding does to the ends of a `linspace` or an `arange`.
    slack = 4 * jnp.finfo(given.dtype if given.dtype.kind == "f" else float).eps * (xp.abs(t0) + xp.abs(times.true))
    inside = xp.all((ahead >= -slack) & (ahead <= xp.abs(t1.offset) + slack) & xp.isfinite(ahead))
    ordered = xp.all(ahead[1:] >= ahead[:-1])
    if not traced and not np.isnan(t1.offset) and not (inside and ordered):
        wanted = "lie within" if not inside else "be in order from the start to the end of"
        raise ValueError(
            f"saveat must {wanted} t_span = ({t0}, {t1.true}); got {np.array2string(times.true, threshold=8)}."
        )
    if not is_traced(given) and np.any(np.diff(given) > 0) and np.any(np.diff(given) < 0):
        raise ValueError(f"saveat must be in order; got {np.array2string(np.asarray(given), threshold=8)}.")
    return times, inside & ordered


def check_doses(doses: Any) -> Doses | None:
    """Return the doses with arrays for leaves, or None if there are none."""
    if doses is None:
        return None
    if not isinstance(doses, Doses):
        raise TypeError(f"doses must be jaxode.Doses(times, amounts); got {doses!r}.")
    times = real_array("The doses' times", doses.times, 1)
    amounts = as_arrays("The doses' amounts", doses.amounts)
    if any(np.shape(leaf)[:1] != times.shape for leaf in jax.tree.leaves(amounts)):
        raise ValueError(
            f"The doses' amounts need a leading axis of {len(times)}, one entry for each time; got {show(amounts)}."
        )
    return Doses(times, amounts, doses.apply) if len(times) else None


def check_stops(breakpoints: Any, doses: Doses | None, t0: Any) -> list[Times]:
    """Return the times of the doses, and then the breakpoints."""
    series = [] if doses is None else [doses.times]
    if breakpoints is not None:
        series.append(real_array("breakpoints", breakpoints, 1))
    return [_counted(times, t0) for times in series if len(times)]


def order_stops(stops: list[Times], span: Array, doses: int) -> tuple[Times, Array, Array]:
    """Sort the stops along the solve, between two sentinels.

    Return them, the dose that each one gives or -1, and the index of the first that is not before t0.
    """
    sign = jnp.where(span < 0, -1, jnp.ones_like(span))
    far = jnp.finfo(span.dtype).max / 2
    true, offset = (
        jnp.clip(jnp.concatenate(parts).astype(span.dtype), -far, far) for parts in zip(*stops, strict=True)
    )
    order = jnp.argsort(sign * offset).astype(jnp.int32)
    padded = (jnp.concatenate([(-sign * far)[None], x[order], (sign * far)[None]]) for x in (true, offset))
    return (
        Times(*padded),
        jnp.pad(jnp.where(order < doses, order, -1), 1),
        1 + jnp.sum(sign * offset < 0, dtype=jnp.int32),
    )
