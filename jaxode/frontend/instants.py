"""Describe to the driver what happens at single times: the start and the end, saves, doses, switches and events."""

from functools import cache, partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.core.flow import take
from jaxode.core.types import present
from jaxode.driver.problem import EventRule, Hook, Inputs, Instant, Moment, Point
from jaxode.frontend.equations import FlatEquations
from jaxode.frontend.model import join_complex
from jaxode.jaxprs.degree import is_affine
from jaxode.switches.analysis import jumps_in_condition
from jaxode.switches.intervals import Interval, Unbounded, enclose

_AT_REST = -1e-3  # A steady state's condition is this far below zero only if it was so from the start.


def start(equations: FlatEquations) -> Instant:
    """Return the start of the solve, whose jump gives the initial state."""
    model = equations.model

    def initial_state(moment: Moment, p: Inputs) -> Vector:
        y = jnp.copy(p.y0)  # The kernel would take an input for a constant of f.
        for index, event in enumerate(model.events):
            if event.resets_at_start:
                y = model.call(f"reset {index}", jnp.copy(moment.far.t), y, p)
        return equations.made_consistent(moment, y, p)

    return _scheduled("t0", jump=initial_state)


def end() -> Instant:
    """Return the end of the span, which reports the time and the state."""
    return _scheduled("t1", report=_time_and_state)


def save(equations: FlatEquations) -> Instant:
    """Return a save time, which reports the state or what `observe` makes of it."""
    model = equations.model

    def observed(moment: Moment, p: Inputs) -> Vector:
        return model.call("observe", moment.far.t, moment.far.y, p) if model.has("observe") else moment.far.y

    return _scheduled("saveat", report=observed)


def stop(equations: FlatEquations) -> Instant:
    """Return a breakpoint or a dose time, whose jump applies the dose if there is one."""

    def dosed(moment: Moment, p: Inputs) -> Vector:
        y = moment.far.y
        if p.doses is not None:
            index = take(p.doses.indices, jnp.asarray(moment.which))
            amount = jax.tree.map(lambda amounts: take(amounts, jnp.maximum(index, 0)), p.doses.amounts)
            y = jnp.where(index < 0, y, equations.model.call("dose", moment.far.t, y, p, amount))
        return equations.made_consistent(moment, y, p)

    return _scheduled("stops", jump=dosed)


def switch_on_time(equations: FlatEquations) -> Instant:
    """Return the passing of a switch on time that was found in f."""

    def clock(point: Point, p: Inputs, far: Point, counts_kinks: bool) -> Array:
        operands = partial(equations.model.operands, y=point.y, p=p)
        return present(equations.found.forcing).clocks(operands, point.side, far.side, counts_kinks)

    return Instant(
        clock=partial(clock, counts_kinks=False),
        timing=None,
        jump=_across_switch(equations),
        clock_with_kinks=partial(clock, counts_kinks=True),
    )


def switch_on_state(equations: FlatEquations) -> EventRule:
    """Return the event that stands for all the jumps and kinks on the state that were found in f."""

    def clock(point: Point, p: Inputs, far: Point, order: int) -> Array:
        surfaces = equations.found.surfaces(order)
        if surfaces is None:
            return jnp.zeros(0, point.y.dtype)
        return surfaces.clocks(partial(equations.model.operands, p=p), (point.side, point.y), (far.side, far.y))

    instant = Instant(
        clock=partial(clock, order=1),
        timing=None,
        jump=_across_switch(equations),
        clock_with_kinks=partial(clock, order=2),
    )
    return EventRule(
        instant=instant,
        ending=None,
        direction=-1,
        keep=0,
        level_triggered=True,
        affine=False,
        bounded=False,
        has_jvp=True,
    )


def user_event(equations: FlatEquations, index: int) -> EventRule:
    """Return one of the user's events."""
    model = equations.model
    event = model.events[index]
    name = f"condition {index}"
    traced = model.function(name)
    has_reset = model.has(f"reset {index}")
    time = len(join_complex(equations.parameters.closures[name]))  # Its position among the condition's inputs.
    find_jumps = cache(partial(jumps_in_condition, traced.jaxpr, time))  # Only a derivative asks.

    def condition(point: Point, p: Inputs, far: Point | None) -> Scalar:
        """Evaluate the condition; or, given the `far` side of a crossing, the clock by which that crossing moves.

        If the condition has jumped across zero, as floor(t / k) - 0.5 does, the event moves as the jump does.
        """
        if far is not None and event.resets_at_start:
            value = model.crossed_margins(name, point, far, p)
        else:
            value = model.call(name, point.t, point.y, p)
        if far is None or event.is_steady_state or not traced.has_jvp or (jumps := find_jumps()) is None:
            return value
        operands = partial(model.operands, p=p, name=name)
        return jumps.clock_or(value, operands, (point.t, point.y), (far.t, far.y))

    def arrival_at_rest(point: Point, p: Inputs, far: Point | None) -> Scalar:
        """The clock of a steady state. A solve that starts at rest stops at t0, whatever its other inputs."""
        value = condition(point, p, far)
        return value if far is None else jnp.where(value < _AT_REST, point.t - p.t0, value)

    def after_reset(moment: Moment, p: Inputs) -> Vector:
        if not has_reset:
            return moment.far.y
        return equations.made_consistent(moment, model.call(f"reset {index}", moment.far.t, moment.far.y, p), p)

    def time_and_state_after_reset(moment: Moment, p: Inputs) -> Vector:
        return jnp.append(moment.far.t, after_reset(moment, p))

    clock = arrival_at_rest if event.is_steady_state else condition
    ends_at_equilibrium = event.is_steady_state and event.terminal and not has_reset
    differentiated = equations.at_equilibrium if ends_at_equilibrium else None
    instant = Instant(
        clock=clock,
        timing=None,
        report=_time_and_state,
        jump=after_reset,
        differentiated=differentiated,
        has_margins=event.resets_at_start,
    )
    ending = Instant(clock=clock, timing=None, report=time_and_state_after_reset, differentiated=differentiated)
    affine = is_affine(traced.jaxpr, (time, time + 1))
    return EventRule(
        instant=instant,
        ending=ending if event.terminal else None,
        direction=event.direction,
        keep=event.keep,
        level_triggered=event.level_triggered,
        affine=affine,
        # Near rest, f is a small difference of large terms, and its bounds would never tell anything.
        bounded=affine or not event.is_steady_state and _can_bound(equations, name),
        has_jvp=traced.has_jvp,
    )


def _scheduled(timing: str, report: Hook | None = None, jump: Hook | None = None) -> Instant:
    """Return an instant whose time is the field of `Inputs` named `timing`, or one entry of that field."""

    def clock(point: Point, p: Inputs, which: Array | None) -> Scalar:
        times = getattr(p, timing)
        return point.t - (times if which is None else take(times, which))

    return Instant(clock, timing, report, jump)


def _time_and_state(moment: Moment, p: Inputs) -> Vector:
    return jnp.append(moment.far.t, moment.far.y)


def _across_switch(equations: FlatEquations) -> Hook:
    """Return the jump at a switch in f. Only algebraic components change there."""
    return lambda moment, p: equations.made_consistent(moment, moment.far.y, p)


def _can_bound(equations: FlatEquations, name: str) -> bool:
    """Tell whether interval arithmetic covers every operation in one of the model's functions."""

    def bound(p: Inputs) -> Interval:
        return enclose(partial(equations.model.call, name, p=p), Interval(p.t0, p.t1), Interval(p.y0, p.y0))

    try:
        jax.eval_shape(bound, equations.parameters)
    except Unbounded:
        return False
    return True
