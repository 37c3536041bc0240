"""The program for one run of a reaction network, by Gillespie's direct method.

With rates a_j that sum to a, it waits for -ln(u1) / a, and fires the first reaction whose partial sum exceeds u2 a. A
wait has no memory, so one that passes a dose, a switch or an event is cut short there, and drawn afresh. If the rates
vary with the time, a is a bound on their sum, and the threshold may then be above them all, so that nothing fires. That
is the thinning of Lewis and Shedler (1979), which is exact too.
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
from jaxode.stochastic.direct import Direct, Sums, misses_whole
from jaxode.stochastic.dynamics import moment_at
from jaxode.stochastic.generator import REGISTERS, Stream, uniform, uniform_below_one
from jaxode.stochastic.records import Records
from jaxode.switches.intervals import Interval
from jaxode.work import Work

_MOST_EMPTY_WAITS = 10**8  # Those that end in no reaction do not count towards max_steps.
_WAITS_IN_REACH = 4
_MOST_GROWTH = 4.0  # How far ahead varying rates are bounded, and how fast that may change.
_EVERY_SWITCH = 2  # The order of derivative for which the timeline passes over no knot of a table.


class NetworkSaves(NamedTuple):
    """How many save times have been reached, the next one or NaN, and what was saved at each."""

    reached: Array
    next_time: Array
    values: Buffer


class Run(NamedTuple):
    """The state of the loop. Parts that a run has no use for are None.

    Attributes:
        t: The time since t0.
        lost_time: In float32, what rounding has kept out of t; a wait may be shorter than its spacing.
        waits: How many have been drawn.
        empty_waits: How many of them ended in no reaction.
        reach: How far ahead to bound the rates, if they vary.
    """

    t: Array
    lost_time: Array | None
    y: Array
    status: Array
    waits: Array
    empty_waits: Array
    window: Window
    reach: Array | None
    saves: NetworkSaves | None
    records: Records | None


@dataclass(frozen=True, eq=False)
class NetworkDriver:
    """A run of one member. The model's f gives the rates."""

    model: TracedModel
    problem: FlatProblem
    method: Direct
    p: Inputs
    settings: Settings

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(problem=self.problem, p=self.p, settings=self.settings, order=_EVERY_SWITCH, method=self.method)

    def start(self) -> Run:
        """Set out from the initial state."""
        settings = self.settings
        zero = jnp.int32(0)
        span = self.settings.span
        y = self.problem.start.jumped(moment_at(self.p.t0, self.p.y0), self.p)
        saves = None
        if settings.saveat is not None:
            row = jax.eval_shape(self.problem.save.reported, moment_at(span, y), self.p)
            saves = NetworkSaves(
                reached=zero, next_time=self._save_time(zero), values=Buffer.empty(len(settings.saveat), row)
            )
        first = Run(
            t=jnp.zeros_like(span),
            lost_time=jnp.zeros_like(span) if span.dtype == jnp.float32 else None,
            y=y,
            status=first_ending(settings.status, (span < 0, Status.INVALID_INPUT)),
            waits=zero,
            empty_waits=zero,
            window=self._timeline.first_window(),
            reach=jnp.where(jnp.isinf(span), 1, span) if timing.rates_vary(self.model) else None,
            saves=saves,
            records=Records.empty(self.problem.events, jnp.append(span, y)) if self.problem.events else None,
        )
        return self._with_state(first, y)

    def advance(self, before: Run) -> Run:
        """Wait once, and deal with all that happens until the end of the wait."""
        dtype = before.t.dtype
        window = before.window
        y = before.y
        for_wait, for_choice = Stream.of(present(self.settings.key)).words(before.waits, 0)
        if before.reach is None:
            sums = self._sums(before.t, before)
            horizon = window.end
            total = sums.total
            now = before
        else:
            horizon, total, now = self._bounded(before)
        wait = jnp.where(total > 0, -jnp.log(uniform(for_wait, dtype)) / total, jnp.inf)
        wait += 0 if before.lost_time is None else before.lost_time
        t = self._up_to_event(before, jnp.where(before.t + wait < horizon, before.t + wait, horizon))
        has_waited = (t == before.t + wait) & (t < horizon)
        if before.reach is not None:
            sums = self._sums(t, before)
        threshold = uniform_below_one(for_choice, dtype) * total
        reacts = has_waited & (threshold < sums.total)
        status = first_ending(
            jnp.int32(RUNNING) if before.reach is None else now.status,
            (~jnp.isfinite(sums.total), Status.NOT_FINITE),
            (sums.has_negative, Status.NEGATIVE_RATE),
            (reacts & (before.waits - before.empty_waits >= self.settings.max_steps), Status.MAX_STEPS),
        )
        goes_on = status == RUNNING
        t = jnp.where(goes_on, t, before.t)
        reacts = reacts & goes_on
        if before.saves is not None:
            save_all = partial(loop, lambda saves: saves.next_time <= t, partial(self._save_one, y))
            now = now._replace(saves=when(before.saves.next_time <= t, save_all, before.saves, rare=True))
        now = now._replace(
            t=t,
            lost_time=None if before.lost_time is None else jnp.where(has_waited, wait - (t - before.t), 0),
            y=self.method.reacted(y, sums, threshold, reacts),
            status=status,
            waits=before.waits + 1,
            empty_waits=before.empty_waits + ~reacts,
        )
        return self._after_wait(before, now)

    def _after_wait(self, before: Run, now: Run) -> Run:
        if now.records is not None:
            fires = self._crossings(before, now) & (now.status == RUNNING)
            now = when(jnp.any(fires), partial(self._fire, fires), now, rare=True)
        lands = (now.t >= now.window.end) & (now.status == RUNNING)
        endings = [(lands if now.window.last is None else lands & now.window.last, Status.SUCCESS)]
        if now.window.last is not None:
            now = when(lands & ~now.window.last, self._into_next_window, now, rare=True)
        if now.window.last is not None or now.reach is not None or now.records is not None:
            endings.append((now.empty_waits >= _MOST_EMPTY_WAITS, Status.MAX_STEPS))
        if now.y.dtype == jnp.float32:
            endings.insert(0, (self._is_too_large(now.y), Status.INVALID_AMOUNT))
        return now._replace(status=first_ending(now.status, *endings))

    def finish(self, last: Run) -> FlatSolution:
        """Gather the results."""
        t = jnp.where(last.status == Status.SUCCESS, self.p.t1, self.p.t0 + last.t)
        values = Values(
            final=jnp.append(t, last.y),
            saved=None if last.saves is None else last.saves.values.rows,
            events=() if last.records is None else last.records.rows,
            coefficients=None,
        )
        return FlatSolution(
            values,
            status=last.status,
            work=Work(steps=last.waits - last.empty_waits, rejected=last.empty_waits, f_evals=last.waits).as_arrays(),
            saves=None if last.saves is None else last.saves.reached,
            counts=None if last.records is None else last.records.counts,
            steps=None,
            continuation=None,
        )

    def _sums(self, t: Array, state: Run) -> Sums:
        return Sums.of(self.model.call("f", self._timeline.true_time(t, state.window), state.y, self.p))

    def _bounded(self, state: Run) -> tuple[Array, Array, Run]:
        """Return a time ahead, and a bound on the total rate until then. The next reach is a few waits at that rate."""
        info = jnp.finfo(state.t.dtype)
        reach = present(state.reach)
        horizon = jnp.minimum(state.t + reach, state.window.end)
        times = Interval(*(self._timeline.true_time(t, state.window) for t in (state.t, horizon)))
        total = timing.bound_on_total(self.model, self.problem, self.p, state.y, times)
        shortest = 2 * info.eps * (jnp.abs(self.p.t0) + state.t) + info.tiny**0.5
        wanted = jnp.where(total > 0, _WAITS_IN_REACH / total, jnp.inf)
        following = jnp.maximum(jnp.clip(wanted, reach / _MOST_GROWTH, reach * _MOST_GROWTH), shortest)
        status = first_ending(jnp.int32(RUNNING), ((total == jnp.inf) & (reach <= shortest), Status.NOT_FINITE))
        return horizon, total, state._replace(reach=following, status=status)

    def _save_time(self, index: Array) -> Array:
        times = present(self.settings.saveat)
        return jnp.where(index < len(times), take(times, index), jnp.nan)

    def _save_one(self, y: Array, saves: NetworkSaves) -> NetworkSaves:
        row = self.problem.save.reported(moment_at(take(present(self.p.saveat), saves.reached), y), self.p)
        return NetworkSaves(
            reached=saves.reached + 1,
            next_time=self._save_time(saves.reached + 1),
            values=saves.values.write(saves.reached, row),
        )

    def _conditions(self, t: Array, y: Array) -> Array:
        return jnp.stack([rule.instant.clock(Point(t=t, y=y, side=t), self.p, None) for rule in self.problem.events])

    def _up_to_event(self, state: Run, end: Array) -> Array:
        """Cut a wait short where the time alone brings a condition through zero."""
        if not any(timing.reads_time(self.model, f"condition {k}") for k in range(len(self.problem.events))):
            return end
        return timing.first_change_of_sign(partial(self._conditions, y=state.y), self.p.t0, state.t, end)

    def _crossings(self, before: Run, now: Run) -> Array:
        """Tell for each event whether its condition has reached or passed zero."""
        old = self._conditions(self.p.t0 + before.t, before.y)
        new = self._conditions(self.p.t0 + now.t, now.y)
        fires = []
        for k, rule in enumerate(self.problem.events):
            rises = (old[k] < 0) & (new[k] >= 0)
            falls = (old[k] > 0) & (new[k] <= 0)
            crosses = rises & (rule.direction >= 0) | falls & (rule.direction <= 0)
            fires.append(new[k] < 0 if rule.level_triggered else crosses)
        return jnp.stack(fires)

    def _fire(self, fires: Array, state: Run) -> Run:
        t = self.p.t0 + state.t
        row = jnp.append(self.p.t0 + state.t, state.y)

        def reset(k: int, state: Run) -> Run:
            return self._with_state(state, self.problem.events[k].instant.jumped(moment_at(t, state.y), self.p))

        for k in range(len(fires)):
            state = state._replace(records=present(state.records).noting(k, fires[k], row))
            if self.model.has(f"reset {k}"):
                state = masked(fires[k], partial(reset, k), state)
        endings = [(fires[k], Status.EVENT) for k, shape in enumerate(self.model.events) if shape.terminal]
        return state._replace(status=first_ending(state.status, *endings))

    def _into_next_window(self, state: Run) -> Run:
        window = state.window
        if self.p.doses is not None:
            moment = self._timeline.at_stop(state.y, window)
            is_stop = True if window.switches is None else ~window.switches
            state = when(
                is_stop, lambda state: self._with_state(state, self.problem.stop.jumped(moment, self.p)), state
            )
        return state._replace(window=self._timeline.next_window(window, ignored=None))

    def _with_state(self, state: Run, y: Array) -> Run:
        """Take a state that the user has given, or fail if its amounts are not whole."""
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
        return jnp.any(self.method.is_counted & (jnp.abs(y) >= 2.0 ** (jnp.finfo(y.dtype).nmant + 1)))


