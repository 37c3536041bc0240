"""Find where event conditions change sign along a step."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Scalar, larger
from jaxode.driver.problem import Rule
from jaxode.flow import loop, map_rows, select, when
from jaxode.switches.intervals import Interval

SAMPLES = 8  # Points looked at in a step, for a condition that cannot be bounded.
_FINE = 2.0**-10  # In so small a part of a step, a change of sign is taken for one root.
_MOST_PROBES = 400  # After so many, bounds that stay too wide to tell anything give way to samples.
_MAX_BISECTIONS = 200
_LEAVING = 0.5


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
        noise: The sum of each condition's sizes at the two ends of the bracket.
        signs: The signs just before the bracket, or at the end of the step if nothing fires.
    """

    fired: Array
    near: Scalar
    far: Scalar
    noise: Array
    signs: Array


def find_sides(rules: tuple[Rule, ...], values: Array, rates: Array, last: Crossing | None) -> Sides:
    """Settle the sides at a start or restart, from the conditions and their rates along the solve.

    An event that has just fired is still on its surface unless a reset has moved it beyond the search's `noise`.
    """
    resting, on_surface = -jnp.array([rule.direction for rule in rules], values.dtype), values == 0
    if last is not None:
        resting = jnp.where(last.fired, jnp.sign(last.signs), resting)
        on_surface |= last.fired & (jnp.abs(values) <= 2 * last.noise)
    heading = jnp.where(rates > 0, 1, jnp.where(rates < 0, -1, resting))
    signs = jnp.where(on_surface, _LEAVING * heading, _sign(values, jnp.zeros_like(values)))
    levels = jnp.array([rule.level_triggered for rule in rules])
    return Sides(jnp.where(levels, 1, signs), jnp.where(on_surface & ~levels, values, 0))


def _sign(values: Array, otherwise: Array) -> Array:
    return jnp.where(values > 0, 1, jnp.where(values < 0, -1, otherwise))


def locate(
    rules: tuple[Rule, ...],
    conditions: Callable[[Scalar], Array],
    bounds: Callable[[Scalar, Scalar], Interval],
    sides: Sides,
    t: Scalar,
    h: Scalar,
    enabled: Array,
) -> Crossing:
    """Find the first crossing in a step, given the conditions as a function of the fraction of it.

    `bounds` encloses those of them that are `bounded` between two fractions, which rules out a crossing in most steps.
    """
    is_bounded = np.array([rule.bounded for rule in rules])
    directions = jnp.array([rule.direction for rule in rules], h.dtype)

    def g(theta: Scalar) -> Array:
        return conditions(theta) - sides.baseline

    def triggers(signs: Array, values: Array) -> Array:
        crossed = jnp.where(jnp.abs(signs) == 1, signs * values <= 0, signs * values < 0)
        return crossed & (directions * signs <= 0)

    def stays(near: Scalar, far: Scalar, signs: Array) -> Array:
        low, high = bounds(near, far)
        return signs * (jnp.where(signs > 0, low, high) - sides.baseline) > 0

    def probe(state: tuple[Array, Crossing, Scalar]) -> tuple[Array, Crossing, Scalar]:
        """Take the next piece of the step if it certainly hides nothing, and else halve it."""
        count, crossing, width = state
        near, far, signs = crossing.far, jnp.minimum(crossing.far + width, 1), crossing.signs
        values = g(far)
        fired = triggers(signs, values)
        following = Crossing(fired, near, far, crossing.noise, jnp.where(jnp.any(fired), signs, _sign(values, signs)))
        if not is_bounded.any():
            return count, following, width
        has_changed = (signs * values <= 0) & (width <= _FINE)
        is_settled = stays(near, far, signs) | has_changed | ~is_bounded | (jnp.abs(signs) != 1) | jnp.isnan(values)
        takes = jnp.all(is_settled) | (width <= jnp.finfo(h.dtype).eps ** 0.75) | (count > _MOST_PROBES)
        return count + 1, select(takes, following, crossing), jnp.minimum(jnp.where(takes, 2, 0.5) * width, 1 / SAMPLES)

    def bracket(crossing: Crossing) -> Crossing:
        start = jnp.int32(0), crossing._replace(far=jnp.zeros_like(h)), jnp.full_like(h, 1 / SAMPLES)
        crossing = loop(lambda state: ~jnp.any(state[1].fired) & (state[1].far < 1), probe, start)[1]
        return when(jnp.any(crossing.fired), narrow, crossing)

    def narrow(crossing: Crossing) -> Crossing:
        def wide(state: tuple[Array, Scalar, Scalar]) -> Array:
            count, near, far = state
            return (count < _MAX_BISECTIONS) & (
                (far - near) * jnp.abs(h) > jnp.finfo(h.dtype).eps * jnp.abs(t + far * h)
            )

        def halve(state: tuple[Array, Scalar, Scalar]) -> tuple[Array, Scalar, Scalar]:
            count, near, far = state
            middle = (near + far) / 2
            return count + 1, *select(jnp.any(triggers(crossing.signs, g(middle))), (near, middle), (middle, far))

        _, near, far = loop(wide, halve, (jnp.int32(0), crossing.near, crossing.far))
        before, after = g(near), g(far)
        fired = triggers(crossing.signs, after)
        # The same condition compiled twice can round differently; a sign change must not be lost to that.
        closest = crossing.fired & (jnp.abs(after) <= 2 * jnp.abs(after - before))
        fired = jnp.where(jnp.any(fired), fired, jnp.where(jnp.any(closest), closest, crossing.fired))
        return Crossing(fired, near, far, jnp.abs(before) + jnp.abs(after), crossing.signs)

    end = jnp.ones_like(h)
    steady = stays(0 * end, end, sides.signs) if is_bounded.any() else is_bounded
    if not is_bounded.all():
        samples = map_rows(
            g, jnp.arange(1, SAMPLES + 1, dtype=h.dtype) / SAMPLES, is_large=not all(x.has_jvp for x in rules)
        )
        farthest = reduce(larger, -sides.signs[None] * samples)  # Towards the other side. NaN never fires.
        steady = jnp.where(is_bounded, steady, farthest < 0)
    nothing = Crossing(jnp.zeros(len(rules), bool), end, end, jnp.zeros_like(sides.signs), sides.signs)
    return when(enabled & ~jnp.all(steady & (jnp.abs(sides.signs) == 1)), bracket, nothing, rare=True)
