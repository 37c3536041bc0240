"""The adjoint program: replay the solve from checkpoints, and sweep back over each stretch of it.

The state is never integrated backwards. A tape holds the interpolants of the latest steps, which for most
solves is all of them. A longer solve is bisected, with a checkpoint at each midpoint, until a stretch fits:
that costs a logarithmic factor in time, and no memory that depends on the number of steps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.compiler.cost import check_size
from jaxode.core.flow import Buffers, loop, read_rows, select, when, write_rows
from jaxode.core.program import Program, Target
from jaxode.core.types import Parameters, present
from jaxode.driver.loop import Driver
from jaxode.driver.problem import Settings, Values
from jaxode.driver.state import State, Tape, is_running
from jaxode.sensitivity.backward import Backward
from jaxode.sensitivity.costate import Costate
from jaxode.sensitivity.plan import Plan
from jaxode.status import is_ok

_UNKNOWN = 2**31 - 1
# The steps on a tape times the size of a state. It is short where very many members run at once.
_TAPE_STATES = {Target.CPU: 2**19, Target.CUDA: 2**9, Target.XLA: 2**10, Target.ACCELERATOR: 2**10}


class Given(NamedTuple):
    """The inputs of the program.

    Attributes:
        probe: That of the plan. It is made outside the program, so that members which share p share it too.
    """

    p: Parameters
    settings: Settings
    cotangents: Values
    probe: list[Array] | None


class _Reversal(NamedTuple):
    """The state of the program.

    Attributes:
        checkpoints: A stack of the driver's states.
        depth: The index of its top.
        remaining: How many steps are still to be swept back over.
    """

    checkpoints: Buffers[State]
    depth: Array
    remaining: Array
    tape: Tape
    costate: Costate


class _Adjoint:
    """The adjoint of one member."""

    def __init__(self, plan: Plan, target: Target, inputs: Given) -> None:
        p, settings, cotangents, probe = inputs
        problem = plan.active.problem
        self.length = 2 ** int(np.log2(np.clip(_TAPE_STATES[target] // problem.size, 16, 1024)))
        self.driver = Driver(problem, plan.forward, target, p, settings, replay=self.length)
        # The equations are linear, so they are solved for cotangents of size 1, which the tolerances suit.
        self.size = jnp.max(jnp.stack([jnp.max(jnp.abs(x), initial=0) for x in jax.tree.leaves(cotangents)]))
        self.backward = Backward(plan, self.driver, cotangents, self.size, probe)

    def start(self) -> _Reversal:
        first = self.driver.start()
        bare, depth = first._replace(tape=None), jnp.int32(0)
        stack = Buffers.empty(33 - self.length.bit_length(), bare)
        remaining = jnp.where(self.size == 0, 0, jnp.int32(_UNKNOWN))
        return _Reversal(stack, depth, remaining, present(first.tape), self.backward.blank(bare))

    def advance(self, state: _Reversal) -> _Reversal:
        unknown = state.remaining == _UNKNOWN
        state = when(unknown, lambda state: _push(state, state.depth, self.driver.start()), state)
        top = read_rows(state.checkpoints, state.depth)
        first = top.work.steps
        fits = unknown | (state.remaining - first <= self.length)
        goal = jnp.where(fits, state.remaining, first + (state.remaining - first) // 2)
        last = loop(lambda s: is_running(s) & (s.work.steps < goal), self.driver.advance, top._replace(tape=state.tape))
        state = state._replace(tape=present(last.tape), remaining=jnp.where(unknown, last.work.steps, state.remaining))
        costate = when(unknown, lambda _: self.backward.begin(last), state.costate)
        costate = costate._replace(failed=costate.failed | unknown & ~is_ok(last.status))

        def sweep(state: _Reversal) -> _Reversal:
            low = jnp.maximum(first, state.remaining - self.length)
            costate = self.backward.sweep(state.costate, state.tape, low)
            return state._replace(costate=costate, remaining=low, depth=state.depth - (low == first))

        state = when(~fits, lambda state: _push(state, state.depth + 1, last), state._replace(costate=costate))
        return when(fits, sweep, state)

    def finish(self, state: _Reversal) -> list[Array]:
        gradient = self.backward.gradient(state.costate)
        return [select(self.size == 0, jnp.zeros_like(x), x * self.size.astype(x.dtype)) for x in gradient]


def _push(state: _Reversal, depth: Array, checkpoint: State) -> _Reversal:
    stack = write_rows(state.checkpoints, depth, checkpoint._replace(tape=None))
    return state._replace(checkpoints=stack, depth=depth)


def build_adjoint(plan: Plan, target: Target) -> Program:
    """Return the program whose inputs are `Given`, and whose output is the gradient."""
    member, problem = partial(_Adjoint, plan, target), plan.active.problem
    if target.is_kernel:
        check_size(problem.structure.size)
    return Program(
        start=lambda inputs: member(inputs).start(),
        running=lambda state: (state.remaining > 0) & ~state.costate.failed,
        advance=lambda inputs, state: member(inputs).advance(state),
        finish=lambda inputs, state: member(inputs).finish(state),
        length=problem.size,
    )
