"""The adjoint program: replay the solve from checkpoints, and sweep back over each stretch of it.

For a loss with cotangents w_k on the results y(t_k), the costate c = d(loss)/dy and the gradient are

    c' = -(df/dy)^T c,    c(t_k-) = c(t_k+) + w_k,    d(loss)/dp = integral of (df/dp)^T c dt + (dy0/dp)^T c(t0)

`costate.py` has the jumps of c in general. Between them a backward pass, `discrete.py` or `continuous.py`, carries c
over the steps. It needs y(t) in reverse order, and to supply that is the job of this file.

The state is never integrated backwards. A tape holds the interpolants of the latest steps, which for most solves is all
of them. A longer solve is bisected, with a checkpoint at each midpoint, until a stretch fits: that costs a logarithmic
factor in time, and no memory that depends on the number of steps. With 64 steps and a tape of 16:

    replay 0-64, sweep back to 48
    replay 0-24, keep a checkpoint; replay 24-36, keep a checkpoint
    replay 36-48, sweep back to 36; replay 24-36, sweep back to 24
    replay 0-12, keep a checkpoint; replay 12-24, sweep back to 12; replay 0-12, sweep back to 0
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Vector
from jaxode.compiler.cost import check_size
from jaxode.core.flow import Buffers, loop, read_rows, take, when, write_rows
from jaxode.core.program import Program, Target
from jaxode.core.types import Parameters, present
from jaxode.driver.loop import Driver
from jaxode.driver.problem import Settings
from jaxode.driver.state import State, Tape, is_running
from jaxode.sensitivity import probe
from jaxode.sensitivity.active import unflat
from jaxode.sensitivity.continuous import ContinuousAdjoint, ContinuousState
from jaxode.sensitivity.costate import Costate, InstantAdjoint, Loss
from jaxode.sensitivity.discrete import DiscreteAdjoint, DiscreteState
from jaxode.sensitivity.plan import AdjointPlan
from jaxode.status import is_ok

_COUNT_BITS = 31  # Steps are counted in an int32.
_NOT_COUNTED = 2**_COUNT_BITS - 1  # Stands for the number of steps until the first replay has counted them.
# The steps on a tape times the size of a state. The tape is short where very many members run at once.
_TAPE_STATES = {Target.CPU: 2**19, Target.CUDA: 2**9, Target.XLA: 2**10, Target.ACCELERATOR: 2**10}
# Bounds on the steps on a tape. A longer tape takes more memory, and a shorter one more replays.
_SHORTEST_TAPE = 16
_LONGEST_TAPE = 4096


class AdjointInputs(NamedTuple):
    """The inputs of the adjoint program.

    Attributes:
        p: The parameters of the solve.
        settings: The settings of the solve.
        loss: The cotangents of its results.
        direction: The result of `AdjointPlan.direction`, in which the gradient's error is controlled. It is made
            outside the program, so that members which share p share it too.
    """

    p: Parameters
    settings: Settings
    loss: Loss
    direction: list[Array] | None


Progress = TypeVar("Progress", ContinuousState, DiscreteState)


class BackwardPass(Protocol[Progress]):
    """Carries one member's costate backwards over the steps on a tape."""

    def begin(self, last: State, costate: Costate) -> Progress:
        """Set out from the last state of a solve, and the costate there."""

    def sweep(self, progress: Progress, tape: Tape, first_step: Array) -> Progress:
        """Go back to the start of the step whose index is `first_step`."""

    def gradient_through_f(self, progress: Progress) -> Vector:
        """Return the integral of (df/dp)^T c, with an entry for each active number that f depends on."""


class _ReplayState(NamedTuple, Generic[Progress]):
    """The state of the adjoint program's loop.

    Attributes:
        initial: The replay's state at t0.
        checkpoints: A stack of later states of the replay.
        depth: How many checkpoints are on the stack.
        remaining: How many steps are still to be swept back over.
        tape: The latest steps of the replay. Step k is in row k modulo the tape's length.
        progress: The state of the backward pass.
        direction: The direction of the probe, if this member has one of its own; else None.
    """

    initial: State
    checkpoints: Buffers[State]
    depth: Array
    remaining: Array
    tape: Tape
    progress: Progress
    direction: list[Array] | None


