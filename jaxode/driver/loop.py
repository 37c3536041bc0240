"""The program for one trajectory: start, advance, and finish.

A back end calls `Driver.advance` until the status is no longer RUNNING. Each call attempts one step, and then:

1. cuts the step short at the first event in it;
2. fills the save times that it has passed, and records it if the steps are kept;
3. if it ends at a dose, a switch or an event, applies that and starts the method afresh.

A plain Python `if` here is decided while tracing, so a solve pays only for the features that it uses. What depends on a
member's values goes through `when`, `masked` or `select`.
"""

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
from jaxode.driver.derivative import Derivative
from jaxode.driver.events import Watcher
from jaxode.driver.frequent_switches import MOST_SWITCHES, FrequentSwitches
from jaxode.driver.problem import FlatProblem, FlatSolution, Instant, Moment, Options, Settings, StepTable, Values
from jaxode.driver.saving import Saver
from jaxode.driver.state import SPARE_FOR_A_RESTART, State, is_running
from jaxode.driver.stepping import Attempt, Stepper
from jaxode.driver.timeline import Segment, Timeline, Window
from jaxode.driver.transients import tightened
from jaxode.driver.verdict import Reviewer
from jaxode.status import RUNNING, Status

Value = TypeVar("Value")

_WORTHWHILE_CUT = 0.99  # A pulse cuts a step only to less than this share of its length.
_NEAR_PULSE = 0.01  # Of the span. A pulse is near if a step of that length would be cut.
_LIMITED_BY_STABILITY = 0.3  # Of |h| times the Jacobian's spectral radius. Accuracy alone would keep that far lower.


