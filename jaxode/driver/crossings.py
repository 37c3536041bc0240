"""Find where event conditions change sign along a step."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, larger
from jaxode.driver.problem import Rule
from jaxode.flow import loop, select, when

SAMPLES = 8  # Points looked at in each step. Two roots between neighbouring points go unseen.
_MAX_BISECTIONS = 200
_LEAVING = 0.5
_MARGIN = 1.1  # Rounding must not hide a root at the very end of a step.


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
    return Sides(jnp.where(levels, 1, signs), jnp.where(on_surface, values, 0))


def _sign(values: Array, otherwise: Array) -> Array:
    return jnp.where(values > 0, 1, jnp.where(values < 0, -1, otherwise))


def locate(
    rules: tuple[Rule, ...],
    conditions: Callable[[Scalar], Array],
    polynomial: list[Array] | None,
    sides: Sides,
    t: Scalar,
    h: Scalar,
    enabled: Array,
) -> Crossing:
    """Find the first crossing in a step, given the conditions as a function of the fraction of it.

    If that function is a `polynomial`, its coefficients rule out a crossing in most steps, with no samples taken.
    """
    directions = jnp.array([rule.direction for rule in rules], h.dtype)

    def g(theta: Scalar) -> Array:
        return conditions(theta) - sides.baseline

    def triggers(signs: Array, values: Array) -> Array:
        crossed = jnp.where(jnp.abs(signs) == 1, signs * values <= 0, signs * values < 0)
        return crossed & (directions * signs <= 0)

    def bracket(crossing: Crossing) -> Crossing:
        for j, values in enumerate(jax.vmap(g)(fractions[1:]) if samples is None else samples):
            fired = triggers(crossing.signs, values)
            signs = jnp.where(jnp.any(fired), crossing.signs, _sign(values, crossing.signs))
            candidate = Crossing(fired, fractions[j], fractions[j + 1], crossing.noise, signs)
            crossing = select(jnp.any(crossing.fired), crossing, candidate)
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
        before, after = jax.vmap(g)(jnp.stack([near, far]))
        fired = triggers(crossing.signs, after)
        # The same condition compiled twice can round differently; a sign change must not be lost to that.
        closest = crossing.fired & (jnp.abs(after) <= 2 * jnp.abs(after - before))
        fired = jnp.where(jnp.any(fired), fired, jnp.where(jnp.any(closest), closest, crossing.fired))
        return Crossing(fired, near, far, jnp.abs(before) + jnp.abs(after), crossing.signs)

    fractions = jnp.arange(SAMPLES + 1, dtype=h.dtype) / SAMPLES
    if polynomial is None:
        samples = jax.vmap(g)(fractions[1:])
        farthest = reduce(larger, -sides.signs[None] * samples)  # Towards the other side. NaN never fires.
    else:
        samples = None
        farthest = _MARGIN * sum(map(jnp.abs, polynomial[1:])) - sides.signs * (polynomial[0] - sides.baseline)
    steady = jnp.all((farthest < 0) & (jnp.abs(sides.signs) == 1))
    end = fractions[-1]
    nothing = Crossing(jnp.zeros(len(rules), bool), end, end, jnp.zeros_like(sides.signs), sides.signs)
    return when(enabled & ~steady, bracket, nothing, rare=True)