class _AdjointDriver(Generic[Progress]):
    """The adjoint of one member: the `start`, `advance` and `finish` of its program."""

    def __init__(
        self,
        plan: AdjointPlan,
        make_pass: Callable[[InstantAdjoint, AdjointInputs], BackwardPass[Progress]],
        target: Target,
        inputs: AdjointInputs,
    ) -> None:
        problem = plan.active.problem
        self.plan = plan
        self.inputs = inputs
        self.tape_length = _tape_length(target, problem.size)
        self.driver = Driver(
            problem=problem,
            options=plan.replay,
            target=target,
            p=inputs.p,
            settings=inputs.settings,
            replay=self.tape_length,
        )
        self.instants = InstantAdjoint(active=plan.active, driver=self.driver, loss=inputs.loss)
        self.backward: BackwardPass[Progress] = make_pass(self.instants, inputs)

    def start(self) -> _ReplayState[Progress]:
        """Set the replay at t0, with no checkpoints. If every cotangent is zero, there is nothing to sweep."""
        inputs = self.inputs
        probed = self.plan.probed
        direction = None
        if probed is not None and probe.is_balanced(probed):
            direction = probe.balanced(probed, inputs.p, inputs.settings, present(inputs.direction))
        with_tape = self._replay_driver(direction).start()
        initial = with_tape._replace(tape=None)
        most_halvings = _COUNT_BITS - int(np.log2(self.tape_length))  # Until the longest solve fits on the tape.
        checkpoints = Buffers.empty(most_halvings, initial)
        depth = jnp.int32(0)
        remaining = jnp.where(inputs.loss.size == 0, 0, jnp.int32(_NOT_COUNTED))
        # This only gives the loop's state its shape. The pass begins in earnest after the first replay.
        plain = self._without_probe(initial)
        progress = self.backward.begin(plain, self.instants.zero_costate(plain))
        return _ReplayState(
            initial=initial,
            checkpoints=checkpoints,
            depth=depth,
            remaining=remaining,
            tape=present(with_tape.tape),
            progress=progress,
            direction=direction,
        )

    def advance(self, state: _ReplayState[Progress]) -> _ReplayState[Progress]:
        """Replay from the latest checkpoint towards the last step that has not been swept.

        If that stretch fits on the tape, replay all of it and sweep back over it. If not, replay half, and keep a
        checkpoint there. The first replay runs to the end, counts the steps, and sweeps over what the tape still holds.
        """
        replay_driver = self._replay_driver(state.direction)
        is_first_replay = state.remaining == _NOT_COUNTED
        checkpoint = self._latest_checkpoint(state)
        checkpoint_step = checkpoint.work.steps
        fits_on_tape = is_first_replay | (state.remaining - checkpoint_step <= self.tape_length)
        midpoint = checkpoint_step + (state.remaining - checkpoint_step) // 2
        goal = jnp.where(fits_on_tape, state.remaining, midpoint)

        last = self._replay(replay_driver, checkpoint._replace(tape=state.tape), goal)
        tape = present(last.tape)
        remaining = jnp.where(is_first_replay, last.work.steps, state.remaining)
        progress = when(is_first_replay, lambda _: self._begin_backward_pass(last, tape), state.progress)
        state = state._replace(tape=tape, remaining=remaining, progress=progress)
        state = when(~fits_on_tape, partial(_push_checkpoint, last), state, rare=True)
        return when(fits_on_tape, partial(self._sweep_tape, checkpoint_step), state)

    def finish(self, state: _ReplayState[Progress]) -> list[Array]:
        """Go back through the start, and return the gradient in the active leaves. It is NaN if the sweep failed."""
        active = self.plan.active
        progress = state.progress
        loss_size = self.inputs.loss.size
        through_instants = self.instants.through_start(progress.costate).by_inputs
        gradient = dict(zip(active.positions, through_instants, strict=True))
        through_f = unflat(self.backward.gradient_through_f(progress), active.in_f.pick(self.inputs.p))
        for position, part in zip(active.in_f.positions, through_f, strict=True):
            gradient[position] += part

        def rescaled(leaf: Array) -> Array:
            is_zero = loss_size == 0
            # The cotangents were divided by their size as they entered the costate.
            leaf = jnp.where(progress.failed, jnp.nan, leaf * loss_size.astype(leaf.dtype))
            return jnp.where(is_zero, 0, leaf)

        return [rescaled(leaf) for leaf in gradient.values()]

    def _replay_driver(self, own_direction: list[Array] | None) -> Driver:
        """Return the driver that replays the solve. If the plan has a probe, its problem carries that tangent."""
        driver = self.driver
        probed = self.plan.probed
        if probed is None:
            return driver
        direction = own_direction or self.inputs.direction
        settings = probe.probe_settings(driver.settings, driver.problem.size)
        return replace(driver, problem=probe.probed_problem(probed), p=(driver.p, direction), settings=settings)

    def _without_probe(self, state: State) -> State:
        """Return a state of the replay without its probe."""
        if self.plan.probed is None:
            return state
        return state._replace(y=state.y[: self.driver.problem.size], defects=None, is_lost=None)

    def _latest_checkpoint(self, state: _ReplayState[Progress]) -> State:
        """Return the top of the stack, or the state at t0 if the stack is empty."""
        return when(state.depth > 0, lambda _: read_rows(state.checkpoints, state.depth - 1), state.initial, rare=True)

    def _has_save_ahead(self, state: State) -> Array:
        """Tell whether the loss depends on a save time that a state of the replay has not reached."""
        saves = self.inputs.loss.saves
        times = self.driver.settings.saveat
        if times is None:
            return jnp.bool(False)
        last_time_in_loss = take(times, jnp.maximum(saves - 1, 0))
        is_ahead = (last_time_in_loss - state.t) * self.driver.timeline.direction > 0
        return (saves > 0) & (is_ahead | (state.work.steps == 0))  # Even a save at t0 needs one step on the tape.

    def _replay(self, replay_driver: Driver, state: State, goal: Array) -> State:
        """Solve on from a state until `goal` steps are done, or the solve ends, or the loss needs nothing further."""

        def goes_on(state: State) -> Array:
            is_short_of_goal = is_running(state) & (state.work.steps < goal)
            return is_short_of_goal & (self.inputs.loss.needs_end | self._has_save_ahead(state))

        return loop(goes_on, replay_driver.advance, state)

    def _begin_backward_pass(self, last: State, tape: Tape) -> Progress:
        """Set out from the end of the first replay. The pass fails if that fell short of a result in the loss."""
        last_segment = read_rows(tape, (last.work.steps - 1) % self.tape_length)
        plain = self._without_probe(last)
        progress = self.backward.begin(plain, self.instants.final_costate(plain, last_segment))
        misses_end = self.inputs.loss.needs_end & ~is_ok(last.status)
        return progress._replace(failed=misses_end | self._has_save_ahead(last))

    def _sweep_tape(self, checkpoint_step: Array, state: _ReplayState[Progress]) -> _ReplayState[Progress]:
        """Sweep back over the steps on the tape. If that reaches the latest checkpoint, take it off the stack."""
        first_step = jnp.maximum(checkpoint_step, state.remaining - self.tape_length)
        progress = self.backward.sweep(state.progress, state.tape, first_step)
        reaches_checkpoint = first_step == checkpoint_step
        return state._replace(progress=progress, remaining=first_step, depth=state.depth - reaches_checkpoint)