def _build_program(model: TracedModel, problem: FlatProblem, method: Direct, target: Target) -> Program:
    network = partial(NetworkDriver, model, problem, method)
    return Program(
        start=lambda inputs: network(*inputs).start(),
        running=lambda state: state.status == RUNNING,
        advance=lambda inputs, state: network(*inputs).advance(state),
        finish=lambda inputs, state: network(*inputs).finish(state),
        length=method.shape[1] if method.is_small else max(method.shape),
        registers=REGISTERS if method.is_small else 1,
    )


@lru_cache(maxsize=256)
def _task(model: TracedModel, problem: FlatProblem, method: Direct, backend: str, shapes: Shapes) -> Task:
    build = partial(_build_program, model, problem, method)
    recipe = problem.recipe and (problem.recipe, method)
    return Task(build, shapes[0].unflatten(shapes[1]), backend, "simulation", recipe, problem.effects)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def simulate(
    model: TracedModel, problem: FlatProblem, method: Direct, backend: str, p: Inputs, settings: Settings
) -> FlatSolution:
    """Run a network once."""
    return run(_task(model, problem, method, backend, shapes_key((p, settings))), (p, settings))


@partial(simulate.defjvp, symbolic_zeros=True)
def _simulate_jvp(
    model: TracedModel,
    problem: FlatProblem,
    method: Direct,
    backend: str,
    primals: tuple[Inputs, Settings],
    tangents: tuple[Inputs, Settings],
) -> tuple[FlatSolution, FlatSolution]:
    if any(x.size for x in perturbed(tangents[0])[1]):
        raise ValueError(
            "gillespie has no derivative: its counts change by jumps, so that of a run would be 0 whatever the mean "
            "does. Take differences of the mean, with the same keys on both sides; or differentiate the ODE."
        )
    return without_changes(simulate(model, problem, method, backend, *primals))
