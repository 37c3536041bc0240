"""The program for one run of a reaction network, by Gillespie's direct method.

With rates a_j that sum to a, and uniform numbers u1 and u2, it waits for -ln(u1) / a, and fires the first reaction
whose partial sum exceeds u2 a. A wait has no memory, so one that passes a dose, a switch or an event is cut short
there, and drawn afresh.

If the rates vary with the time, a is a bound on their sum over some time ahead, and the threshold u2 a may then be
above them all, so that nothing fires. That is the thinning of Lewis and Shedler (1979), which is exact too.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.backends.dispatch import run
from jaxode.backends.task import Task
from jaxode.core.flow import Buffer, loop, masked, take, when
from jaxode.core.program import Program, Shapes, Target, shapes_key
from jaxode.core.types import present
from jaxode.driver.problem import FlatProblem, FlatSolution, Inputs, Point, Settings, Values
from jaxode.driver.timeline import Timeline, Window
from jaxode.frontend.model import TracedModel
from jaxode.sensitivity.active import perturbed
from jaxode.sensitivity.rule import without_changes
from jaxode.status import RUNNING, Status, first_ending
from jaxode.stochastic import timing
from jaxode.stochastic.direct import Direct, RateTree, misses_whole
from jaxode.stochastic.dynamics import moment_at
from jaxode.stochastic.generator import REGISTERS, Stream, uniform, uniform_below_one
from jaxode.stochastic.records import PathEventRecords
from jaxode.switches.intervals import Interval
from jaxode.work import Work

_MOST_EMPTY_WAITS = 10**8  # Waits that end in no reaction do not count towards max_steps, so they have this limit.
# Varying rates are bounded for so many mean waits ahead. More would loosen the bound, and fewer would cut more waits.
_WAITS_IN_LOOKAHEAD = 4
_MOST_LOOKAHEAD_CHANGE = 4.0  # The factor by which that time may grow or shrink from one wait to the next.
_EVERY_SWITCH = 2  # The order of derivative for which the timeline passes over no knot of a table.


class NetworkSaves(NamedTuple):
    """The saves of a run.

    Attributes:
        reached: How many save times have been reached.
        next_time: The next save time, counted from t0; or NaN after the last.
        values: What was saved at each.
    """

    reached: Array
    next_time: Array
    values: Buffer


class NetworkState(NamedTuple):
    """The state of the loop. Parts that a run has no use for are None.

    Attributes:
        t: The time since t0.
        lost_time: In float32, what rounding has kept out of t. A wait may be shorter than the spacing of floats at t.
        y: The amounts.
        status: RUNNING, or why the run has ended.
        waits: How many waits have been drawn.
        empty_waits: How many of them ended in no reaction.
        window: The stretch up to the next dose or switch.
        lookahead: For how long ahead to bound the rates, if they vary with the time.
        saves: The saves so far.
        records: The occurrences of the events so far.
    """

    t: Array
    lost_time: Array | None
    y: Array
    status: Array
    waits: Array
    empty_waits: Array
    window: Window
    lookahead: Array | None
    saves: NetworkSaves | None
    records: PathEventRecords | None


class _RateBound(NamedTuple):
    """A bound on the total rate, for the next wait.

    Attributes:
        total: The bound. If the rates do not vary, it is their total itself.
        horizon: The time since t0 up to which it holds.
        lookahead: The lookahead for the wait after this one; or None if the rates do not vary.
        status: RUNNING; or NOT_FINITE, if the rates have no finite bound over however short a time.
    """

    total: Array
    horizon: Array
    lookahead: Array | None
    status: Array


@dataclass(frozen=True, eq=False)
class NetworkDriver:
    """The run of one member: the `start`, `advance` and `finish` of its program.

    Attributes:
        model: The user's traced functions. Its f gives the rates.
        problem: The doses, events, switches and saves.
        method: The changes that the reactions make.
        p: The inputs.
        settings: The span, the save times, the key and the limits.
    """

    model: TracedModel
    problem: FlatProblem
    method: Direct
    p: Inputs
    settings: Settings

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(problem=self.problem, p=self.p, settings=self.settings, order=_EVERY_SWITCH, method=self.method)

    def start(self) -> NetworkState:
        """Set out from the initial state."""
        settings = self.settings
        zero = jnp.int32(0)
        span = settings.span
        events = self.problem.events
        y = self.problem.start.jumped(moment_at(self.p.t0, self.p.y0), self.p)
        saves = None
        if settings.saveat is not None:
            row = jax.eval_shape(self.problem.save.reported, moment_at(span, y), self.p)
            saves = NetworkSaves(
                reached=zero, next_time=self._save_time(zero), values=Buffer.empty(len(settings.saveat), row)
            )
        first = NetworkState(
            t=jnp.zeros_like(span),
            lost_time=jnp.zeros_like(span) if span.dtype == jnp.float32 else None,
            y=y,
            status=first_ending(settings.status, (span < 0, Status.INVALID_INPUT)),
            waits=zero,
            empty_waits=zero,
            window=self._timeline.first_window(),
            lookahead=jnp.where(jnp.isinf(span), 1, span) if timing.rates_vary(self.model) else None,
            saves=saves,
            records=PathEventRecords.empty(events, jnp.append(span, y)) if events else None,
        )
        return self._with_amounts(first, y)

    def advance(self, before: NetworkState) -> NetworkState:
        """Wait once, and deal with all that happens until the end of the wait."""
        dtype = before.t.dtype
        rates_vary = before.lookahead is not None
        for_wait, for_choice = Stream.of(present(self.settings.key)).words(before.waits, 0)
        if rates_vary:
            bound = self._bound_rates(before)
        else:
            rates = self._rates(before.t, before)
            bound = _RateBound(total=rates.total, horizon=before.window.end, lookahead=None, status=jnp.int32(RUNNING))

        wait = jnp.where(bound.total > 0, -jnp.log(uniform(for_wait, dtype)) / bound.total, jnp.inf)
        wait += 0 if before.lost_time is None else before.lost_time
        end_of_wait = before.t + wait
        t = self._up_to_event(before, jnp.where(end_of_wait < bound.horizon, end_of_wait, bound.horizon))
        is_uncut = (t == end_of_wait) & (t < bound.horizon)

        if rates_vary:
            rates = self._rates(t, before)
        threshold = uniform_below_one(for_choice, dtype) * bound.total
        reacts = is_uncut & (threshold < rates.total)
        status = first_ending(
            bound.status,
            (~jnp.isfinite(rates.total), Status.NOT_FINITE),
            (rates.has_negative, Status.NEGATIVE_RATE),
            (reacts & (before.waits - before.empty_waits >= self.settings.max_steps), Status.MAX_STEPS),
        )
        goes_on = status == RUNNING
        t = jnp.where(goes_on, t, before.t)
        reacts = reacts & goes_on

        saves = None if before.saves is None else self._save_up_to(t, before.y, before.saves)
        now = before._replace(
            t=t,
            lost_time=None if before.lost_time is None else jnp.where(is_uncut, wait - (t - before.t), 0),
            y=self.method.reacted(before.y, rates, threshold, reacts),
            status=status,
            waits=before.waits + 1,
            empty_waits=before.empty_waits + ~reacts,
            lookahead=bound.lookahead,
            saves=saves,
        )
        return self._after_wait(before, now)

    def _after_wait(self, before: NetworkState, now: NetworkState) -> NetworkState:
        """Fire the events that a wait or its reaction has set off, pass any stop, and see whether the run has ended."""
        if now.records is not None:
            fires = self._crossings(before, now) & (now.status == RUNNING)
            now = when(jnp.any(fires), partial(self._fire, fires), now, rare=True)
        ends_window = (now.t >= now.window.end) & (now.status == RUNNING)
        is_last_window = now.window.last
        endings = [(ends_window if is_last_window is None else ends_window & is_last_window, Status.SUCCESS)]
        if is_last_window is not None:
            now = when(ends_window & ~is_last_window, self._into_next_window, now, rare=True)
        can_cut_waits = is_last_window is not None or now.lookahead is not None or now.records is not None
        if can_cut_waits:
            endings.append((now.empty_waits >= _MOST_EMPTY_WAITS, Status.MAX_STEPS))
        if now.y.dtype == jnp.float32:
            endings.insert(0, (self._is_too_large(now.y), Status.INVALID_AMOUNT))
        return now._replace(status=first_ending(now.status, *endings))

    def finish(self, last: NetworkState) -> FlatSolution:
        """Gather the results. Each reaction counts as a step, and each empty wait as a rejected one."""
        t = jnp.where(last.status == Status.SUCCESS, self.p.t1, self.p.t0 + last.t)
        values = Values(
            final=jnp.append(t, last.y),
            saved=None if last.saves is None else last.saves.values.rows,
            events=() if last.records is None else last.records.rows,
            coefficients=None,
        )
        work = Work(steps=last.waits - last.empty_waits, rejected=last.empty_waits, f_evals=last.waits)
        return FlatSolution(
            values=values,
            status=last.status,
            work=work.as_arrays(),
            saves=None if last.saves is None else last.saves.reached,
            counts=None if last.records is None else last.records.counts,
            steps=None,
            continuation=None,
        )

    def _rates(self, t: Array, state: NetworkState) -> RateTree:
        """Evaluate and sum the rates, at a time since t0 and the amounts of a state."""
        return RateTree.of(self.model.call("f", self._timeline.true_time(t, state.window), state.y, self.p))

    def _bound_rates(self, state: NetworkState) -> _RateBound:
        """Bound varying rates over the lookahead. The next lookahead is a few mean waits at that bound."""
        lookahead = present(state.lookahead)
        horizon = jnp.minimum(state.t + lookahead, state.window.end)
        true_time = partial(self._timeline.true_time, window=state.window)
        times = Interval(low=true_time(state.t), high=true_time(horizon))
        total = timing.bound_on_total(self.model, self.problem, self.p, state.y, times)
        shortest = timing.shortest_interval(self.p.t0, state.t)
        wanted = jnp.where(total > 0, _WAITS_IN_LOOKAHEAD / total, jnp.inf)
        limited = jnp.clip(wanted, lookahead / _MOST_LOOKAHEAD_CHANGE, lookahead * _MOST_LOOKAHEAD_CHANGE)
        next_lookahead = jnp.maximum(limited, shortest)
        is_unbounded = (total == jnp.inf) & (lookahead <= shortest)
        status = first_ending(jnp.int32(RUNNING), (is_unbounded, Status.NOT_FINITE))
        return _RateBound(total=total, horizon=horizon, lookahead=next_lookahead, status=status)

    def _save_time(self, index: Array) -> Array:
        """Return the time since t0 of the save with some index; or NaN, which no time reaches, if there are no more."""
        times = present(self.settings.saveat)
        return jnp.where(index < len(times), take(times, index), jnp.nan)

    def _save_up_to(self, t: Array, y: Array, saves: NetworkSaves) -> NetworkSaves:
        """Save the amounts y, which hold throughout a wait, at each save time up to its end t."""

        def is_due(saves: NetworkSaves) -> Array:
            return saves.next_time <= t

        def save_one(saves: NetworkSaves) -> NetworkSaves:
            true_time = take(present(self.p.saveat), saves.reached)
            row = self.problem.save.reported(moment_at(true_time, y), self.p)
            return NetworkSaves(
                reached=saves.reached + 1,
                next_time=self._save_time(saves.reached + 1),
                values=saves.values.write(saves.reached, row),
            )

        return when(is_due(saves), partial(loop, is_due, save_one), saves, rare=True)

    def _conditions(self, t: Array, y: Array) -> Array:
        """Evaluate the condition of each event, at a true time."""
        return jnp.stack([rule.instant.clock(Point(t=t, y=y, side=t), self.p, None) for rule in self.problem.events])

    def _up_to_event(self, state: NetworkState, end: Array) -> Array:
        """Return the `end` of a wait; or an earlier time, where the time alone brings a condition through zero."""
        if not any(timing.reads_time(self.model, f"condition {k}") for k in range(len(self.problem.events))):
            return end
        return timing.first_change_of_sign(partial(self._conditions, y=state.y), self.p.t0, state.t, end)

    def _crossings(self, before: NetworkState, now: NetworkState) -> Array:
        """Tell for each event whether its condition has reached or passed zero between two states."""
        old = self._conditions(self.p.t0 + before.t, before.y)
        new = self._conditions(self.p.t0 + now.t, now.y)
        fires = []
        for k, rule in enumerate(self.problem.events):
            rises = (old[k] < 0) & (new[k] >= 0)
            falls = (old[k] > 0) & (new[k] <= 0)
            crosses = (rises & (rule.direction >= 0)) | (falls & (rule.direction <= 0))
            fires.append(new[k] < 0 if rule.level_triggered else crosses)
        return jnp.stack(fires)

    def _fire(self, fires: Array, state: NetworkState) -> NetworkState:
        """Record the events that fire, all with the amounts before any reset, and apply their resets in order."""
        t = self.p.t0 + state.t
        row = jnp.append(t, state.y)

        def reset(k: int, state: NetworkState) -> NetworkState:
            return self._with_amounts(state, self.problem.events[k].instant.jumped(moment_at(t, state.y), self.p))

        for k in range(len(fires)):
            state = state._replace(records=present(state.records).with_occurrence(k, fires[k], row))
            if self.model.has(f"reset {k}"):
                state = masked(fires[k], partial(reset, k), state)
        endings = [(fires[k], Status.EVENT) for k, event in enumerate(self.model.events) if event.terminal]
        return state._replace(status=first_ending(state.status, *endings))

    def _into_next_window(self, state: NetworkState) -> NetworkState:
        """Give any dose that ends a window, and begin the next window."""
        window = state.window
        if self.p.doses is not None:
            moment = self._timeline.at_stop(state.y, window)
            is_stop = True if window.switches is None else ~window.switches

            def dosed(state: NetworkState) -> NetworkState:
                return self._with_amounts(state, self.problem.stop.jumped(moment, self.p))

            state = when(is_stop, dosed, state)
        return state._replace(window=self._timeline.next_window(window, ignored=None))

    def _with_amounts(self, state: NetworkState, y: Array) -> NetworkState:
        """Take amounts from the user's y0, dose or reset. Round them if they are nearly whole, and fail if not."""
        is_counted = self.method.is_counted
        is_whole = ~jnp.any(is_counted & misses_whole(y, jnp.abs(state.y)))
        status = first_ending(
            state.status,
            (~jnp.all(jnp.isfinite(y)), Status.NOT_FINITE),
            (~is_whole | self._is_too_large(y), Status.INVALID_AMOUNT),
        )
        return state._replace(y=jnp.where(is_counted & is_whole, jnp.round(y), y), status=status)

    def _is_too_large(self, y: Array) -> Array:
        """Tell whether an amount is beyond where the dtype holds every whole number."""
        limit = 2.0 ** (jnp.finfo(y.dtype).nmant + 1)
        return jnp.any(self.method.is_counted & (jnp.abs(y) >= limit))


