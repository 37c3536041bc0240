"""When the default method changes from explicit steps to stiff ones, and back.

Estimates of the fastest rate only prompt a change. Each change is a trial: after a few steps the new method's step is
set against the old one's, and if it loses, the member goes back and waits longer before it tries again. A member that
takes very many steps tries the other method whatever the estimates say.

A vector of members that holds both kinds of step pays for both, so the rule also keeps lanes alike. A member that is
plainly stiff turns so at once, and stays so through its calm stretches.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar
from jaxode.core.flow import select, when
from jaxode.core.types import Flag

_STEPS_TO_STIFF = 3
_STEPS_TO_CALM = 8
_CHEAP = 6  # A stiff step that costs at most so many explicit ones is taken as soon as it may help.
# A trial without evidence comes after this many times what trials have cost, so that it wastes little even in a batch.
_UNPROMPTED = 50
_LONGEST_WAIT = 20_000
# Bounds on |h| times the fastest rate, in a stiff step. An explicit one would be stable up to 3.5.
_CALM = 1.5
_VERY_STIFF = 10
_PATIENCE = 200  # The most calm steps that a member waits through, in case it is stiff again.
# A member is plainly stiff if so many of its fastest time scales are still to go. It then waits a step for each of a
# share of them. If it is not stiff after all, that is little beside the steps that it needs.
_LONG_WAY = 1e4
_SHARE_OF_THE_WAY = 0.004
_FAIR = 0.75  # Once the stiff method has lost, its steps must make up for this share of their cost.


class SwitchingState(NamedTuple):
    """Which method is in use, and what may change that.

    Attributes:
        evidence: How many recent steps speak for the other method. Below 0, it is how many more are to be waited for.
        since: The attempts since the last change.
        wait: How many there must be before the next. It is 0 as long as nothing has spoken against the stiff method.
        rival: During a trial, the step that the other method took; else 0.
    """

    stiff: Array
    evidence: Array
    since: Array
    wait: Array
    rival: Scalar

    @staticmethod
    def fresh(stiff: Flag, like: Scalar) -> "SwitchingState":
        """Set out with one method, and no history."""
        return SwitchingState(
            stiff=jnp.asarray(stiff),
            evidence=jnp.int32(0),
            since=jnp.int32(0),
            wait=jnp.int32(0),
            rival=jnp.zeros_like(like),
        )


class SwitchingRule(NamedTuple):
    """The rule for one pair of methods.

    Attributes:
        ratio: The cost of a stiff step, in explicit steps.
        trial: The attempts in which the stiff method reaches the step that suits it.
        reaches_end: Whether the solve will go to the end of its span, since no event can stop it.
    """

    ratio: int
    trial: int
    reaches_end: bool

    @property
    def is_cheap(self) -> bool:
        """Whether stiff steps cost little more than explicit ones."""
        return self.ratio <= _CHEAP

    @property
    def price(self) -> int:
        """What a trial of the stiff method costs, in explicit steps."""
        return min(self.trial * self.ratio, _LONGEST_WAIT // 10)

    @property
    def _handicap(self) -> float:
        """How many times longer a stiff step must be to win at first. That leans towards it, as it suits all lanes."""
        return max(self.ratio - 2.5, 0.7)

    def is_calm(self, stiffness: Scalar) -> Array:
        """Tell whether a stiff step speaks for the explicit method, given |h| times the fastest rate."""
        return stiffness < max(_CALM, self._handicap / 2)

    def hastened(
        self, choice: SwitchingState, was_stiff: Array, contrary: Array, stiffness: Scalar, way: Scalar
    ) -> SwitchingState:
        """Turn stiff with no trial, or stay so for longer, if a step calls for it.

        `stiffness` is |h| times the fastest rate, and `way` is what is left of the span times that rate.
        """

        def patient(steps: Array | int) -> SwitchingState:
            return SwitchingState.fresh(True, way)._replace(evidence=-jnp.int32(steps))

        def turn(choice: SwitchingState) -> SwitchingState:
            is_prompted = choice.stiff & contrary  # Only that outweighs a trial that the stiff method has lost.
            steps = jnp.minimum(_SHARE_OF_THE_WAY * way, _PATIENCE)
            return select(is_prompted | (choice.wait == 0), patient(steps), choice)

        is_over = way < 1  # The fast rates have gone, so there is nothing to wait for.
        choice = choice._replace(evidence=jnp.where(is_over, jnp.maximum(choice.evidence, 0), choice.evidence))
        choice = select(was_stiff & (stiffness > _VERY_STIFF), patient(_PATIENCE), choice)
        return when(self.reaches_end and ~was_stiff & (way > _LONG_WAY), turn, choice)

    def review(self, f: Field, t: Scalar, h: Scalar, choice: SwitchingState, contrary: Array) -> SwitchingState:
        """Decide the method for the next attempt, given whether this one speaks for the other."""
        stiff = choice.stiff
        size = jnp.abs(h)
        since = choice.since + 1
        price = self.price
        faded = jnp.where(stiff, jnp.minimum(choice.evidence, 0), jnp.maximum(choice.evidence - 1, 0))
        evidence = jnp.where(contrary, choice.evidence + 1, faded)
        # A dear trial waits until as much has been wasted, unless it is small beside the way that is still to go.
        is_cheap = True if self.is_cheap else jnp.abs(f.end - t) > _UNPROMPTED * price * size
        prompted = evidence >= jnp.where(stiff, _STEPS_TO_CALM, jnp.where(is_cheap, _STEPS_TO_STIFF, price))
        if not f.adaptive:
            return choice._replace(stiff=stiff ^ prompted, evidence=jnp.where(prompted, 0, evidence))
        unprompted = jnp.minimum(_UNPROMPTED * (jnp.minimum(choice.wait, _LONGEST_WAIT) + price), _LONGEST_WAIT)
        due = jnp.where(choice.rival > 0, self.trial, choice.wait + jnp.where(prompted, 0, unprompted))

        def reconsider(choice: SwitchingState) -> SwitchingState:
            is_trial = choice.rival > 0
            is_whole = size < jnp.abs(f.end - t)  # A step that was cut short says nothing.
            handicap = jnp.where(choice.wait > 0, max(_FAIR * self.ratio, self._handicap), self._handicap)
            loses = jnp.where(stiff, size < handicap * choice.rival, handicap * size < choice.rival)
            changes = jnp.where(is_trial, loses & is_whole, True)
            wait = jnp.where(changes & (is_trial | stiff), jnp.minimum(2 * choice.wait + price, 2**28), choice.wait)
            wait = jnp.where(is_trial | prompted, wait, jnp.maximum(wait, 1))
            rival = jnp.where(is_trial | ~is_whole, 0, size)
            return SwitchingState(
                stiff=stiff ^ changes,
                evidence=jnp.where(changes, 0, evidence),
                since=jnp.where(changes, 0, since),
                wait=wait,
                rival=rival,
            )

        return when(since >= due, reconsider, choice._replace(evidence=evidence, since=since))
