"""Find where event conditions change sign along a step.

Positions are fractions of the step, from 0 to 1. The search has three stages, and most steps need only the first:

1. Rule out any crossing in the whole step: by interval bounds on a condition, or else by samples of it.
2. Walk along the step in pieces, halving any piece that might hide a crossing, until a condition changes sign.
3. Bisect that piece down to the spacing of the time.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Scalar, larger
from jaxode.core.flow import loop, map_rows, select, when
from jaxode.core.types import Flag
from jaxode.driver.problem import EventRule
from jaxode.switches.intervals import Interval

SAMPLES = 8  # Points looked at in a step, for a condition that cannot be bounded.
_FINE = 2.0**-10  # In so small a part of a step, a change of sign is taken for one root.
_MOST_PROBES = 400  # After so many, bounds that stay too wide to tell anything give way to samples.
_MAX_BISECTIONS = 200  # Near t = 0 the spacing of the time sets no limit.
_LEAVING = 0.5  # Stands for the sign of a condition that is at zero, and about to leave it.


class Sides(NamedTuple):
    """On which side of its surface each condition is.

    Attributes:
        signs: +1 or -1; or +-0.5 if it is on the surface and heading that way; or 0 if that is unknown.
        baseline: The value that counts as zero. After an event it is the rounding error left by the search.
    """

    signs: Array
    baseline: Array


class Crossing(NamedTuple):
    """Which events fire first within a step, bracketed by two fractions of it.

    Attributes:
        fired: Whether each event fires.
        near: The fraction just before the crossing.
        far: The fraction just after it; or 1 if nothing fires.
        noise: The sum of each condition's sizes at the two ends of the bracket.
        signs: The signs just before the bracket, or at the end of the step if nothing fires.
    """

    fired: Array
    near: Scalar
    far: Scalar
    noise: Array
    signs: Array


def find_sides(rules: tuple[EventRule, ...], values: Array, rates: Array, last: Crossing | None, coasts: Flag) -> Sides:
    """Settle the side of each condition at a start or a restart.

    An event that has just fired is still on its surface unless a reset has moved it beyond the search's `noise`. If its
    rate is zero there, it counts as not yet across; unless the state `coasts` on unchanged, as past sign(y) = 0.

    Args:
        rules: The events.
        values: Their conditions.
        rates: The rates of change of those, in the direction of the solve.
        last: The crossing that caused the restart; or None at the start.
        coasts: Whether no reset has changed the state.
    """
    # The side that a condition on its surface is taken to head for, if its rate does not tell.
    resting = -jnp.array([rule.direction for rule in rules], values.dtype)
    on_surface = values == 0
    if last is not None:
        resting = jnp.where(last.fired, jnp.where(coasts, 0, jnp.sign(last.signs)), resting)
        on_surface |= last.fired & (jnp.abs(values) <= 2 * last.noise)
    heading = jnp.where(rates > 0, 1, jnp.where(rates < 0, -1, resting))
    signs = jnp.where(on_surface, _LEAVING * heading, _sign(values, jnp.zeros_like(values)))
    is_level = jnp.array([rule.level_triggered for rule in rules])
    return Sides(signs=jnp.where(is_level, 1, signs), baseline=jnp.where(on_surface & ~is_level, values, 0))


def _sign(values: Array, otherwise: Array) -> Array:
    """Return the sign of each value; or `otherwise` for 0 and NaN."""
    return jnp.where(values > 0, 1, jnp.where(values < 0, -1, otherwise))


class _Scan(NamedTuple):
    """A walk along a step.

    Attributes:
        probes: How many pieces have been tried.
        crossing: The latest piece that was taken, and what fires in it.
        width: The width of the next piece to try.
    """

    probes: Array
    crossing: Crossing
    width: Scalar


class _Bracket(NamedTuple):
    """Two fractions with a crossing between them, and how often the gap has been halved."""

    halvings: Array
    near: Scalar
    far: Scalar


class CrossingSearch(NamedTuple):
    """The search for the first crossing in the step from t to t + h.

    Attributes:
        rules: The events.
        conditions: Gives the events' conditions at a fraction of the step.
        bounds: Encloses the conditions that are `bounded` between two fractions.
        sides: The side of each condition at the start of the step.
    """

    rules: tuple[EventRule, ...]
    conditions: Callable[[Scalar], Array]
    bounds: Callable[[Scalar, Scalar], Interval]
    sides: Sides
    t: Scalar
    h: Scalar

    def locate(self, enabled: Array) -> Crossing:
        """Return the first crossing. If there is none, or the search is not `enabled`, nothing in the result fires."""
        end = jnp.ones_like(self.h)
        signs = self.sides.signs
        is_bounded = self._is_bounded
        keeps_side = self._keeps_side(0 * end, end, signs) if is_bounded.any() else is_bounded
        if not is_bounded.all():
            fractions = jnp.arange(1, SAMPLES + 1, dtype=end.dtype) / SAMPLES
            samples = map_rows(self._values, fractions, is_large=not all(rule.has_jvp for rule in self.rules))
            farthest = reduce(larger, -signs[None] * samples)  # Towards the other side. NaN never fires.
            keeps_side = jnp.where(is_bounded, keeps_side, farthest < 0)
        nothing = Crossing(
            fired=jnp.zeros(len(self.rules), bool), near=end, far=end, noise=jnp.zeros_like(signs), signs=signs
        )
        may_cross = ~jnp.all(keeps_side & (jnp.abs(signs) == 1))
        return when(enabled & may_cross, self._walk, nothing, rare=True)

    @property
    def _is_bounded(self) -> np.ndarray:
        return np.array([rule.bounded for rule in self.rules])

    def _values(self, theta: Scalar) -> Array:
        return self.conditions(theta) - self.sides.baseline

    def _triggers(self, signs: Array, values: Array) -> Array:
        """Tell which events fire as their conditions go from some signs to some values.

        To reach zero counts as a crossing, except for a condition that set out from zero.
        """
        crossed = jnp.where(jnp.abs(signs) == 1, signs * values <= 0, signs * values < 0)
        return crossed & (jnp.array([rule.direction for rule in self.rules], signs.dtype) * signs <= 0)

    def _keeps_side(self, near: Scalar, far: Scalar, signs: Array) -> Array:
        """Tell which conditions are proved by their bounds to keep their signs between two fractions."""
        low, high = self.bounds(near, far)
        return signs * (jnp.where(signs > 0, low, high) - self.sides.baseline) > 0

    def _walk(self, nothing: Crossing) -> Crossing:
        """Walk from the start of the step to the first piece in which an event fires, and narrow that down."""
        start = _Scan(
            probes=jnp.int32(0),
            crossing=nothing._replace(far=jnp.zeros_like(self.h)),
            width=jnp.full_like(self.h, 1 / SAMPLES),
        )
        scan = loop(lambda scan: ~jnp.any(scan.crossing.fired) & (scan.crossing.far < 1), self._probe, start)
        return when(jnp.any(scan.crossing.fired), self._narrow, scan.crossing)

    def _probe(self, scan: _Scan) -> _Scan:
        """Take the next piece of the step if it certainly hides nothing, and else halve it."""
        probes, crossing, width = scan
        near = crossing.far
        far = jnp.minimum(crossing.far + width, 1)
        signs = crossing.signs
        values = self._values(far)
        fired = self._triggers(signs, values)
        following = Crossing(
            fired=fired,
            near=near,
            far=far,
            noise=crossing.noise,
            signs=jnp.where(jnp.any(fired), signs, _sign(values, signs)),
        )
        if not self._is_bounded.any():
            return _Scan(probes=probes, crossing=following, width=width)
        has_changed = (signs * values <= 0) & (width <= _FINE)
        is_unknowable = ~self._is_bounded | (jnp.abs(signs) != 1) | jnp.isnan(values)
        is_settled = jnp.all(self._keeps_side(near, far, signs) | has_changed | is_unknowable)
        is_taken = is_settled | (width <= jnp.finfo(width.dtype).eps ** 0.75) | (probes > _MOST_PROBES)
        width = jnp.minimum(jnp.where(is_taken, 2, 0.5) * width, 1 / SAMPLES)
        return _Scan(probes=probes + 1, crossing=select(is_taken, following, crossing), width=width)

    def _narrow(self, crossing: Crossing) -> Crossing:
        """Bisect down to the spacing of the time."""

        def is_wide(bracket: _Bracket) -> Array:
            spacing = jnp.finfo(self.h.dtype).eps * jnp.abs(self.t + bracket.far * self.h)
            return (bracket.halvings < _MAX_BISECTIONS) & ((bracket.far - bracket.near) * jnp.abs(self.h) > spacing)

        def halve(bracket: _Bracket) -> _Bracket:
            middle = (bracket.near + bracket.far) / 2
            has_fired = jnp.any(self._triggers(crossing.signs, self._values(middle)))
            halvings = bracket.halvings + 1
            near, far = select(has_fired, (bracket.near, middle), (middle, bracket.far))
            return _Bracket(halvings=halvings, near=near, far=far)

        _, near, far = loop(is_wide, halve, _Bracket(halvings=jnp.int32(0), near=crossing.near, far=crossing.far))
        before = self._values(near)
        after = self._values(far)
        fired = self._triggers(crossing.signs, after)
        # The same condition compiled twice can round differently; a sign change must not be lost to that.
        closest = crossing.fired & (jnp.abs(after) <= 2 * jnp.abs(after - before))
        fired = jnp.where(jnp.any(fired), fired, jnp.where(jnp.any(closest), closest, crossing.fired))
        return Crossing(fired=fired, near=near, far=far, noise=jnp.abs(before) + jnp.abs(after), signs=crossing.signs)