def _build_program(model: TracedModel, problem: FlatProblem, method: Direct, target: Target) -> Program:
    """Return the program for one run. Its inputs are (p, settings)."""
    driver_for = partial(NetworkDriver, model, problem, method)
    reactions, components = method.shape
    return Program(
        start=lambda inputs: driver_for(*inputs).start(),
        running=lambda state: state.status == RUNNING,
        advance=lambda inputs, state: driver_for(*inputs).advance(state),
        finish=lambda inputs, state: driver_for(*inputs).finish(state),
        length=components if method.is_small else max(reactions, components),
        registers=REGISTERS if method.is_small else 1,
    )


@lru_cache(maxsize=256)
def _task(model: TracedModel, problem: FlatProblem, method: Direct, backend: str, shapes: Shapes) -> Task:
    """Return the task that runs a network, given the `shapes_key` of (p, settings)."""
    structure, leaves = shapes
    return Task(
        build=partial(_build_program, model, problem, method),
        inputs=structure.unflatten(leaves),
        backend=backend,
        title="simulation",
        recipe=problem.recipe and (problem.recipe, method),
        effects=problem.effects,
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def simulate(
    model: TracedModel, problem: FlatProblem, method: Direct, backend: str, p: Inputs, settings: Settings
) -> FlatSolution:
    """Run a network once."""
    inputs = p, settings
    return run(_task(model, problem, method, backend, shapes_key(inputs)), inputs)


@partial(simulate.defjvp, symbolic_zeros=True)
def _simulate_jvp(
    model: TracedModel,
    problem: FlatProblem,
    method: Direct,
    backend: str,
    primals: tuple[Inputs, Settings],
    tangents: tuple[Inputs, Settings],
) -> tuple[FlatSolution, FlatSolution]:
    """Refuse a derivative, unless no input of the run has a tangent."""
    tangent_of_p, _ = tangents
    _, dp = perturbed(tangent_of_p)
    if any(leaf.size for leaf in dp):
        raise ValueError(
            "gillespie has no derivative: its counts change by jumps, so that of a run would be 0 whatever the mean "
            "does. Take differences of the mean, with the same keys on both sides; or differentiate the ODE."
        )
    return without_changes(simulate(model, problem, method, backend, *primals))
