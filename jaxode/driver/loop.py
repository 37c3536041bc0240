"""The program for one trajectory: start, advance, and finish."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.compiler.cost import check_size
from jaxode.driver.events import Watcher
from jaxode.driver.problem import Moment, Options, Problem, Result, Settings, Values
from jaxode.driver.saving import Saver
from jaxode.driver.state import State, is_running
from jaxode.driver.stepping import Attempt, Stepper
from jaxode.driver.timeline import Segment, Timeline, Window
from jaxode.flow import Buffer, masked, select, when, write_rows
from jaxode.program import Program, Target
from jaxode.status import RUNNING, Status

_LIMITED_BY_STABILITY = 0.3  # |h| times the spectral radius; accuracy alone would keep it far lower.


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

    @cached_property
    def _watcher(self) -> Watcher:
        return Watcher(self.problem, self.p, self.timeline)

    @cached_property
    def _saver(self) -> Saver:
        return Saver(self.problem, self.p, self.timeline)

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
            entries=timed(problem.jacobian),
        )

    def opening(self) -> tuple[Window, Moment]:
        """Return the first window, and the moment of the start."""
        window, t0 = self.timeline.window(self.settings.first_stop), self.timeline.inputs.t0
        return window, self.timeline.moment(t0, jnp.zeros(self.problem.size, t0.dtype), window)

    def closing(self, state: State) -> Moment:
        """Return the moment at which a solve ended."""
        inputs = self.timeline.inputs
        t = jnp.where(state.status == Status.SUCCESS, inputs.t1, inputs.t0 + state.t)
        return self.timeline.moment(t, state.y, state.window)

    def start(self) -> State:
        """Set out from the initial state."""
        settings, (window, moment) = self.settings, self.opening()
        t, y = jnp.zeros_like(settings.span), self.problem.start.jump(moment, self.p)
        pace, work = self.stepper.begin(self.field(window), t, y, settings.first_step)
        if settings.resume is not None:
            applies, earlier = settings.resume
            pace = select(applies, self.stepper.resume(pace, earlier), pace)
        state = State(t, y, settings.status, window, pace, work.as_arrays())
        if self.problem.events:
            state = state._replace(watch=self._watcher.begin(state, moment, recording=not self.replay))
        if settings.saveat is not None and not self.replay:
            state = state._replace(saves=self._saver.begin(moment))
        if length := self.replay or self.options.dense:
            segment = jax.eval_shape(lambda state: self._attempt(state, interpolated=True)[1], state)
            state = state._replace(tape=jax.tree.map(partial(Buffer.empty, length), self._taped(segment)))
        return state.ended_by(self._unusable(y), (settings.max_steps <= 0, Status.MAX_STEPS))

    def advance(self, state: State) -> State:
        """Attempt one step, and deal with all that happens in it."""
        attempt, segment = self._attempt(state, interpolated=state.tape is not None or state.watch is not None)
        state = self._record(state, attempt, segment)._replace(
            t=jnp.where(attempt.accepted, segment.end, state.t),
            y=self._projected(attempt.y),
            status=jnp.int32(RUNNING),  # As it was; but a constant spares the tests below a comparison.
            pace=attempt.pace,
            work=(state.work + attempt.work).as_arrays(),
            watch=state.watch and state.watch.after(segment.crossing),
        )
        fired = jnp.bool(False) if segment.crossing is None else jnp.any(segment.crossing.fired)
        interrupted = fired | segment.at_stop
        state = state.ended_by((attempt.landed & ~interrupted, Status.SUCCESS), (~fired, attempt.failure))
        if state.watch is not None or state.window.stop is not None:
            state = when(interrupted, partial(self._cross, segment), state, rare=True)
        return state.ended_by((state.work.steps + state.work.rejected >= self.settings.max_steps, Status.MAX_STEPS))

    def finish(self, state: State) -> Result:
        """Gather the results."""
        watch, saves, tape = state.watch, state.saves, state.tape
        final = self.problem.end.report(self.closing(state), self.p)
        values = Values(
            final=final if watch is None else jnp.where(state.status == Status.EVENT, watch.final, final),
            saved=saves and saves.values.rows,
            events=() if watch is None else tuple(buffer.rows for buffer in watch.records),
            coefficients=tape and tape.coefficients.rows,
        )
        return Result(
            values,
            status=self._diagnosed(state),
            work=state.work,
            saves=saves and saves.reached,
            counts=watch and watch.counts,
            steps=tape and (tape.t.rows, tape.h.rows, tape.end.rows, tape.order.rows),
            continuation=self.stepper.suspend(state.pace) if self.options.resumable else None,
        )

    def _attempt(self, state: State, interpolated: bool) -> tuple[Attempt, Segment]:
        attempt = self.stepper.attempt(self.field(state.window), state.t, state.y, state.pace)
        segment = Segment(
            t=state.t,
            h=attempt.h,
            end=attempt.end,
            order=jnp.int32(self.options.method.order if attempt.step.order is None else attempt.step.order),
            coefficients=attempt.interpolant() if interpolated else None,
            window=state.window,
            at_stop=False if state.window.stop is None else attempt.landed & ~state.window.last,
            crossing=None,
        )
        return attempt, segment if state.watch is None else self._watcher.cut(segment, state.watch, attempt.accepted)

    def _record(self, state: State, attempt: Attempt, segment: Segment) -> State:
        if state.saves is not None:
            state = state._replace(saves=self._saver.fill(state.saves, attempt, segment, self._projected))
        if state.tape is not None:
            index = state.work.steps % self.replay if self.replay else state.work.steps
            state = state._replace(tape=write_rows(state.tape, index, self._taped(segment), attempt.accepted))
        return state

    def _taped(self, segment: Segment) -> Segment:
        if self.replay:
            return segment if self.settings.stops is not None or self.problem.events else segment._replace(at_stop=None)
        return segment._replace(window=None, at_stop=None, crossing=None)

    def _cross(self, segment: Segment, state: State) -> State:
        """Apply the dose or the events that end a step, and start the method afresh."""

        def pass_stop(state: State) -> State:
            y = self.problem.stop.jump(self.timeline.at_stop(state.y, state.window), self.p)
            return state._replace(y=y, window=self.timeline.window(state.window.stop + 1))

        if state.window.stop is not None:
            state = masked(segment.at_stop, pass_stop, state)
        if state.watch is not None:
            state = self._watcher.fire(segment, state)
        pace, work = self.stepper.begin(self.field(state.window), state.t, state.y)
        return state._replace(pace=pace, work=state.work + work).ended_by(self._unusable(state.y))

    def _diagnosed(self, state: State) -> Array:
        """Return the status, having looked whether stiffness is why an explicit method ran out of steps."""
        method = self.options.method
        if method.stiff or method.switches or not self.problem.has_jvp or self.settings.dt is not None:
            return state.status
        suspect = (state.status == Status.MAX_STEPS) & (state.work.stiff_steps == 0) & (state.work.steps > 0)
        stiffness = when(suspect, partial(self.field(state.window).stiffness, state.t, state.y), state.pace.h)
        return jnp.where(suspect & (stiffness > _LIMITED_BY_STABILITY), Status.STIFF, state.status).astype(jnp.int32)

    def _projected(self, y: Vector) -> Vector:
        return y if self.problem.project is None else self.problem.project(y)

    def _unusable(self, y: Vector) -> tuple[Array, Status]:
        cause = Status.NOT_FINITE if self.problem.mass(self.p) is None else Status.INCONSISTENT
        return ~jnp.all(jnp.isfinite(y)), cause


def build_program(problem: Problem, options: Options, target: Target) -> Program:
    """Return the program that solves a problem. Its inputs are (p, settings)."""
    driver, has_matrices = partial(Driver, problem, options, target), options.method.stiff or options.method.switches
    if target is Target.KERNEL:
        check_size(problem.structure.size)
    return Program(
        start=lambda inputs: driver(*inputs).start(),
        running=is_running,
        advance=lambda inputs, state: driver(*inputs).advance(state),
        finish=lambda inputs, state: driver(*inputs).finish(state),
        matrix_bytes=problem.structure.matrix_bytes() if has_matrices and target is Target.XLA else 0,
        length=problem.size,
        had_phases=lambda state: options.method.switches and 8 * state.work.stiff_steps > state.work.steps,
    )
