"""What depends on the time between two reactions: the rates, and the conditions of events."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.core.flow import loop, when
from jaxode.driver.problem import FlatProblem, Inputs
from jaxode.frontend.model import TracedModel
from jaxode.frontend.tracing import Traced
from jaxode.jaxprs.liveness import needs
from jaxode.jaxprs.table import Nature
from jaxode.switches.flat import Flat, Kind
from jaxode.switches.intervals import Interval, Unbounded, enclose
from jaxode.switches.surfaces import Held

_MOST_PROBES = 300  # A search that takes more stops where it has got to, and the next goes on from there.
_SLACK = 16  # Roundings, which interval arithmetic does not allow for.


def reads_time(model: TracedModel, name: str) -> bool:
    """Tell whether one of the user's functions depends on the time."""
    return needs(dict(model.functions)[name].jaxpr).inputs[model.closure_length(name)]


def rates_vary(model: TracedModel) -> bool:
    """Tell whether the rates can change between two reactions, other than at the switches that end windows."""
    return _vary(dict(model.functions)["f"], model.closure_length("f"))


@lru_cache(maxsize=256)
def _vary(rates: Traced, time: int) -> bool:
    kinds = {time: Kind.TIME, time + 1: Kind.STATE}
    flat = Flat(rates.jaxpr, [kinds.get(k, Kind.FIXED) for k in range(len(rates.jaxpr.in_avals))])
    sliding = {flat.inputs[time]}  # The values that change continuously with the time.
    for operation in flat.operations:
        if not sliding.isdisjoint(operation.inputs):
            if operation.kind != Kind.TIME:
                return True
            sliding.update(() if operation.nature is Nature.STEP else operation.outputs)
    return flat.results[0] in sliding


def bound_on_total(model: TracedModel, problem: FlatProblem, p: Inputs, y: Array, times: Interval) -> Array:
    """Bound the sum of the rates over some times that no switch lies between. Infinity says nothing."""
    forcing = problem.found.forcing

    def total(t: Array) -> Array:
        if forcing is None:
            return jnp.sum(model.call("f", t, y, p))
        held = Held.at(forcing.flat, forcing.switching, problem.operands(times.low, y, p))
        return jnp.sum(held.values(forcing.flat.results[:1], problem.operands(t, y, p))[0])

    try:
        bound = enclose(total, times).high
    except Unbounded as error:
        raise ValueError(
            f"The rates depend on the time through {error}, for which jaxode knows no bounds; and without them it "
            "could miss a pulse. Write that part with other operations, or as a table with jnp.interp."
        ) from None
    return jnp.where(jnp.isnan(bound), jnp.inf, bound * (1 + _SLACK * jnp.finfo(bound.dtype).eps))


class _SignSearch(NamedTuple):
    """No condition has changed its sign before `t`; whether one has there; and how far to look next."""

    t: Array
    is_found: Array
    width: Array
    probes: Array


def first_change_of_sign(conditions: Callable[[Array], Array], t0: Array, start: Array, end: Array) -> Array:
    """Return the first time after `start` at which some condition has another sign, or else `end`.

    The times are counted from t0. Each stretch is passed only once interval arithmetic shows it to be safe, so that a
    brief change is found too. Where a condition cannot be bounded, only the ends of stretches are looked at.
    """
    signs = jnp.sign(conditions(t0 + start))
    eps = jnp.finfo(start.dtype).eps

    def keeps_signs(values: Array) -> Array:
        return jnp.all((jnp.sign(values) == signs) | jnp.isnan(signs))

    def is_safe(low: Array, high: Array) -> Array:
        try:
            bounds = enclose(conditions, Interval(t0 + low, t0 + high))
        except Unbounded:
            return keeps_signs(conditions(t0 + high))
        return keeps_signs(bounds.low) & keeps_signs(bounds.high)

    def probe(search: _SignSearch) -> _SignSearch:
        ahead = jnp.minimum(search.t + search.width, end)
        is_finest = search.width <= 2 * eps * (jnp.abs(t0) + search.t) + jnp.finfo(start.dtype).tiny ** 0.5
        is_clear = is_safe(search.t, ahead)
        return _SignSearch(
            t=jnp.where(is_clear | is_finest, ahead, search.t),
            is_found=is_finest & ~keeps_signs(conditions(t0 + ahead)),
            width=jnp.where(is_clear | is_finest, 2, 0.25) * search.width,
            probes=search.probes + 1,
        )

    def is_unfinished(search: _SignSearch) -> Array:
        return (search.t < end) & ~search.is_found & ((search.probes < _MOST_PROBES) | (search.t == start))

    def searched(_: Array) -> Array:
        width = jnp.where(jnp.isinf(end), jnp.maximum(start, 1), end - start)
        return loop(
            is_unfinished, probe, _SignSearch(t=start, is_found=jnp.bool(False), width=width, probes=jnp.int32(0))
        ).t

    return when(~is_safe(start, end), searched, end, rare=True)
