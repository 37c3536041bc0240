"""Step size controllers. They work on base-2 logarithms, in float32."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, larger
from jaxode.algebra.powers import clip, exp2, log2
from jaxode.core.flow import select, when
from jaxode.core.types import Flag

_SAFETY = math.log2(0.9)
_GREATEST_CUT = math.log2(0.2)
_SMALLEST_ERROR = math.log2(1e-4)  # An earlier error below this says little about the trend.


class ErrorHistory(NamedTuple):
    """What the controllers know of earlier steps.

    Attributes:
        error: The logarithm of the last accepted error.
        h: The last accepted step, or 0 before the first.
        rejected: Whether the last attempt failed.
        boldness: The factor A of Birta's S3.
    """

    error: Array
    h: Scalar
    rejected: Array
    boldness: Array

    @staticmethod
    def fresh(h: Scalar) -> ErrorHistory:
        """Return the memory before the first step."""
        return ErrorHistory(
            error=jnp.float32(0), h=jnp.zeros_like(h), rejected=jnp.bool(False), boldness=jnp.float32(1)
        )


class Trial(NamedTuple):
    """An attempted step: the logarithm of its error, which varies as h**k, its size, the tolerance, and its kind."""

    error: Array
    k: int | Array
    h: Scalar
    rtol: Scalar
    accepted: Array
    stiff: Flag


def _integral(trial: Trial, memory: ErrorHistory) -> Array:
    return _SAFETY - trial.error * (1 / trial.k)


def _proportional_integral(trial: Trial, memory: ErrorHistory) -> Array:
    """Gustafsson's (1991) PI rule with Hairer's mild gains, which steady the step at the edge of stability."""
    smoothed = _SAFETY - (0.85 * trial.error - 0.2 * memory.error) * (1 / trial.k)
    return jnp.where(trial.accepted, smoothed, _integral(trial, memory))


def _trend(trial: Trial, memory: ErrorHistory) -> Array:
    """Return by how much the ideal step grew from the last accepted step to this one."""
    return log2(trial.h / memory.h) + (memory.error - trial.error) * (1 / trial.k)


def _predictive(trial: Trial, memory: ErrorHistory) -> Array:
    """Gustafsson's (1994) rule: expect a shrinking step to go on shrinking."""
    trend = jnp.where(trial.accepted & (memory.h != 0), _trend(trial, memory), 0)
    return _integral(trial, memory) + jnp.where(trend < 0, trend, 0)


def _by_kind(trial: Trial, memory: ErrorHistory) -> Array:
    """Take the PI rule for an explicit step, and the predictive one for a stiff step."""
    return when(trial.stiff, lambda _: _predictive(trial, memory), _proportional_integral(trial, memory))


def _birta_1(trial: Trial, memory: ErrorHistory) -> Array:
    return (-1 - trial.error) * (1 / trial.k)


def _birta_2(trial: Trial, memory: ErrorHistory) -> Array:
    target = log2(clip(log2(trial.rtol) * (-0.1 * math.log10(2)), 0.1, 0.9))
    usable = trial.accepted & (memory.h != 0) & ~memory.rejected
    return (target - trial.error) * (1 / trial.k) + jnp.where(usable, _trend(trial, memory), 0)


def _boldness(trial: Trial, memory: ErrorHistory) -> Array:
    inverse = exp2(-trial.error)
    factor = jnp.where(trial.accepted, 0.4 + 0.6 * jnp.minimum(2, inverse), (1 + inverse) / 2)
    # Without this cap the rule settles into accepting and rejecting by turns.
    return jnp.minimum(memory.boldness * factor, 2 ** (1 + 1 / trial.k) - 1)


def _birta_3(trial: Trial, memory: ErrorHistory) -> Array:
    bias = log2((1 + _boldness(trial, memory)) / 2)
    return _birta_1(trial, memory) + jnp.where(trial.accepted, bias, jnp.minimum(bias, 0))


class Controller(NamedTuple):
    """A rule for the logarithm of the step ratio, and the largest error that it accepts."""

    rule: Callable[[Trial, ErrorHistory], Array]
    threshold: float = 1.0

    def propose(self, trial: Trial, memory: ErrorHistory, max_growth: float) -> tuple[Scalar, ErrorHistory]:
        """Return the ratio of the next step to this one, and the new memory."""
        h, accepted = trial.h, trial.accepted
        # A step that has just been cut is not allowed to grow straight back.
        limit = jnp.where(accepted & ~memory.rejected, jnp.float32(math.log2(max_growth)), 0)
        ratio = exp2(clip(self.rule(trial, memory), _GREATEST_CUT, limit)).astype(h.dtype)
        last = select(accepted, (larger(trial.error, _SMALLEST_ERROR), h), (memory.error, memory.h))
        return ratio, ErrorHistory(*last, ~accepted, _boldness(trial, memory))


CONTROLLERS = {
    "auto": Controller(_by_kind),
    "i": Controller(_integral),
    "pi": Controller(_proportional_integral),
    "gustafsson": Controller(_predictive),
    "s1": Controller(_birta_1),
    "s2": Controller(_birta_2),
    "s3": Controller(_birta_3, threshold=2.0),
}
