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
# The factors in the width of a search's next stretch. Growing faster, or shrinking more slowly, wastes more probes on
# stretches that cannot be shown safe; the opposite takes more probes to cover the time.
_GROWTH_AFTER_SAFE = 2
_SHRINKAGE_AFTER_UNSAFE = 0.25
_ROUNDINGS_IN_BOUND = 16  # A bound on the rates is raised by so many eps, since interval arithmetic ignores rounding.


def reads_time(model: TracedModel, name: str) -> bool:
    """Tell whether one of the user's functions depends on the time."""
    return needs(dict(model.functions)[name].jaxpr).inputs[model.closure_length(name)]


def rates_vary(model: TracedModel) -> bool:
    """Tell whether the rates can change between two reactions, other than at the switches that end windows."""
    return _vary(dict(model.functions)["f"], model.closure_length("f"))


@lru_cache(maxsize=256)
def _vary(rates: Traced, time_position: int) -> bool:
    """Tell whether the time reaches the result of a trace other than through steps, such as comparisons or floor."""
    kinds = {time_position: Kind.TIME, time_position + 1: Kind.STATE}
    flat = Flat(rates.jaxpr, [kinds.get(k, Kind.FIXED) for k in range(len(rates.jaxpr.in_avals))])
    varying = {flat.inputs[time_position]}  # The values that change continuously with the time.
    for operation in flat.operations:
        if varying.isdisjoint(operation.inputs):
            continue
        if operation.kind != Kind.TIME:  # It also reads the state, so even a step in it would not end a window.
            return True
        if operation.nature is not Nature.STEP:
            varying.update(operation.outputs)
    return flat.results[0] in varying


def bound_on_total(model: TracedModel, problem: FlatProblem, p: Inputs, y: Array, times: Interval) -> Array:
    """Bound the sum of the rates over an interval of true times that holds no switch. With no bound, it is infinity."""
    forcing = problem.found.forcing

    def total(t: Array) -> Array:
        if forcing is None:
            return jnp.sum(model.call("f", t, y, p))
        # The switches are held as they are at the start of the interval, so that only the smooth part is bounded.
        held = Held.at(forcing.flat, forcing.switching, problem.operands(times.low, y, p))
        return jnp.sum(held.values(forcing.flat.results[:1], problem.operands(t, y, p))[0])

    try:
        bound = enclose(total, times).high
    except Unbounded as error:
        raise ValueError(
            f"The rates depend on the time through {error}, for which jaxode knows no bounds; and without them it "
            "could miss a pulse. Write that part with other operations, or as a table with jnp.interp."
        ) from None
    return jnp.where(jnp.isnan(bound), jnp.inf, bound * (1 + _ROUNDINGS_IN_BOUND * jnp.finfo(bound.dtype).eps))


def shortest_interval(t0: Array, t: Array) -> Array:
    """Return about the least length by which the true time t0 + t can still advance. It is positive even at 0."""
    info = jnp.finfo(t.dtype)
    return 2 * info.eps * (jnp.abs(t0) + t) + info.tiny**0.5


class _SignSearch(NamedTuple):
    """The state of the search for a change of sign.

    Attributes:
        t: The time since t0 before which no condition has changed its sign.
        is_found: Whether a condition has changed its sign at t.
        width: The length of the stretch to look at next.
        probes: How many stretches have been looked at.
    """

    t: Array
    is_found: Array
    width: Array
    probes: Array


def first_change_of_sign(conditions: Callable[[Array], Array], t0: Array, start: Array, end: Array) -> Array:
    """Return the first time after `start` at which some condition has another sign, or else `end`.

    These times are counted from t0, whereas `conditions` takes the true time. Each stretch is passed only once interval
    arithmetic shows it to be safe, so that a brief change is found too. Where a condition cannot be bounded, only the
    ends of stretches are looked at.
    """
    signs = jnp.sign(conditions(t0 + start))

    def keeps_signs(values: Array) -> Array:
        return jnp.all((jnp.sign(values) == signs) | jnp.isnan(signs))

    def is_safe(low: Array, high: Array) -> Array:
        """Tell whether every condition keeps its sign between two times since t0."""
        try:
            bounds = enclose(conditions, Interval(t0 + low, t0 + high))
        except Unbounded:
            return keeps_signs(conditions(t0 + high))
        return keeps_signs(bounds.low) & keeps_signs(bounds.high)

    def probe(search: _SignSearch) -> _SignSearch:
        """Pass the next stretch if it is safe, or too short to divide. Otherwise try a shorter one."""
        ahead = jnp.minimum(search.t + search.width, end)
        is_finest = search.width <= shortest_interval(t0, search.t)
        passes = is_safe(search.t, ahead) | is_finest
        return _SignSearch(
            t=jnp.where(passes, ahead, search.t),
            is_found=is_finest & ~keeps_signs(conditions(t0 + ahead)),
            width=jnp.where(passes, _GROWTH_AFTER_SAFE, _SHRINKAGE_AFTER_UNSAFE) * search.width,
            probes=search.probes + 1,
        )

    def is_unfinished(search: _SignSearch) -> Array:
        is_open = (search.t < end) & ~search.is_found
        may_probe = (search.probes < _MOST_PROBES) | (search.t == start)  # It must make some headway.
        return is_open & may_probe

    def search_from_start(_: Array) -> Array:
        width = jnp.where(jnp.isinf(end), jnp.maximum(start, 1), end - start)
        first = _SignSearch(t=start, is_found=jnp.bool(False), width=width, probes=jnp.int32(0))
        return loop(is_unfinished, probe, first).t

    return when(~is_safe(start, end), search_from_start, end, rare=True)