def _tape_length(target: Target, size: int) -> int:
    """Return how many steps the tape holds for a state of some size. It is a power of two."""
    steps = np.clip(_TAPE_STATES[target] // size, _SHORTEST_TAPE, _LONGEST_TAPE)
    return 2 ** int(np.log2(steps))


def _push_checkpoint(checkpoint: State, state: _ReplayState[Progress]) -> _ReplayState[Progress]:
    stack = write_rows(state.checkpoints, state.depth, checkpoint._replace(tape=None))
    return state._replace(checkpoints=stack, depth=state.depth + 1)


def build_adjoint(plan: AdjointPlan, target: Target) -> Program:
    """Return the program whose inputs are `AdjointInputs`, and whose output is the gradient."""
    if target.is_kernel:
        check_size(plan.active.problem.structure.size)
    equations = plan.equations

    def discrete_pass(instants: InstantAdjoint, _: AdjointInputs) -> DiscreteAdjoint:
        return DiscreteAdjoint(instants=instants)

    def continuous_pass(instants: InstantAdjoint, inputs: AdjointInputs) -> ContinuousAdjoint:
        return ContinuousAdjoint(instants=instants, equations=present(equations), direction=inputs.direction)

    if equations is None:
        return _program(plan, discrete_pass, target)
    return _program(plan, continuous_pass, target)


def _program(
    plan: AdjointPlan, make_pass: Callable[[InstantAdjoint, AdjointInputs], BackwardPass[Progress]], target: Target
) -> Program:
    """Return the adjoint program for one kind of backward pass."""
    driver_for = partial(_AdjointDriver, plan, make_pass, target)
    return Program(
        start=lambda inputs: driver_for(inputs).start(),
        running=lambda state: (state.remaining > 0) & ~state.progress.failed,
        advance=lambda inputs, state: driver_for(inputs).advance(state),
        finish=lambda inputs, state: driver_for(inputs).finish(state),
        length=plan.active.problem.size,
    )