@dataclass(frozen=True, eq=False)
class Driver:
    """A solve of one member.

    Attributes:
        problem: The equations and the events, which all members share.
        options: The method and the controller.
        target: What will compile the program.
        p: This member's parameters.
        settings: This member's tolerances and limits.
        replay: If it is not 0, this is the adjoint's replay of a solve. That keeps no outputs, but the segments of this
            many latest steps.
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
        """The order of the derivative that this solve serves. A replay serves one more, and a probe does not count."""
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
    def _frequent_switches(self) -> FrequentSwitches:
        affordable = self.options.dense // 2 if self.options.dense else MOST_SWITCHES
        return FrequentSwitches(self.problem, self.p, self.timeline, affordable)

    def field(self, window: Window, atol: Vector | None, tightening: Scalar | None = None) -> Field:
        """Return f as the method sees it within a window, where the time is counted from t0.

        `atol` replaces the user's, unless it is None. Both tolerances are divided by any `tightening`.
        """

        def timed(function: Callable[[Scalar, Vector, Parameters], Value]) -> Callable[[Scalar, Vector], Value]:
            return lambda t, y: function(self.timeline.true_time(t, window), y, self.p)

        problem, settings = self.problem, self.settings
        rtol, atol = tightened(settings.rtol, settings.atol if atol is None else atol, tightening)
        return Field(
            function=timed(problem.field),
            slope=timed(problem.slope),
            structure=problem.structure,
            rtol=rtol,
            atol=atol,
            begin=window.begin,
            end=window.end,
            target=self.target,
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
        y = tangents.with_lost_as_nan(state, state.y)
        return self.timeline.moment(t, y, state.window)._replace(defects=state.defects)

    def start(self) -> State:
        """Return the state of the loop at t0, with the method started and the buffers allocated."""
        settings = self.settings
        window, moment = self.opening()
        t = jnp.zeros_like(settings.span)
        y = self.problem.start.jumped(moment, self.p)
        atol = self._derivative.first_atol(y)
        step_state, work = self.stepper.begin(self.field(window, atol), t, y, settings.first_step)
        if settings.resume is not None:
            resumed = self.stepper.resume(step_state, settings.resume.earlier)
            step_state = select(settings.resume.applies, resumed, step_state)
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
            state = state._replace(recent_switches=self._frequent_switches.begin(state))
        # A derivative stops at each crossing, and so sees a slide at once.
        if found.jumps is not None and self.settings.dt is None and not self._order:
            state = state._replace(slide=self._chatter.begin(state))
        return state

    def advance(self, state: State) -> State:
        """Attempt one step, and deal with all that happens in it."""
        y_before = state.y
        state = self._slowed_for_pulses(state)
        attempt, segment = self._attempt(state, interpolated=state.tape is not None or state.watch is not None)
        y = self._state_after(state, attempt)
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
        state = self._derivative.after_attempt(f, state, attempt, y_before)

        has_fired = jnp.bool(False) if segment.crossing is None else jnp.any(segment.crossing.fired)
        is_interrupted = has_fired | segment.at_stop
        state = state.ended_by((attempt.landed & ~is_interrupted, Status.SUCCESS), (~has_fired, attempt.failure))
        state, must_restart = self._derivative.after_failure(f, state, attempt, has_fired)
        must_restart |= attempt.verdict.accepts
        if state.watch is not None or state.window.last is not None or must_restart is not False:
            state = when(is_interrupted | must_restart, partial(self._jump_and_restart, segment), state, rare=True)
        if state.slide is not None:
            state = self._chatter.check(state)
        return state.ended_by((self._is_out_of_steps(state), Status.MAX_STEPS))

    def _state_after(self, state: State, attempt: Attempt) -> Vector:
        """Return y after an attempt, moved back on to its constraints or into its bounds."""
        window = state.window
        y = self._projected(window, jnp.where(attempt.accepted, attempt.end, state.t), attempt.y)
        if self.problem.restore is None or attempt.verdict.accepts is False or self._order:
            return y

        def settled(_: Vector) -> Vector:
            """The step was forced across a jump, which may have been one in a constraint."""
            moment = self.timeline.moment(self.timeline.inputs.t0 + attempt.end, attempt.y, window)
            return present(self.problem.surface).instant.jumped(moment, self.p)

        return when(attempt.verdict.accepts, settled, y, rare=True)

    def _is_out_of_steps(self, state: State) -> Array:
        """Tell whether max_steps is used up. Spare attempts do not count, as far as dense output has rows for them."""
        attempts = state.attempts
        max_steps = self.settings.max_steps
        if state.spare is not None:
            attempts -= jnp.minimum(state.spare, self.options.dense - max_steps) if self.options.dense else state.spare
        return attempts >= max_steps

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
            values=values,
            status=self._diagnosed(state),
            work=state.work,
            saves=None if saves is None else saves.reached,
            counts=present(watch).counts[: len(self.problem.events)] if self.problem.events else None,
            steps=None if steps is None else StepTable(start=steps.t, h=steps.h, end=steps.end, order=steps.order),
            continuation=self.stepper.suspend(state.step_state) if self.options.resumable else None,
        )

    def _attempt(self, state: State, interpolated: bool) -> tuple[Attempt, Segment]:
        """Attempt a step, and cut it short at any event. The segment gets coefficients only if `interpolated`."""
        f = self.field(state.window, state.atol, state.tightening)
        reviewer = Reviewer(self.problem, self.p, self.timeline, f, state, self.options.method.sees_end)
        review = reviewer.review if reviewer.is_needed else None
        attempt = self.stepper.attempt(f, state.t, state.y, state.step_state, review)
        segment = Segment(
            t=state.t,
            h=attempt.h,
            end=attempt.end,
            order=jnp.int32(self.options.method.order if attempt.step.order is None else attempt.step.order),
            coefficients=tangents.with_lost_as_nan(state, attempt.interpolant()) if interpolated else None,
            window=state.window,
            at_stop=False if state.window.last is None else attempt.landed & ~state.window.last,
            crossing=None,
            tightening=state.tightening,
            stiff=attempt.step.stiff if self.replay else None,
        )
        if state.watch is not None:
            segment = self.watcher.cut(segment, state.watch, attempt.accepted)
        return attempt, segment

    def _record(self, state: State, attempt: Attempt, segment: Segment) -> State:
        """If a step was accepted, fill the save times in it, and add it to the tape."""

        def finished(t: Scalar, y: Vector) -> Vector:
            return tangents.with_lost_as_nan(state, self._projected(state.window, t, y))

        if state.saves is not None:
            state = state._replace(saves=self._saver.fill(state.saves, attempt, segment, finished))
        if state.tape is not None:
            index = state.work.steps % self.replay if self.replay else state.work.steps
            state = state._replace(tape=write_rows(state.tape, index, self._taped(segment), attempt.accepted))
        return state

    def _taped(self, segment: Segment) -> Segment:
        """Strip a segment of what will not be read: the probe; and for dense output, what only an adjoint needs."""
        if self.problem.has_probe:
            segment = segment._replace(coefficients=present(segment.coefficients)[:, : self.problem.size // 2])
        if self.replay:
            return segment._replace(at_stop=None) if segment.window.last is None else segment  # type: ignore[arg-type]
        return segment._replace(window=None, at_stop=None, crossing=None, tightening=None)  # type: ignore[arg-type]

    def _slowed_for_pulses(self, state: State) -> State:
        """Shorten the next step so that it cannot pass over a narrow pulse on time."""
        if not self.problem.found.has_pulses or self.settings.dt is not None:
            return state
        forcing = present(self.problem.found.forcing)
        timeline = self.timeline
        window = state.window
        size = jnp.minimum(state.step_state.h, jnp.abs(window.end - state.t))
        t = timeline.true_time(state.t, window)
        h = timeline.direction * size

        # A denominator may reach zero, and must be let through in the end.
        min_step = 0 if self.settings.min_step is None else self.settings.min_step
        shortest = jnp.finfo(size.dtype).eps ** 0.75 * (jnp.abs(t) + size) + min_step
        longest = larger(forcing.longest_step(timeline.operands, t, h, self._order, self.problem.has_probe), shortest)
        is_slowed = longest < _WORTHWHILE_CUT * size
        step_state = state.step_state._replace(h=jnp.where(is_slowed, longest, state.step_state.h))

        is_near = is_slowed
        if self.problem.order > 1:  # The steps of a second derivative may be short already, from the pulse's far tail.
            span = jnp.where(jnp.isinf(self.settings.span), state.t, self.settings.span)
            reach = jnp.minimum(_NEAR_PULSE * jnp.abs(span), jnp.abs(window.end - state.t))
            allowed = forcing.longest_step(timeline.operands, t, timeline.direction * reach, self._order)
            is_near |= allowed < _WORTHWHILE_CUT * reach
        state = state.with_spare(is_slowed)._replace(step_state=step_state)
        return self._derivative.after_pulse_check(state, is_near)

    def _jump_and_restart(self, segment: Segment, before: State) -> State:
        """Apply the switch, the dose or the events that end a step, and start the method afresh."""
        state = self._leave_window(segment, before)
        if state.watch is not None:
            state = self.watcher.fire(segment, before, state)
        state = self._derivative.after_jump(before, state, segment)
        f = self.field(state.window, state.atol)
        step_state, work = self.stepper.restart(f, state.t, state.y, state.step_state)
        return state._replace(step_state=step_state, work=state.work + work).ended_by(self._unusable(state.y))

    def _leave_window(self, segment: Segment, state: State) -> State:
        """If a step has reached a switch on time or a stop, apply its jump, and go on to the next window."""
        window = state.window

        def passing(instant: Instant, moment: Moment) -> Callable[[State], State]:
            return lambda state: state._replace(y=instant.jumped(moment._replace(defects=state.defects), self.p))

        is_switch = segment.at_stop & (jnp.bool(False) if window.switches is None else window.switches)
        if state.recent_switches is not None:
            state = masked(is_switch, partial(self._frequent_switches.note, self.field(window, state.atol)), state)
        if window.switches is not None:
            state = masked(is_switch, passing(self.problem.switch, self.timeline.at_switch(state.y, window)), state)
            state = state.with_spare(SPARE_FOR_A_RESTART * is_switch)
        if window.stop is not None:
            is_stop = segment.at_stop & ~is_switch
            state = masked(is_stop, passing(self.problem.stop, self.timeline.at_stop(state.y, window)), state)
        if window.last is not None:
            ignored = None if state.recent_switches is None else state.recent_switches.ignored
            next_window = partial(self.timeline.next_window, ignored=ignored)
            state = state._replace(window=masked(segment.at_stop, next_window, window))
        return state

    def _diagnosed(self, state: State) -> Array:
        """Return the status, having looked whether stiffness is why an explicit method ran out of steps."""
        method = self.options.method
        if state.slide is not None:
            state = state._replace(status=self._chatter.diagnosed(state))
        if method.may_be_stiff or not self.problem.has_jvp or self.settings.dt is not None:
            return state.status
        suspect = (state.status == Status.MAX_STEPS) & (state.work.stiff_steps == 0) & (state.work.steps > 0)
        f = self.field(state.window, state.atol)
        stiffness = when(suspect, partial(f.stiffness, state.t, state.y), state.step_state.h)
        return jnp.where(suspect & (stiffness > _LIMITED_BY_STABILITY), Status.STIFF, state.status).astype(jnp.int32)

    def _projected(self, window: Window, t: Scalar, y: Vector) -> Vector:
        return self.problem.projected(self.timeline.true_time(t, window), y, self.p)

    def _unusable(self, y: Vector) -> tuple[Array, Status]:
        """Tell whether the state after a start or a jump is not finite, and give the status that this would mean."""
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
