"""Tighten the tolerances of a second derivative while a fast transient or a narrow pulse passes.

A jump whose time moves can set off a transient of rate λ. First derivatives in that time then reach λ times their usual
size in the fast components, and second derivatives do so in the slow ones too. Nearly all of that cancels as the
transient dies away, but the error that rtol allowed meanwhile does not.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Scalar, Vector, larger
from jaxode.core.flow import select
from jaxode.core.types import present
from jaxode.driver.cancellation import block_sizes, fatal_growth
from jaxode.driver.problem import FlatProblem, Settings
from jaxode.driver.state import State, Transient
from jaxode.status import Status

_HARMLESS_GROWTH = 30.0  # A second derivative is about so many times less accurate than the solution anyway.
_ROUNDINGS = 100  # In units of eps, the least rtol that a step can meet.


def tightened(rtol: Array, atol: Vector, factor: Scalar | None) -> tuple[Array, Vector]:
    """Divide tolerances by a factor, if there is one."""
    return (rtol, atol) if factor is None else (rtol / factor, atol / factor)


def after_jump(problem: FlatProblem, settings: Settings, before: Vector, state: State) -> State:
    """Tighten the tolerances by as much as the first derivatives have grown in a jump from the state `before`.

    End a solve for which no tolerance would be tight enough.
    """
    transient = present(state.transient)
    least_rtol = _ROUNDINGS * jnp.finfo(state.y.dtype).eps
    earlier = larger(*_sizes(problem, settings, state._replace(y=before)))
    own, tangents = _sizes(problem, settings, state)
    usual = larger(jnp.where(transient.tightening > 1, transient.usual_size, earlier), own)
    tightening = _tightening(tangents / usual, most=jnp.min(settings.rtol) / least_rtol)
    has_size = usual > 1 / jnp.max(settings.rtol)  # Beside a state of zero, any derivative would seem huge.
    is_too_large = has_size & (tangents > fatal_growth(least_rtol) * usual)
    state = state._replace(transient=Transient(usual_size=usual, tightening=tightening))
    return state.ended_by((is_too_large, Status.NOT_FINITE))


def relaxed(problem: FlatProblem, settings: Settings, state: State) -> State:
    """After a step, relax the tolerances as far as the transient has died away."""
    transient = present(state.transient)
    growth = _sizes(problem, settings, state)[1] / transient.usual_size
    return state._replace(transient=transient._replace(tightening=_tightening(growth, most=transient.tightening)))


def in_a_pulse(problem: FlatProblem, settings: Settings, state: State) -> State:
    """While a pulse holds the steps back, tighten the tolerances as far as a second derivative has grown in it."""
    front = present(state.front)
    sizes = block_sizes(settings, problem.structure.size, state)
    usual = larger(sizes[0], front.entry)
    least_rtol = _ROUNDINGS * jnp.finfo(state.y.dtype).eps
    tightening = _tightening(jnp.max(sizes[1:]) / usual, most=jnp.min(settings.rtol) / least_rtol)
    is_tighter = (front.attempts > 0) & (tightening > present(state.tightening))
    tighter = Transient(usual_size=usual, tightening=tightening)
    return state._replace(transient=select(is_tighter, tighter, present(state.transient)))


def _tightening(growth: Scalar, most: Scalar) -> Scalar:
    """Return the factor, between 1 and `most`, by which to divide the tolerances for a derivative's growth."""
    return larger(jnp.ones_like(growth), jnp.minimum(growth / _HARMLESS_GROWTH, most))


def _sizes(problem: FlatProblem, settings: Settings, state: State) -> tuple[Scalar, Scalar]:
    """Return the size of the state, and that of its largest first derivative."""
    sizes = block_sizes(settings, problem.structure.size, state)
    return sizes[0], jnp.max(jnp.where(np.array(problem.structure.levels) == 1, sizes, 0))
