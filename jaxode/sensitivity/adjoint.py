"""The adjoint program: replay the solve from checkpoints, and sweep back over each stretch of it.

The state is never integrated backwards. A tape holds the interpolants of the latest steps, which for most
solves is all of them. A longer solve is bisected, with a checkpoint at each midpoint, until a stretch fits:
that costs a logarithmic factor in time, and no memory that depends on the number of steps.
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
from jaxode.sensitivity import continuous, discrete, probe
from jaxode.sensitivity.active import unflat
from jaxode.sensitivity.costate import Costate, Loss, Undoing
from jaxode.sensitivity.plan import AdjointPlan
from jaxode.status import is_ok

_UNKNOWN = 2**31 - 1
# The steps on a tape times the size of a state. It is short where very many members run at once.
_TAPE_STATES = {Target.CPU: 2**19, Target.CUDA: 2**9, Target.XLA: 2**10, Target.ACCELERATOR: 2**10}


class AdjointInputs(NamedTuple):
    """The inputs of the program.

    Attributes:
        direction: That of the plan. It is made outside the program, so that members which share p share it too.
    """

    p: Parameters
    settings: Settings
    loss: Loss
    direction: list[Array] | None


Progress = TypeVar("Progress", continuous.ContinuousState, discrete.DiscreteState)


class BackwardPass(Protocol[Progress]):
    """A way back over the steps of one member."""

    def begin(self, last: State, costate: Costate) -> Progress:
        """Set out from the last state of a solve."""

    def sweep(self, progress: Progress, tape: Tape, low: Array) -> Progress:
        """Go back to the start of step `low`."""

    def through_f(self, progress: Progress) -> Vector:
        """Return the part of the gradient that the costate does not hold."""


class _Reversal(NamedTuple, Generic[Progress]):
    """The state of the program.

    Attributes:
        opening: The replay's first state.
        checkpoints: A stack of its later ones.
        depth: How many those are.
        remaining: How many steps are still to be swept back over.
        direction: That of the probe, if it is the member's own.
    """

    opening: State
    checkpoints: Buffers[State]
    depth: Array
    remaining: Array
    tape: Tape
    progress: Progress
    direction: list[Array] | None


class _Adjoint(Generic[Progress]):
    """The adjoint of one member."""

    def __init__(
        self,
        plan: AdjointPlan,
        make_sweep: Callable[[Undoing, AdjointInputs], BackwardPass[Progress]],
        target: Target,
        inputs: AdjointInputs,
    ) -> None:
        self.plan = plan
        self.given = inputs
        problem = plan.active.problem
        self.length = 2 ** int(np.log2(np.clip(_TAPE_STATES[target] // problem.size, 16, 4096)))
        self.driver = Driver(
            problem=problem,
            options=plan.replay,
            target=target,
            p=inputs.p,
            settings=inputs.settings,
            replay=self.length,
        )
        self.undo = Undoing(plan.active, self.driver, inputs.loss)
        self.backward: BackwardPass[Progress] = make_sweep(self.undo, inputs)

    def _replayer(self, direction: list[Array] | None) -> Driver:
        """Return the driver that takes the steps."""
        driver = self.driver
        probed = self.plan.probed
        if probed is None:
            return driver
        p = driver.p, direction or self.given.direction
        settings = probe.probe_settings(driver.settings, driver.problem.size)
        return replace(driver, problem=probe.probed_problem(probed), p=p, settings=settings)

    def _own(self, state: State) -> State:
        """Return a state of the replay without its probe."""
        if self.plan.probed is None:
            return state
        return state._replace(y=state.y[: self.driver.problem.size], defects=None, is_lost=None)

    def _is_wanting(self, state: State) -> Array:
        """Tell whether the loss depends on a save time that a state has not reached."""
        saves = self.given.loss.saves
        times = self.driver.settings.saveat
        if times is None:
            return jnp.bool(False)
        is_ahead = (take(times, jnp.maximum(saves - 1, 0)) - state.t) * self.driver.timeline.direction > 0
        return (saves > 0) & (is_ahead | (state.work.steps == 0))

    def start(self) -> _Reversal[Progress]:
        given = self.given
        direction = None
        if self.plan.probed is not None and probe.is_balanced(self.plan.probed):
            direction = probe.balanced(self.plan.probed, given.p, given.settings, present(given.direction))
        first = self._replayer(direction).start()
        bare = first._replace(tape=None)
        return _Reversal(
            opening=bare,
            checkpoints=Buffers.empty(32 - self.length.bit_length(), bare),
            depth=jnp.int32(0),
            remaining=jnp.where(given.loss.size == 0, 0, jnp.int32(_UNKNOWN)),
            tape=present(first.tape),
            progress=self.backward.begin(self._own(bare), self.undo.blank(self._own(bare))),
            direction=direction,
        )

    def advance(self, state: _Reversal[Progress]) -> _Reversal[Progress]:
        replayer = self._replayer(state.direction)
        needs_end = self.given.loss.needs_end
        unknown = state.remaining == _UNKNOWN
        top = when(state.depth > 0, lambda _: read_rows(state.checkpoints, state.depth - 1), state.opening, rare=True)
        first = top.work.steps
        fits = unknown | (state.remaining - first <= self.length)
        goal = jnp.where(fits, state.remaining, first + (state.remaining - first) // 2)

        def goes_on(replayed: State) -> Array:
            return is_running(replayed) & (replayed.work.steps < goal) & (needs_end | self._is_wanting(replayed))

        last = loop(goes_on, replayer.advance, top._replace(tape=state.tape))
        state = state._replace(tape=present(last.tape), remaining=jnp.where(unknown, last.work.steps, state.remaining))

        def begin(_: object) -> Progress:
            segment = read_rows(state.tape, (last.work.steps - 1) % self.length)
            progress = self.backward.begin(self._own(last), self.undo.end(self._own(last), segment))
            return progress._replace(failed=needs_end & ~is_ok(last.status) | self._is_wanting(last))

        def sweep(state: _Reversal[Progress]) -> _Reversal[Progress]:
            low = jnp.maximum(first, state.remaining - self.length)
            progress = self.backward.sweep(state.progress, state.tape, low)
            return state._replace(progress=progress, remaining=low, depth=state.depth - (low == first))

        state = state._replace(progress=when(unknown, begin, state.progress))
        state = when(~fits, partial(_push, last), state, rare=True)
        return when(fits, sweep, state)

    def finish(self, state: _Reversal[Progress]) -> list[Array]:
        """Undo the start, and add up the gradient; it is NaN if the sweep failed."""
        active = self.plan.active
        size = self.given.loss.size
        gradient = dict(zip(active.positions, self.undo.start(state.progress.costate).by_inputs, strict=True))
        through_f = unflat(self.backward.through_f(state.progress), active.in_f.pick(self.given.p))
        for position, part in zip(active.in_f.positions, through_f, strict=True):
            gradient[position] += part
        return [
            jnp.where(size == 0, 0, jnp.where(state.progress.failed, jnp.nan, x * size.astype(x.dtype)))
            for x in gradient.values()
        ]


def _push(checkpoint: State, state: _Reversal[Progress]) -> _Reversal[Progress]:
    stack = write_rows(state.checkpoints, state.depth, checkpoint._replace(tape=None))
    return state._replace(checkpoints=stack, depth=state.depth + 1)


def build_adjoint(plan: AdjointPlan, target: Target) -> Program:
    """Return the program whose inputs are `AdjointInputs`, and whose output is the gradient."""
    if target.is_kernel:
        check_size(plan.active.problem.structure.size)
    if (equations := plan.equations) is None:
        return _program(plan, lambda undo, _: discrete.Discrete(undo), target)
    return _program(plan, lambda undo, given: continuous.Continuous(undo, equations, given.direction), target)


def _program(
    plan: AdjointPlan, make_sweep: Callable[[Undoing, AdjointInputs], BackwardPass[Progress]], target: Target
) -> Program:
    member = partial(_Adjoint, plan, make_sweep, target)
    return Program(
        start=lambda inputs: member(inputs).start(),
        running=lambda state: (state.remaining > 0) & ~state.progress.failed,
        advance=lambda inputs, state: member(inputs).advance(state),
        finish=lambda inputs, state: member(inputs).finish(state),
        length=plan.active.problem.size,
    )
