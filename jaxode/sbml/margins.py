"""When the stored value of a comparison or a floor must change, and to what, allowing for rounding.

A comparison `a > b` or `a >= b` has the gap g = a - b. Its unit u is a few roundings of the terms of g: 128 in float64.
The stored truth changes at the edges of a band that lies just to one side of g = 0:

    comparison   must turn false if   must turn true if   a reset sets it to
    a > b        g < u                g > 16 u            g > 8 u
    a >= b       g < -16 u            g > -u              g > -8 u

So `>=` turns true early and `>` late, and a value that is saved on the boundary is right. A floor whose stored value is
n changes as `x >= n` and `x >= n + 1` would. A reset decides at the middle of the band, and so looks further than the
condition: what coincides but for rounding happens together.

A margin is the distance to the edge at which the stored value must change. It is positive until then.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.sbml.evaluation import Evaluator
from jaxode.sbml.formulas import TIME, Formula, Value

_ROUNDINGS_IN_A_UNIT = {8: 128, 4: 4}  # By the bytes in a float.
# The distances from g = 0 in the table above, in units.
NEAR_EDGE = 1
RESET_THRESHOLD = 8
_FAR_EDGE = 16
_WIDEST_UNIT = 1 / (4 * _FAR_EDGE)  # For a floor, so that its two boundaries stay apart however large its argument is.
_ADDITIVE = ("plus", "minus", "negative")


def unit_of(size: Array) -> Array:
    """Return the unit u for terms whose magnitudes add up to `size`. It is always finite, and above 0."""
    info = jnp.finfo(size.dtype)
    size = jnp.minimum(size, info.max)
    relative_unit = _ROUNDINGS_IN_A_UNIT[info.dtype.itemsize] * info.eps
    least_unit = info.tiny / info.eps
    return lax.stop_gradient(size * relative_unit + least_unit)


def unit_of_floor(size: Array) -> Array:
    """Return the unit u for the argument of a floor, whose terms' magnitudes add up to `size`."""
    return jnp.minimum(unit_of(size), _WIDEST_UNIT)


def unit_of_time(t: Array) -> Array:
    """Return the unit u for the difference of two times that are both near t."""
    return unit_of(2 * jnp.abs(t))


def size_of(point: Evaluator, formula: Formula, propagated: Array | None = None) -> Array:
    """Return the sum of the sizes of the terms in a comparison or a floor, plus its `propagated_size` if that is given.

    Sums and differences are opened: in `time - start > 0` the left side is near 0, but it is the time that is rounded.
    """
    terms = point.formulas.terms

    def is_term(part: Formula) -> bool:
        return terms[part].operation not in _ADDITIVE

    parts = point.formulas.reach(terms[formula].operands, stop=is_term)
    size = jnp.asarray(sum(point.size(part) for part in parts if is_term(part)))
    return size if propagated is None else size + propagated


def propagated_size(
    point: Evaluator, formula: Formula, rates: Mapping[str, Value], floors: Mapping[Formula, Array]
) -> Array:
    """Return the size of the rounding that reaches a comparison or a floor from within, though its terms may be near 0.

    For its gap g, that is

        sum over states y of |dg/dy| (|y| + 2 |t y'|)  +  sum over floors n of |dg/dn| size(n),

    since the states are known only at a rounded time, and the floors change a little off their boundaries. Terms that
    are not finite are left out.

    Args:
        point: Where to evaluate it, with the floors within it fixed.
        formula: The comparison or the floor.
        rates: The rate y' of each continuous state in it.
        floors: The size of each watched floor within it.
    """

    def gap_at(states: Mapping[str, Array], wholes: Mapping[Formula, Array]) -> Array:
        return _gap(point.changed(symbols=states, known=wholes), formula)

    t = point.symbols[TIME]
    states = {name: jnp.asarray(point.symbols[name]) for name in rates}
    wholes = {floor: jnp.asarray(point.number(floor)) for floor in floors}
    by_state, by_floor = jax.grad(gap_at, argnums=(0, 1))(states, wholes)
    sizes = [jnp.abs(by_state[name]) * (jnp.abs(y) + 2 * jnp.abs(t * rates[name])) for name, y in states.items()]
    sizes += [jnp.abs(by_floor[floor]) * size for floor, size in floors.items()]
    each = jnp.array(sizes, point.dtype)
    return lax.stop_gradient(jnp.sum(jnp.where(jnp.isfinite(each), each, 0)))


def comparison_margin(point: Evaluator, comparison: Formula, held: Array, size: Array) -> Array:
    """Return how far a comparison's gap is from the edge at which its stored truth, `held`, must change."""
    gap = _gap(point, comparison)
    unit = unit_of(size)
    if _is_strict(point, comparison):
        lower_edge, upper_edge = NEAR_EDGE, _FAR_EDGE
    else:
        lower_edge, upper_edge = -_FAR_EDGE, -NEAR_EDGE
    return jnp.where(held, gap - lower_edge * unit, upper_edge * unit - gap)


def decided_truth(point: Evaluator, comparison: Formula, size: Array) -> Array:
    """Return the truth that a reset stores for a comparison."""
    threshold = RESET_THRESHOLD if _is_strict(point, comparison) else -RESET_THRESHOLD
    return _gap(point, comparison) > threshold * unit_of(size)


def floor_margin(point: Evaluator, floor: Formula, held: Array, size: Array) -> Array:
    """Return how far a floor's argument x is from leaving (n - 16 u, n + 1 - u), where n is its stored value `held`."""
    x = _gap(point, floor)
    unit = unit_of_floor(size)
    # Rounding spoils the first form where x is too large for 1 to count, and the second where x is just below 0.
    to_next = jnp.maximum(held + 1 - x, 1 - (x - held))
    return jnp.minimum(x - held + _FAR_EDGE * unit, to_next - NEAR_EDGE * unit)


def decided_floor(point: Evaluator, floor: Formula, size: Array) -> Array:
    """Return the whole number that a reset stores for floor(x): the next one up, if x is within 8 u of it."""
    x = _gap(point, floor)
    unit = unit_of_floor(size)
    below = jnp.floor(x)
    return jnp.where(below + 1 - x < RESET_THRESHOLD * unit, below + 1, below)


def held_floor(point: Evaluator, floor: Formula, stored: Array) -> Array:
    """Return a floor's `stored` value; or its argument, if that is not finite.

    The state cannot hold what is not finite, as the floor of time / 0 is.
    """
    x = _gap(point, floor)
    return jnp.where(jnp.isfinite(x), jnp.round(stored), lax.stop_gradient(x))


def _gap(point: Evaluator, formula: Formula) -> Array:
    """Return by how much a comparison's left side exceeds its right, or the argument of a floor."""
    left, *right = (jnp.asarray(point.number(side)) for side in point.formulas.terms[formula].operands)
    return left - right[0] if right else left


def _is_strict(point: Evaluator, comparison: Formula) -> bool:
    return point.formulas.terms[comparison].operation == "gt"
