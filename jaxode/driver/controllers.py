"""Step size controllers.

Let e be a step's error in units of the tolerance, which varies as h**k. A controller proposes the ratio of the next
step to this one, as a product of powers of e and of earlier errors. So the rules work on base-2 logarithms, in float32,
which is quicker than taking powers and accurate enough for a step size.
"""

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

_SAFETY = math.log2(0.9)  # Aim a little below the tolerance, since a rejection wastes a whole step.
_GREATEST_CUT = math.log2(0.2)  # An error far above the tolerance no longer varies as h**k.
_SMALLEST_ERROR = math.log2(1e-4)  # An earlier error below this says little about the trend.
_PI_GAINS = (0.85, 0.2)  # The exponents, times k, of this step's error and of the last accepted one's.
_BIRTA_TARGET = -1  # The logarithm of the error at which S1 and S3 aim, which is half the tolerance.


class ErrorHistory(NamedTuple):
    """What the controllers know of earlier steps.

    Attributes:
        error: The logarithm of the last accepted error.
        h: The last accepted step, or 0 before the first.
        rejected: Whether the last attempt failed.
        bias: The factor A of Birta's S3.
    """

    error: Array
    h: Scalar
    rejected: Array
    bias: Array

    @staticmethod
    def fresh(h: Scalar) -> ErrorHistory:
        """Return the history before the first step."""
        return ErrorHistory(error=jnp.float32(0), h=jnp.zeros_like(h), rejected=jnp.bool(False), bias=jnp.float32(1))


class Trial(NamedTuple):
    """An attempted step, as a controller sees it.

    Attributes:
        error: The logarithm of its error e.
        k: The power of h with which that error varies.
        h: Its length.
        rtol: The tightest relative tolerance.
        accepted: Whether it passed.
        stiff: Whether it was taken with a formula for stiff problems.
    """

    error: Array
    k: int | Array
    h: Scalar
    rtol: Scalar
    accepted: Array
    stiff: Flag


def _integral(trial: Trial, history: ErrorHistory) -> Array:
    """The elementary rule: ratio = 0.9 e**(-1/k)."""
    return _SAFETY - trial.error * (1 / trial.k)


def _proportional_integral(trial: Trial, history: ErrorHistory) -> Array:
    """Gustafsson's (1991) PI rule: ratio = 0.9 e**(-0.85/k) e_last**(0.2/k), after an accepted step.

    These are Hairer's mild gains, which steady the step at the edge of stability.
    """
    gain, gain_of_last = _PI_GAINS
    smoothed = _SAFETY - (gain * trial.error - gain_of_last * history.error) * (1 / trial.k)
    return jnp.where(trial.accepted, smoothed, _integral(trial, history))


def _trend(trial: Trial, history: ErrorHistory) -> Array:
    """The growth of the ideal step since the last accepted one: trend = (h / h_last) (e_last / e)**(1/k)."""
    return log2(trial.h / history.h) + (history.error - trial.error) * (1 / trial.k)


def _predictive(trial: Trial, history: ErrorHistory) -> Array:
    """Gustafsson's (1994) rule, which expects a shrinking step to go on shrinking: 0.9 e**(-1/k) min(trend, 1)."""
    trend = jnp.where(trial.accepted & (history.h != 0), _trend(trial, history), 0)
    return _integral(trial, history) + jnp.where(trend < 0, trend, 0)


def _by_kind(trial: Trial, history: ErrorHistory) -> Array:
    """Take the PI rule for an explicit step, and the predictive one for a stiff step."""
    return when(trial.stiff, lambda _: _predictive(trial, history), _proportional_integral(trial, history))


# Birta's three rules, as Purba (1996) summarises them.


def _birta_1(trial: Trial, history: ErrorHistory) -> Array:
    """S1: ratio = (0.5 / e)**(1/k)."""
    return (_BIRTA_TARGET - trial.error) * (1 / trial.k)


def _birta_2(trial: Trial, history: ErrorHistory) -> Array:
    """S2: ratio = (mu / e)**(1/k) trend, with mu = -0.1 log10(rtol) kept within [0.1, 0.9].

    The trend is left out on the first step, and beside a rejection.
    """
    target = log2(clip(log2(trial.rtol) * (-0.1 * math.log10(2)), 0.1, 0.9))
    has_trend = trial.accepted & (history.h != 0) & ~history.rejected
    return (target - trial.error) * (1 / trial.k) + jnp.where(has_trend, _trend(trial, history), 0)


def _updated_bias(trial: Trial, history: ErrorHistory) -> Array:
    """The factor A of S3: it is multiplied by 0.4 + 0.6 min(2, 1/e) on acceptance, and else by (1 + 1/e) / 2."""
    inverse_error = exp2(-trial.error)
    factor = jnp.where(trial.accepted, 0.4 + 0.6 * jnp.minimum(2, inverse_error), (1 + inverse_error) / 2)
    # Without this cap the rule settles into accepting and rejecting by turns.
    return jnp.minimum(history.bias * factor, 2 ** (1 + 1 / trial.k) - 1)


def _birta_3(trial: Trial, history: ErrorHistory) -> Array:
    """S3: the ratio of S1 times (1 + A) / 2. After a rejection, that factor is at most 1."""
    factor = log2((1 + _updated_bias(trial, history)) / 2)
    return _birta_1(trial, history) + jnp.where(trial.accepted, factor, jnp.minimum(factor, 0))


class Controller(NamedTuple):
    """A step size controller.

    Attributes:
        rule: Gives the logarithm of the step ratio.
        threshold: The largest error with which a step is accepted.
    """

    rule: Callable[[Trial, ErrorHistory], Array]
    threshold: float = 1.0

    def propose(self, trial: Trial, history: ErrorHistory, max_growth: float) -> tuple[Scalar, ErrorHistory]:
        """Return the ratio of the next step to this one, and the new history."""
        h, accepted = trial.h, trial.accepted
        # A step that has just been cut is not allowed to grow straight back.
        limit = jnp.where(accepted & ~history.rejected, jnp.float32(math.log2(max_growth)), 0)
        ratio = exp2(clip(self.rule(trial, history), _GREATEST_CUT, limit)).astype(h.dtype)
        last_error, last_h = select(accepted, (larger(trial.error, _SMALLEST_ERROR), h), (history.error, history.h))
        return ratio, ErrorHistory(error=last_error, h=last_h, rejected=~accepted, bias=_updated_bias(trial, history))


CONTROLLERS = {
    "auto": Controller(_by_kind),
    "i": Controller(_integral),
    "pi": Controller(_proportional_integral),
    "gustafsson": Controller(_predictive),
    "s1": Controller(_birta_1),
    "s2": Controller(_birta_2),
    "s3": Controller(_birta_3, threshold=2.0),
}
