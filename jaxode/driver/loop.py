"""The program for one trajectory: start, advance, and finish."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector, larger
from jaxode.compiler.cost import check_size
from jaxode.core.flow import Buffers, masked, select, when, write_rows
from jaxode.core.program import Program, Target
from jaxode.core.types import Parameters, present
from jaxode.driver import tangents
from jaxode.driver.chatter import Chatter
from jaxode.driver.crowding import MOST_SWITCHES, Crowding
from jaxode.driver.derivative import Derivative
from jaxode.driver.events import Watcher
from jaxode.driver.problem import FlatProblem, FlatSolution, Instant, Moment, Options, Settings, StepTable, Values
from jaxode.driver.saving import Saver
from jaxode.driver.state import SPARE_FOR_A_RESTART, State, is_running
from jaxode.driver.stepping import Attempt, Stepper
from jaxode.driver.timeline import Segment, Timeline, Window
from jaxode.driver.transients import tightened
from jaxode.driver.verdict import Judge
from jaxode.status import RUNNING, Status

Value = TypeVar("Value")

_BARELY = 0.99  # A step is not cut by less than this.
_NEAR = 0.01  # Of the span. A pulse is near if a step of that length would be cut.
_LIMITED_BY_STABILITY = 0.3  # |h| times the spectral radius; accuracy alone would keep it far lower.


@dataclass(frozen=True, eq=False)
class Driver:
    """A solve of one member.

    Attributes:
        p: The problem's parameters.
        replay: For the adjoint: keep no outputs, but the segments of this many latest steps.
    """

    problem: FlatProblem
    options: Options
    target: Target
    p: Parameters
    settings: Settings
    replay: int = 0

    @cached_property
    def timeline(self) -> Timeline:
        """The member's times."""
        return Timeline(
            problem=self.problem, p=self.p, settings=self.settings, order=self._order, method=self.options.method
        )

    @cached_property
    def stepper(self) -> Stepper:
        """The member's method and step control."""
        return Stepper(self.options, self.settings)

    @property
    def _order(self) -> int:
        """That of the derivative which this solve serves."""
        return self.problem.order + bool(self.replay) - self.problem.has_probe

    @cached_property
    def watcher(self) -> Watcher:
        """The member's events."""
        return Watcher(problem=self.problem, rules=self.problem.rules(self._order), p=self.p, timeline=self.timeline)

    @cached_property
    def _saver(self) -> Saver:
        return Saver(self.problem, self.p, self.timeline)

    @cached_property
    def _derivative(self) -> Derivative:
        return Derivative(self.problem, self.p, self.timeline)

    @cached_property
    def _chatter(self) -> Chatter:
        return Chatter(self.problem, self.p, self.timeline)

    @cached_property
    def _crowding(self) -> Crowding:
        room = self.options.dense // 2 if self.options.dense else MOST_SWITCHES
        return Crowding(self.problem, self.p, self.timeline, room)

    def field(self, window: Window, atol: Vector | None, tightening: Scalar | None = None) -> Field:
        """Return f as the method sees it within a window. With no `atol`, that of the settings holds."""

        def timed(function: Callable[[Scalar, Vector, Parameters], Value]) -> Callable[[Scalar, Vector], Value]:
            return lambda t, y: function(self.timeline.true_time(t, window), y, self.p)

        problem, settings = self.problem, self.settings
        return Field(
            timed(problem.field),
            timed(problem.slope),
            problem.structure,
            *tightened(settings.rtol, settings.atol if atol is None else atol, tightening),
            window.begin,
            window.end,
            self.target,
            adaptive=settings.dt is None,
            mass_matrix=problem.mass(self.p),
            min_step=settings.min_step,
            max_step=settings.max_step,
            entries=timed(problem.jacobian),
            couplings=timed(problem.couplings),
            own_slope=timed(problem.own_slope) if problem.order else None,
            is_algebraic=problem.is_algebraic,
            has_probe=self.problem.has_probe,
        )

    def opening(self) -> tuple[Window, Moment]:
        """Return the first window, and the moment of the start."""
        window = self.timeline.first_window()
        t0 = self.timeline.inputs.t0
        return window, self.timeline.moment(t0, jnp.zeros(self.problem.size, t0.dtype), window)

    def closing(self, state: State) -> Moment:
        """Return the moment at which a solve ended."""
        inputs = self.timeline.inputs
        t = jnp.where(state.status == Status.SUCCESS, inputs.t1, inputs.t0 + state.t)
        return self.timeline.moment(t, tangents.shown(state, state.y), state.window)._replace(defects=state.defects)

    def start(self) -> State:
        """Set out from the initial state."""
        settings = self.settings
        (window, moment) = self.opening()
        t = jnp.zeros_like(settings.span)
        y = self.problem.start.jumped(moment, self.p)
        atol = self._derivative.first_atol(y)
        step_state, work = self.stepper.begin(self.field(window, atol), t, y, settings.first_step)
        if settings.resume is not None:
            step_state = select(
                settings.resume.applies, self.stepper.resume(step_state, settings.resume.earlier), step_state
            )
        state = State(
            t=t, y=y, status=settings.status, window=window, step_state=step_state, work=work.as_arrays(), atol=atol
        )
        state = self._derivative.begin(self._ready_for_switches(state))
        if self.watcher.rules:
            state = state._replace(watch=self.watcher.begin(state, moment, recording=not self.replay))
        if settings.saveat is not None and not self.replay:
            state = state._replace(saves=self._saver.begin(moment))
        if length := self.replay or self.options.dense:
            segment = jax.eval_shape(lambda state: self._taped(self._attempt(state, interpolated=True)[1]), state)
            state = state._replace(tape=Buffers.empty(length, segment))
        return state.ended_by(self._unusable(y), (settings.max_steps <= 0, Status.MAX_STEPS))

    def _ready_for_switches(self, state: State) -> State:
        """Add the parts of the state that the findings in f call for."""
        found = self.problem.found
        if found.forcing is not None or found.surfaces(self._order) is not None:
            state = state._replace(spare=jnp.int32(0))
        if found.forcing is not None and found.forcing.repeating:
            state = state._replace(crowd=self._crowding.begin(state))
        # A derivative stops at each crossing, and so sees a slide at once.
        if found.jumps is not None and self.settings.dt is None and not self._order:
            state = state._replace(slide=self._chatter.begin(state))
        return state

    def advance(self, state: State) -> State:
        """Attempt one step, and deal with all that happens in it."""
        state, earlier = self._slowed_for_pulses(state), state.y
        attempt, segment = self._attempt(state, interpolated=state.tape is not None or state.watch is not None)
        y = self._projected(state.window, jnp.where(attempt.accepted, attempt.end, state.t), attempt.y)
        if self.problem.restore is not None and attempt.verdict.accepts is not False and not self._order:
            y = when(attempt.verdict.accepts, lambda _: self._settled(attempt, state.window), y, rare=True)
        state = self._record(state, attempt, segment)._replace(
            t=jnp.where(attempt.accepted, segment.end, state.t),
            y=y,
            status=jnp.int32(RUNNING),  # As it was; but a constant spares the tests below a comparison.
            step_state=attempt.step_state,
            work=(state.work + attempt.work).as_arrays(),
            watch=None if segment.crossing is None else present(state.watch).after(segment.crossing),
        )
        f = self.field(state.window, state.atol)
        state = self._derivative.after_landing(state, attempt, segment)
        state = self._derivative.after_attempt(f, state, attempt, earlier)
        fired = jnp.bool(False) if segment.crossing is None else jnp.any(segment.crossing.fired)
        interrupted = fired | segment.at_stop
        state = state.ended_by((attempt.landed & ~interrupted, Status.SUCCESS), (~fired, attempt.failure))
        state, restarts = self._derivative.after_failure(f, state, attempt, fired)
        restarts |= attempt.verdict.accepts
        if state.watch is not None or state.window.last is not None or restarts is not False:
            state = when(interrupted | restarts, partial(self._cross, segment), state, rare=True)
        if state.slide is not None:
            state = self._chatter.check(state)
        attempts = state.work.steps + state.work.rejected
        most = self.settings.max_steps
        if state.spare is not None:
            attempts -= jnp.minimum(state.spare, self.options.dense - most) if self.options.dense else state.spare
        return state.ended_by((attempts >= most, Status.MAX_STEPS))

    def _settled(self, attempt: Attempt, window: Window) -> Vector:
        """Return the state after a step across a jump, which may have been one in a constraint."""
        moment = self.timeline.moment(self.timeline.inputs.t0 + attempt.end, attempt.y, window)
        return present(self.problem.surface).instant.jumped(moment, self.p)

    def finish(self, state: State) -> FlatSolution:
        """Gather the results."""
        watch = state.watch
        saves = state.saves
        steps = None if state.tape is None else state.tape.stacked
        final = self.problem.end.reported(self.closing(state), self.p)
        values = Values(
            final=final if watch is None else jnp.where(state.status == Status.EVENT, watch.final, final),
            saved=None if saves is None else saves.values.rows,
            events=() if watch is None else tuple(buffer.rows for buffer in watch.records),
            coefficients=None if steps is None else steps.coefficients,
        )
        return FlatSolution(
            values,
            status=self._diagnosed(state),
            work=state.work,
            saves=None if saves is None else saves.reached,
            counts=present(watch).counts[: len(self.problem.events)] if self.problem.events else None,
            steps=None if steps is None else StepTable(start=steps.t, h=steps.h, end=steps.end, order=steps.order),
            continuation=self.stepper.suspend(state.step_state) if self.options.resumable else None,
        )

    def _attempt(self, state: State, interpolated: bool) -> tuple[Attempt, Segment]:
        f = self.field(state.window, state.atol, state.tightening)
        judge = Judge(self.problem, self.p, self.timeline, f, state, self.options.method.sees_end)
        attempt = self.stepper.attempt(f, state.t, state.y, state.step_state, judge.review if judge.is_needed else None)
        segment = Segment(
            t=state.t,
            h=attempt.h,
            end=attempt.end,
            order=jnp.int32(self.options.method.order if attempt.step.order is None else attempt.step.order),
            coefficients=tangents.shown(state, attempt.interpolant()) if interpolated else None,
            window=state.window,
            at_stop=False if state.window.last is None else attempt.landed & ~state.window.last,
            crossing=None,
            tightening=state.tightening,
            stiff=attempt.step.stiff if self.replay else None,
        )
        return attempt, segment if state.watch is None else self.watcher.cut(segment, state.watch, attempt.accepted)

    def _record(self, state: State, attempt: Attempt, segment: Segment) -> State:
        def finished(t: Scalar, y: Vector) -> Vector:
            return tangents.shown(state, self._projected(state.window, t, y))

        if state.saves is not None:
            state = state._replace(saves=self._saver.fill(state.saves, attempt, segment, finished))
        if state.tape is not None:
            index = state.work.steps % self.replay if self.replay else state.work.steps
            state = state._replace(tape=write_rows(state.tape, index, self._taped(segment), attempt.accepted))
        return state

    def _taped(self, segment: Segment) -> Segment:
        if self.problem.has_probe:
            segment = segment._replace(coefficients=present(segment.coefficients)[:, : self.problem.size // 2])
        if self.replay:
            return segment._replace(at_stop=None) if segment.window.last is None else segment  # type: ignore[arg-type]
        return segment._replace(window=None, at_stop=None, crossing=None, tightening=None)  # type: ignore[arg-type]

    def _slowed_for_pulses(self, state: State) -> State:
        if not self.problem.found.has_pulses or self.settings.dt is not None:
            return state
        forcing = present(self.problem.found.forcing)
        window = state.window
        size = jnp.minimum(state.step_state.h, jnp.abs(window.end - state.t))
        t = self.timeline.true_time(state.t, window)
        h = self.timeline.direction * size
        # A denominator may reach zero, and must be let through in the end.
        floor = jnp.finfo(size.dtype).eps ** 0.75 * (jnp.abs(t) + size) + (
            self.settings.min_step if self.settings.min_step is not None else 0
        )
        longest = larger(forcing.longest_step(self.timeline.operands, t, h, self._order, self.problem.has_probe), floor)
        is_slowed = longest < _BARELY * size
        step_state = state.step_state._replace(h=jnp.where(is_slowed, longest, state.step_state.h))
        is_near = is_slowed
        if self.problem.order > 1:  # The steps of a second derivative may be short already, from the pulse's far tail.
            span = jnp.where(jnp.isinf(self.settings.span), state.t, self.settings.span)
            reach = jnp.minimum(_NEAR * jnp.abs(span), jnp.abs(window.end - state.t))
            allowed = forcing.longest_step(self.timeline.operands, t, self.timeline.direction * reach, self._order)
            is_near |= allowed < _BARELY * reach
        return self._derivative.after_slowing(state.spared(is_slowed)._replace(step_state=step_state), is_near)

    def _cross(self, segment: Segment, before: State) -> State:
        """Apply the switch, the dose or the events that end a step, and start the method afresh."""
        state = before
        window = before.window

        def passing(instant: Instant, moment: Moment) -> Callable[[State], State]:
            return lambda state: state._replace(y=instant.jumped(moment._replace(defects=state.defects), self.p))

        is_switch = segment.at_stop & (jnp.bool(False) if window.switches is None else window.switches)
        if state.crowd is not None:
            state = masked(is_switch, partial(self._crowding.note, self.field(window, state.atol)), state)
        if window.switches is not None:
            state = masked(is_switch, passing(self.problem.switch, self.timeline.at_switch(state.y, window)), state)
            state = state.spared(SPARE_FOR_A_RESTART * is_switch)
        if window.stop is not None:
            is_stop = segment.at_stop & ~is_switch
            state = masked(is_stop, passing(self.problem.stop, self.timeline.at_stop(state.y, window)), state)
        if window.last is not None:
            following = partial(self.timeline.next_window, ignored=None if state.crowd is None else state.crowd.ignored)
            state = state._replace(window=masked(segment.at_stop, following, window))
        if state.watch is not None:
            state = self.watcher.fire(segment, before, state)
        state = self._derivative.after_jump(before, state, segment)
        step_state, work = self.stepper.restart(
            self.field(state.window, state.atol), state.t, state.y, state.step_state
        )
        return state._replace(step_state=step_state, work=state.work + work).ended_by(self._unusable(state.y))

    def _diagnosed(self, state: State) -> Array:
        """Return the status, having looked whether stiffness is why an explicit method ran out of steps."""
        method = self.options.method
        if state.slide is not None:
            state = state._replace(status=self._chatter.diagnosed(state))
        if method.may_be_stiff or not self.problem.has_jvp or self.settings.dt is not None:
            return state.status
        suspect = (state.status == Status.MAX_STEPS) & (state.work.stiff_steps == 0) & (state.work.steps > 0)
        stiffness = when(
            suspect, partial(self.field(state.window, state.atol).stiffness, state.t, state.y), state.step_state.h
        )
        return jnp.where(suspect & (stiffness > _LIMITED_BY_STABILITY), Status.STIFF, state.status).astype(jnp.int32)

    def _projected(self, window: Window, t: Scalar, y: Vector) -> Vector:
        return self.problem.projected(self.timeline.true_time(t, window), y, self.p)

    def _unusable(self, y: Vector) -> tuple[Array, Status]:
        cause = Status.NOT_FINITE if self.problem.mass(self.p) is None else Status.INCONSISTENT
        return ~jnp.all(jnp.isfinite(y)), cause


def build_program(problem: FlatProblem, options: Options, target: Target) -> Program:
    """Return the program that solves a problem. Its inputs are (p, settings)."""
    driver = partial(Driver, problem, options, target)
    has_matrices = options.method.may_be_stiff
    if target.is_kernel:
        check_size(problem.structure.size)
    return Program(
        start=lambda inputs: driver(*inputs).start(),
        running=is_running,
        advance=lambda inputs, state: driver(*inputs).advance(state),
        finish=lambda inputs, state: driver(*inputs).finish(state),
        matrix_bytes=problem.structure.matrix_bytes() if has_matrices and not target.is_kernel else 0,
        length=problem.size,
        had_phases=lambda state: options.method.had_phases(state.step_state.memory, state.work),
    )
