"""The program for one trajectory: start, advance, and finish."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.algebra.polynomial import evaluate
from jaxode.driver import events
from jaxode.driver.events import Crossing, Sides
from jaxode.driver.problem import Moment, Options, Problem, Result, Settings, Values
from jaxode.driver.stepping import Attempt, Pace, Stepper
from jaxode.driver.timeline import Segment, Timeline, Window
from jaxode.flow import Buffer, loop, masked, select, take, when, write_rows
from jaxode.program import Program, Target
from jaxode.status import RUNNING, Status
from jaxode.work import Work

_PILED_UP = 64  # Roundings of the time, within which a repeated event counts as the same one.
_LIMITED_BY_STABILITY = 0.3  # |h| times the spectral radius; accuracy alone would keep it far lower.


class Watch(NamedTuple):
    """The state of the events.

    Attributes:
        last: When each last fired.
        records: What each reported, for its first occurrences.
        final: What the terminal event reported, once one has fired.
    """

    sides: Sides
    last: Array
    counts: Array
    records: tuple[Buffer, ...]
    final: Vector


class State(NamedTuple):
    """Where a solve stands. Parts that it has no use for are None.

    Attributes:
        t: The time since t0.
        saves: How many values have been saved, and those values.
        tape: A buffer for each leaf of a `Segment`.
    """

    t: Scalar
    y: Vector
    status: Array
    window: Window
    pace: Pace
    work: Work
    watch: Any = None
    saves: Any = None
    tape: Any = None


def is_running(state: State) -> Array:
    """Tell whether a solve has further to go."""
    return state.status == RUNNING


def _first_cause(status: Array, *causes: tuple[Any, Any]) -> Array:
    for condition, code in causes:
        status = jnp.where((status == RUNNING) & condition, code, status).astype(jnp.int32)
    return status


@dataclass(frozen=True, eq=False)
class Driver:
    """A solve of one member.

    Attributes:
        p: The problem's parameters.
        replay: For the adjoint: keep no outputs, but the segments of this many latest steps.
    """

    problem: Problem
    options: Options
    target: Target
    p: Any
    settings: Settings
    replay: int = 0

    @cached_property
    def timeline(self) -> Timeline:
        """The member's times."""
        return Timeline(self.problem.inputs(self.p), self.settings)

    @cached_property
    def stepper(self) -> Stepper:
        """The member's method and step control."""
        return Stepper(self.options, self.settings)

    def field(self, window: Window) -> Field:
        """Return f as the method sees it within a window."""

        def timed(function: Callable[..., Vector]) -> Callable[[Scalar, Vector], Vector]:
            return lambda t, y: function(self.timeline.true_time(t, window), y, self.p)

        problem, settings = self.problem, self.settings
        return Field(
            timed(problem.field),
            timed(problem.slope),
            problem.structure,
            settings.rtol,
            settings.atol,
            window.begin,
            window.end,
            self.target,
            adaptive=settings.dt is None,
            mass_matrix=problem.mass(self.p),
            min_step=settings.min_step,
            max_step=settings.max_step,
        )

    def opening(self) -> tuple[Window, Moment]:
        """Return the first window, and the moment of the start."""
        window, t0 = self.timeline.window(self.settings.first_stop), self.timeline.inputs.t0
        return window, self.timeline.moment(t0, jnp.zeros(self.problem.size, t0.dtype), window)

    def start(self) -> State:
        """Set out from the initial state."""
        settings, (window, moment) = self.settings, self.opening()
        t, y = jnp.zeros_like(settings.span), self.problem.start.jump(moment, self.p)
        pace, work = self.stepper.begin(self.field(window), t, y, settings.first_step)
        if settings.resume is not None:
            pace = select(settings.resume[0], self.stepper.resume(pace, settings.resume[1]), pace)
        status = _first_cause(settings.status, self._unusable(y), (settings.max_steps <= 0, Status.MAX_STEPS))
        state = State(t, y, status, window, pace, work.as_arrays())
        if rules := self.problem.events:
            report = jax.eval_shape(self.problem.end.report, moment, self.p)
            records = () if self.replay else tuple(Buffer.empty(rule.keep, report) for rule in rules)
            never, counts = jnp.full(len(rules), jnp.inf, t.dtype), jnp.zeros(len(rules), jnp.int32)
            state = state._replace(
                watch=Watch(self._sides(state, None), never, counts, records, jnp.zeros_like(report))
            )
        if settings.saveat is not None and not self.replay:
            row = jax.eval_shape(self.problem.save.report, moment._replace(which=jnp.int32(0)), self.p)
            state = state._replace(saves=(jnp.int32(0), Buffer.empty(len(settings.saveat), row)))
        if length := self.replay or self.options.dense:
            segment = jax.eval_shape(lambda state: self._attempt(state, True)[1], state)
            state = state._replace(tape=jax.tree.map(partial(Buffer.empty, length), self._taped(segment)))
        return state

    def advance(self, state: State) -> State:
        """Attempt one step, and deal with all that happens in it."""
        attempt, segment = self._attempt(state, state.tape is not None or bool(self.problem.events))
        accepted, stiff = (
            attempt.accepted,
            self.options.method.stiff if attempt.step.stiff is None else attempt.step.stiff,
        )
        fired = False if segment.crossing is None else jnp.any(segment.crossing.fired)
        y = self._projected(attempt.y)
        if state.saves is not None:
            state = state._replace(saves=self._save(state, attempt, segment, y))
        if state.tape is not None:
            index = state.work.steps % self.replay if self.replay else state.work.steps
            state = state._replace(tape=write_rows(state.tape, index, self._taped(segment), accepted))
        work = state.work + attempt.step.work + Work(steps=accepted, rejected=~accepted, stiff_steps=accepted & stiff)
        arrived = attempt.landed & ~jnp.bool(fired | segment.at_stop)
        status = _first_cause(jnp.int32(RUNNING), (arrived, Status.SUCCESS), (~jnp.bool(fired), attempt.failure))
        state = state._replace(
            t=jnp.where(accepted, segment.end, state.t), y=y, status=status, pace=attempt.pace, work=work.as_arrays()
        )
        if segment.crossing is not None:
            state = state._replace(
                watch=state.watch._replace(sides=state.watch.sides._replace(signs=segment.crossing.signs))
            )
        if segment.crossing is not None or self.settings.stops is not None:
            state = when(fired | segment.at_stop, partial(self._cross, segment), state)
        exhausted = state.work.steps + state.work.rejected >= self.settings.max_steps
        return state._replace(status=_first_cause(state.status, (exhausted, Status.MAX_STEPS)))

    def finish(self, state: State) -> Result:
        """Gather the results."""
        status, watch, tape = state.status, state.watch, state.tape
        final = self.problem.end.report(self.closing(state), self.p)
        if watch is not None:
            final = jnp.where(status == Status.EVENT, watch.final, final)
        if not self.options.method.stiff and self.problem.has_jvp and self.settings.dt is None:
            explicit = (status == Status.MAX_STEPS) & (state.work.stiff_steps == 0) & (state.work.steps > 0)
            stiffness = partial(self.field(state.window).stiffness, state.t, state.y)
            limited = when(explicit, stiffness, state.pace.h) > _LIMITED_BY_STABILITY
            status = jnp.where(explicit & limited, Status.STIFF, status).astype(jnp.int32)
        saves, saved = (None, None) if state.saves is None else (state.saves[0], state.saves[1].rows)
        records = () if watch is None else tuple(buffer.rows for buffer in watch.records)
        return Result(
            Values(final, saved, records, tape and tape.coefficients.rows),
            status,
            state.work,
            saves,
            watch and watch.counts,
            tape and tuple(buffer.rows for buffer in tape[:4]),
            self.stepper.suspend(state.pace) if self.options.resumable else None,
        )

    def closing(self, state: State) -> Moment:
        """Return the moment at which a solve ended."""
        inputs = self.timeline.inputs
        return self.timeline.moment(
            jnp.where(state.status == Status.SUCCESS, inputs.t1, inputs.t0 + state.t), state.y, state.window
        )

    def _attempt(self, state: State, interpolated: bool) -> tuple[Attempt, Segment]:
        attempt = self.stepper.attempt(self.field(state.window), state.t, state.y, state.pace)
        order = self.options.method.order if attempt.step.order is None else attempt.step.order
        at_stop = False if state.window.stop is None else attempt.landed & ~state.window.last
        coefficients = _coefficients(attempt) if interpolated else None
        segment = Segment(state.t, attempt.h, attempt.end, jnp.int32(order), coefficients, state.window, at_stop, None)
        if not self.problem.events:
            return attempt, segment

        def conditions(theta: Scalar) -> Array:
            return self._conditions(state.t + theta * attempt.h, evaluate(segment.coefficients, theta), state.window)

        enabled = attempt.accepted & (attempt.h != 0)
        crossing = events.locate(self.problem.events, conditions, state.watch.sides, state.t, attempt.h, enabled)
        fired = jnp.any(crossing.fired)
        end = jnp.where(fired & (crossing.far < 1), state.t + crossing.far * attempt.h, attempt.end)
        return attempt, segment._replace(end=end, at_stop=at_stop & ~fired, crossing=crossing)

    def _taped(self, segment: Segment) -> Segment:
        if self.replay:
            return segment if self.settings.stops is not None or self.problem.events else segment._replace(at_stop=None)
        return segment._replace(window=None, at_stop=None, crossing=None)

    def _save(self, state: State, attempt: Attempt, segment: Segment, y_end: Vector) -> tuple[Array, Buffer]:
        """Fill the save times that the step has reached."""
        times, timeline = self.settings.saveat, self.timeline

        def due(saves: tuple[Array, Buffer]) -> Array:
            return (saves[0] < len(times)) & ((segment.end - take(times, saves[0])) * timeline.direction >= 0)

        def fill(saves: tuple[Array, Buffer]) -> tuple[Array, Buffer]:
            curve = (
                segment if segment.coefficients is not None else segment._replace(coefficients=_coefficients(attempt))
            )

            def one(saves: tuple[Array, Buffer]) -> tuple[Array, Buffer]:
                index, t = saves[0], take(times, saves[0])
                y = jnp.where(t == attempt.end, y_end, self._projected(curve.state(t)))
                moment = timeline.moment(take(timeline.inputs.saveat, index), y, state.window, index)
                return index + 1, saves[1].write(index, self.problem.save.report(moment, self.p))

            return loop(due, one, saves)

        return when(attempt.accepted & due(state.saves), fill, state.saves)

    def _cross(self, segment: Segment, state: State) -> State:
        """Apply the dose or the events that end a step, and start the method afresh."""

        def pass_stop(state: State) -> State:
            y = self.problem.stop.jump(self.timeline.at_stop(state.y, state.window), self.p)
            return state._replace(y=y, window=self.timeline.window(state.window.stop + 1))

        if state.window.stop is not None:
            state = masked(segment.at_stop, pass_stop, state)
        if segment.crossing is not None:
            moment = self.timeline.at_crossing(segment)
            noise = segment.crossing.noise + jnp.abs(self._conditions(state.t, moment.far.y, state.window))
            for index in range(len(self.problem.events)):
                fired = segment.crossing.fired[index]
                state = masked(fired, partial(self._fire, index, moment), state)
                moment = after_jump(moment, fired, state.y)
            state = state._replace(
                watch=state.watch._replace(sides=self._sides(state, segment.crossing._replace(noise=noise)))
            )
        pace, work = self.stepper.begin(self.field(state.window), state.t, state.y)
        return state._replace(
            pace=pace, work=state.work + work, status=_first_cause(state.status, self._unusable(state.y))
        )

    def _fire(self, index: int, moment: Moment, state: State) -> State:
        rule, watch = self.problem.events[index], state.watch
        records = list(watch.records)
        if records:
            records[index] = records[index].write(watch.counts[index], rule.instant.report(moment, self.p))
        piled_up = jnp.abs(state.t - watch.last[index]) <= _PILED_UP * jnp.finfo(state.t.dtype).eps * jnp.abs(state.t)
        status = _first_cause(state.status, (rule.ending is not None, Status.EVENT), (piled_up, Status.EVENTS_PILED_UP))
        watch = watch._replace(
            last=watch.last.at[index].set(state.t), counts=watch.counts.at[index].add(1), records=tuple(records)
        )
        if rule.ending is not None:
            watch = watch._replace(final=rule.ending.report(moment, self.p))
        return state._replace(y=rule.instant.jump(moment, self.p), status=status, watch=watch)

    def _conditions(self, t: Scalar, y: Vector, window: Window) -> Array:
        point = self.timeline.moment(self.timeline.inputs.t0 + t, y, window).near
        return jnp.stack([rule.instant.clock(point, self.p, None) for rule in self.problem.events])

    def _sides(self, state: State, last: Crossing | None) -> Sides:
        sign = self.timeline.direction
        velocity = sign, sign * self.field(state.window).slope(state.t, state.y)
        values, rates = jax.jvp(partial(self._conditions, window=state.window), (state.t, state.y), velocity)
        return events.find_sides(self.problem.events, values, rates, last)

    def _projected(self, y: Vector) -> Vector:
        return y if self.problem.project is None else self.problem.project(y)

    def _unusable(self, y: Vector) -> tuple[Array, Status]:
        return ~jnp.all(jnp.isfinite(y)), Status.NOT_FINITE if self.problem.mass(
            self.p
        ) is None else Status.INCONSISTENT


def after_jump(moment: Moment, happened: Array, y: Vector) -> Moment:
    """Return the moment as the next of several simultaneous events finds it."""
    return Moment(*(point._replace(y=jnp.where(happened, y, point.y)) for point in moment[:2]))


def _coefficients(attempt: Attempt) -> Array:
    """Return a step's interpolant. A step of no length may have divided by zero, and gets a constant."""
    coefficients = attempt.step.interpolant()
    return jnp.where(attempt.h == 0, jnp.zeros_like(coefficients).at[0].set(attempt.y), coefficients)


def build_program(problem: Problem, options: Options, target: Target) -> Program:
    """Return the program that solves a problem. Its inputs are (p, settings)."""
    driver = partial(Driver, problem, options, target)
    return Program(
        start=lambda inputs: driver(*inputs).start(),
        running=is_running,
        advance=lambda inputs, state: driver(*inputs).advance(state),
        finish=lambda inputs, state: driver(*inputs).finish(state),
        matrix_bytes=problem.structure.matrix_bytes() if options.method.stiff or options.method.switches else 0,
        had_phases=lambda state: options.method.switches and 8 * state.work.stiff_steps > state.work.steps,
    )
