"""The policy of the default method: when a member changes from explicit steps to stiff ones, and back.

Here the *rate* is an estimate of the largest |eigenvalue| of df/dy, and the *stiffness* of a step is |h| times the
rate. `SwitchingRule.decide` runs after every attempted step:

1. Gather evidence. An explicit step of high stiffness favours the stiff method. A stiff step of low stiffness, which
   is called *calm*, favours the explicit method. A few such steps prompt a change.
2. Treat each change as a *trial*, since the rate is only an estimate. After a few attempts, the new method's step size
   is compared with the old one's, allowing for their costs. If the new method loses, the member goes back, and waits
   longer before it tries again.
3. After very many steps, try the other method whatever the estimates say.
4. If stiff steps are cheap, take short cuts. A vector of members that holds both kinds of step pays for both, so it
   is best to keep its lanes alike. A member that is plainly stiff turns stiff with no trial, and stays so through its
   calm stretches.

The thresholds are tuning choices, and affect the work only: either method's steps must pass the same error test.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.core.flow import select, when
from jaxode.core.types import Flag
from jaxode.work import Work


class _DormantMode(NamedTuple):
    """A mode far faster than the solution itself. It costs accuracy, and so step size, long before it is unstable.

    Attributes:
        speedup: How many times faster than the solution the mode must be.
        bound: The stiffness above which an explicit step then favours the stiff method.
    """

    speedup: int
    bound: float


# The stiffness above which an explicit step favours the stiff method, by the explicit method's order. Each bound is
# a little inside the interval of stability, which reaches 3.5 at order 5 and about 6 at order 8.
_EXPLICIT_BOUND = {5: 2.5, 8: 4.5}
# Lower bounds that replace it if stiff steps are cheap. The last one that applies is used.
_DORMANT_MODES = {
    5: (_DormantMode(speedup=8, bound=0.6), _DormantMode(speedup=100, bound=0.08)),
    8: (_DormantMode(speedup=100, bound=1.0),),
}
# An explicit step that fails above this stiffness is tried again at once, with the same h, by a cheap stiff method.
_FAR_UNSTABLE = 30
_CALM = 1.5  # A stiff step below this stiffness favours the explicit method, which would be stable up to 3.5.
_VERY_STIFF = 10  # A stiff step above this stiffness is well beyond either explicit method.

# The steps of evidence that prompt a change. Fewer would react sooner, but start more trials that are lost.
_STEPS_TO_STIFF = 3
_STEPS_TO_EXPLICIT = 8
_CHEAP_RATIO = 6  # A stiff step that costs at most so many explicit ones is taken as soon as it may help.

# The length of a trial: the attempts in which a method reaches the step size that suits it.
RODAS_TRIAL = 6
BDF_TRIAL = 40  # BDF starts at order 1.
# A trial without evidence comes after this many times what trials have cost, so that it wastes little even in a batch.
_STEPS_PER_TRIAL_COST = 50
_LONGEST_UNPROMPTED_DELAY = 20_000  # Attempts. This caps that delay, so that expensive trials still come.
_HIGHEST_TRIAL_COST = _LONGEST_UNPROMPTED_DELAY // 10  # So that the capped delay is still ten times the cost.
_LONGEST_WAIT = 2**28  # The wait doubles, and must not overflow an int32.

# To win a trial, stiff steps must be longer than explicit ones by their cost ratio, less this discount. The discount
# leans towards the stiff method, which suits all the lanes of a vector.
_STIFF_DISCOUNT = 2.5
_LEAST_REQUIRED_GAIN = 0.7  # However cheap, a stiff step must be at least this share of an explicit one.
_SHARE_AFTER_A_LOSS = 0.75  # Once the stiff method has lost, its steps must make up for this share of their cost.

# A member is plainly stiff if the rest of its span holds so many of its fastest time scales, 1 / rate.
_PLAINLY_STIFF_SPAN = 1e4
# It then stays stiff through this many calm steps for each such time scale. If it is not stiff after all, that is
# little beside the steps that it needs.
_HOLD_PER_TIME_SCALE = 0.004
_LONGEST_HOLD = 200  # The most calm steps that a member stays stiff through, in case it is stiff again.

_PHASE_DIVISOR = 8  # Steps of one kind count as a phase if they are more than one in so many of all the steps.


class SwitchingState(NamedTuple):
    """Which method a member uses, and what may change that.

    Attributes:
        stiff: Whether it uses the stiff method.
        evidence: How many recent steps favour the other method. A negative value holds the member stiff for that many
            more calm steps.
        since: The attempts since the last change.
        wait: The attempts that must pass between changes. It is 0 until the stiff method has lost a trial or been
            left, or a trial has started without evidence.
        rival: During a trial, the |h| that the other method had reached; else 0.
    """

    stiff: Array
    evidence: Array
    since: Array
    wait: Array
    rival: Scalar

    @staticmethod
    def fresh(stiff: Flag, like: Scalar) -> "SwitchingState":
        """Start with one method and no history. `like` is any scalar with the dtype of h."""
        return SwitchingState(
            stiff=jnp.asarray(stiff),
            evidence=jnp.int32(0),
            since=jnp.int32(0),
            wait=jnp.int32(0),
            rival=jnp.zeros_like(like),
        )

    def without_trial(self) -> "SwitchingState":
        """Keep the current method, and drop the trial of it if there is one."""
        return self._replace(rival=jnp.zeros_like(self.rival))

    def had_phases(self, work: Work) -> Array:
        """Tell whether a finished member took a fair share of explicit steps, and then turned stiff for good."""
        rarer_steps = jnp.minimum(work.stiff_steps, work.steps - work.stiff_steps)
        stayed_stiff = self.stiff & (self.wait == 0)
        return stayed_stiff & (_PHASE_DIVISOR * rarer_steps > work.steps)


class StiffnessSigns(NamedTuple):
    """What one attempted step shows of the system's stiffness.

    Attributes:
        rate: An estimate of the largest |eigenvalue| of df/dy.
        favours_other: Whether the step favours the method that did not take it.
        failed_far_unstable: Whether it was an explicit step that failed, far beyond the bound of stability.
    """

    rate: Scalar
    favours_other: Array
    failed_far_unstable: Array


class SwitchingRule(NamedTuple):
    """The policy for one pair of methods.

    Attributes:
        explicit_order: The order of the explicit method, 5 or 8.
        ratio: The cost of a stiff step, in explicit steps.
        trial_length: The attempts in a trial: `RODAS_TRIAL` or `BDF_TRIAL`.
        reaches_end: Whether the solve will go to the end of its span, since no event can stop it.
    """

    explicit_order: int
    ratio: int
    trial_length: int
    reaches_end: bool

    def explicit_signs(
        self, f: Field, y: Vector, h: Scalar, values: list[Vector], slopes: list[Vector], error: Scalar
    ) -> StiffnessSigns:
        """Read the signs of stiffness from the stages of an explicit step, with no further evaluation of f.

        The last two stages are at the same time, and differ mostly along the fastest mode. So with Y their values and
        k their slopes, the rate is about |k_last - k_before| / |Y_last - Y_before|. The same quotient between the two
        ends of the step is the rate at which the solution itself changes. The norm is a sum in which each component
        is measured against its tolerance, so that its units do not matter.

        Args:
            f: The system.
            y: The state at the start of the step.
            h: The step.
            values: The stage values Y, which end with the new state.
            slopes: f at y, and then at each of the `values`.
            error: The step's error, which passes at 1 or less.
        """
        weights = f.weights(y, values[-1])
        takes_short_cuts = self._takes_short_cuts(f)

        def judge(components: slice) -> tuple[Array, Array, Scalar]:
            """Return whether the stiffness is above its bound, whether it is far above, and the rate."""

            def distance(a: Vector, b: Vector) -> Scalar:
                return jnp.sum((jnp.abs(a - b) * weights)[components])

            slope_gap = distance(slopes[-1], slopes[-2])
            value_gap = distance(values[-1], values[-2])
            slope_change = distance(slopes[-1], slopes[0])
            value_change = distance(values[-1], y)

            # The quotients are compared by multiplying them out, since a denominator may be 0.
            bound = jnp.full_like(h, _EXPLICIT_BOUND[self.explicit_order])
            for mode in _DORMANT_MODES[self.explicit_order] if takes_short_cuts else ():
                is_dormant = slope_gap * value_change > mode.speedup * slope_change * value_gap
                bound = jnp.where(is_dormant, mode.bound, bound)

            def exceeds(limit: Scalar | float) -> Array:
                return ~(jnp.abs(h) * slope_gap <= limit * value_gap)  # NaN exceeds any limit.

            return exceeds(bound), exceeds(_FAR_UNSTABLE), slope_gap / value_gap

        size = f.structure.size
        blocks = len(f.structure.levels)
        failed_far_unstable = jnp.bool(False)
        is_stiff, is_far_unstable, rate = judge(slice(size))
        if blocks > 1:  # A system at rest shows its stiffness in its tangents alone.
            tangents_are_stiff, _, _ = judge(slice(size, size * blocks))
            is_stiff |= tangents_are_stiff
        if takes_short_cuts:
            failed_far_unstable = is_far_unstable & ~(error <= 1)
        return StiffnessSigns(rate=rate, favours_other=is_stiff, failed_far_unstable=failed_far_unstable)

    def is_calm(self, stiffness: Scalar) -> Array:
        """Tell whether a stiff step favours the explicit method. The more a stiff step costs, the higher the bound."""
        return stiffness < max(_CALM, self._required_gain / 2)

    def decide(
        self, f: Field, t: Scalar, h: Scalar, choice: SwitchingState, signs: StiffnessSigns
    ) -> tuple[SwitchingState, Array]:
        """Choose the method for the next attempt.

        Args:
            f: The system.
            t: The start of the step that was just attempted.
            h: That step.
            choice: The state in which it was attempted.
            signs: What it showed.

        Returns:
            The state for the next attempt; and whether that attempt should repeat this h, with the stiff method.
        """
        was_stiff = choice.stiff
        choice = self._weigh_evidence(f, t, h, choice, signs.favours_other)
        # This short cut ends once lost trials have raised the wait beyond the cost of one.
        repeats_step = signs.failed_far_unstable & (choice.wait <= self._trial_cost)
        choice = select(repeats_step, SwitchingState.fresh(stiff=True, like=h), choice)
        if self._takes_short_cuts(f):
            choice = self._hold_stiff(f, t, h, choice, was_stiff, signs)
        return choice, repeats_step

    @property
    def _is_cheap(self) -> bool:
        """Whether stiff steps cost little more than explicit ones."""
        return self.ratio <= _CHEAP_RATIO

    def _takes_short_cuts(self, f: Field) -> bool:
        return f.adaptive and self._is_cheap

    @property
    def _trial_cost(self) -> int:
        """What a trial of the stiff method costs, in explicit steps."""
        return min(self.trial_length * self.ratio, _HIGHEST_TRIAL_COST)

    @property
    def _required_gain(self) -> float:
        """How many times longer than an explicit step a stiff one must be, to win its first trial."""
        return max(self.ratio - _STIFF_DISCOUNT, _LEAST_REQUIRED_GAIN)

    def _weigh_evidence(
        self, f: Field, t: Scalar, h: Scalar, choice: SwitchingState, favours_other: Array
    ) -> SwitchingState:
        """Add one attempt to the evidence, and start or judge a trial if that is due."""
        size = jnp.abs(h)
        since = choice.since + 1
        # A step that favours its own method wipes out the evidence if it is stiff, and takes one off if explicit.
        faded = jnp.where(choice.stiff, jnp.minimum(choice.evidence, 0), jnp.maximum(choice.evidence - 1, 0))
        evidence = jnp.where(favours_other, choice.evidence + 1, faded)
        is_prompted = evidence >= self._evidence_needed(f, t, size, choice.stiff)
        if not f.adaptive:  # Fixed steps have no sizes to compare, so there are no trials.
            return choice._replace(stiff=choice.stiff ^ is_prompted, evidence=jnp.where(is_prompted, 0, evidence))

        is_due = since >= self._attempts_before_review(choice, is_prompted)
        return when(
            is_due,
            lambda choice: self._start_or_judge_trial(f, t, size, choice, is_prompted),
            choice._replace(evidence=evidence, since=since),
        )

    def _evidence_needed(self, f: Field, t: Scalar, size: Scalar, stiff: Array) -> Array:
        """Return how many steps must favour the other method to prompt a change, given `size` = |h|.

        An expensive trial of the stiff method waits until explicit steps have wasted as much as it costs, unless that
        cost is small beside the steps that are still to go.
        """
        is_affordable: Flag = True
        if not self._is_cheap:
            is_affordable = jnp.abs(f.end - t) > _STEPS_PER_TRIAL_COST * self._trial_cost * size
        to_stiff = jnp.where(is_affordable, _STEPS_TO_STIFF, self._trial_cost)
        return jnp.where(stiff, _STEPS_TO_EXPLICIT, to_stiff)

    def _attempts_before_review(self, choice: SwitchingState, is_prompted: Array) -> Array:
        """Return how many attempts after the last change the current trial is judged, or else the next one starts."""
        # `wait` grows with each lost trial, and so stands for what they have cost.
        cost_of_trials = jnp.minimum(choice.wait, _LONGEST_UNPROMPTED_DELAY) + self._trial_cost
        unprompted_delay = jnp.minimum(_STEPS_PER_TRIAL_COST * cost_of_trials, _LONGEST_UNPROMPTED_DELAY)
        is_trial = choice.rival > 0
        before_next_trial = choice.wait + jnp.where(is_prompted, 0, unprompted_delay)
        return jnp.where(is_trial, self.trial_length, before_next_trial)

    def _start_or_judge_trial(
        self, f: Field, t: Scalar, size: Scalar, choice: SwitchingState, is_prompted: Array
    ) -> SwitchingState:
        """End the current trial, going back if it is lost; or, if there is none, start one. `size` is |h|."""
        is_trial = choice.rival > 0
        is_whole = size < jnp.abs(f.end - t)  # A step that was cut short says nothing.

        gain_after_a_loss = max(_SHARE_AFTER_A_LOSS * self.ratio, self._required_gain)
        gain = jnp.where(choice.wait > 0, gain_after_a_loss, self._required_gain)
        stiff_loses = size < gain * choice.rival
        explicit_loses = gain * size < choice.rival
        loses = jnp.where(choice.stiff, stiff_loses, explicit_loses)
        changes = jnp.where(is_trial, loses & is_whole, True)

        # Losing a trial, or leaving the stiff method, more than doubles the wait.
        backs_off = changes & (is_trial | choice.stiff)
        longer_wait = jnp.minimum(2 * choice.wait + self._trial_cost, _LONGEST_WAIT)
        wait = jnp.where(backs_off, longer_wait, choice.wait)
        # A trial without evidence is judged as strictly as one that follows a loss.
        wait = jnp.where(is_trial | is_prompted, wait, jnp.maximum(wait, 1))

        rival = jnp.where(is_trial | ~is_whole, 0, size)
        return SwitchingState(
            stiff=choice.stiff ^ changes,
            evidence=jnp.where(changes, 0, choice.evidence),
            since=jnp.where(changes, 0, choice.since),
            wait=wait,
            rival=rival,
        )

    def _hold_stiff(
        self, f: Field, t: Scalar, h: Scalar, choice: SwitchingState, was_stiff: Array, signs: StiffnessSigns
    ) -> SwitchingState:
        """Turn a plainly stiff member stiff with no trial, and keep a very stiff one so through its next calm steps."""
        stiffness = jnp.abs(h) * signs.rate
        time_scales_left = jnp.abs(f.end - t) * signs.rate

        def stiff_for(calm_steps: Array | int) -> SwitchingState:
            return SwitchingState.fresh(stiff=True, like=time_scales_left)._replace(evidence=-jnp.int32(calm_steps))

        def turn_stiff(choice: SwitchingState) -> SwitchingState:
            """Turn stiff, unless the stiff method has lost before and no evidence prompts it now."""
            # Only a change that the evidence has just prompted outweighs a trial that the stiff method has lost.
            is_prompted = choice.stiff & signs.favours_other
            calm_steps = jnp.minimum(_HOLD_PER_TIME_SCALE * time_scales_left, _LONGEST_HOLD)
            return select(is_prompted | (choice.wait == 0), stiff_for(calm_steps), choice)

        releases_hold = time_scales_left < 1  # The fast rates have gone, so there is nothing to wait for.
        choice = choice._replace(evidence=jnp.where(releases_hold, jnp.maximum(choice.evidence, 0), choice.evidence))

        is_very_stiff = was_stiff & (stiffness > _VERY_STIFF)
        choice = select(is_very_stiff, stiff_for(_LONGEST_HOLD), choice)

        is_plainly_stiff = self.reaches_end and ~was_stiff & (time_scales_left > _PLAINLY_STIFF_SPAN)
        return when(is_plainly_stiff, turn_stiff, choice)
