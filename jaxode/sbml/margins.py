"""When a comparison or a floor that is held must change, and to what, allowing for rounding.

Each changes a few hundred roundings off its boundary: `>=` early and `>` late, so that a value saved on the boundary is
right. A floor of n changes as `x >= n` and `x >= n + 1` would. A reset looks further than the condition, so what
coincides but for rounding happens together.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.sbml.evaluation import Evaluator
from jaxode.sbml.formulas import TIME, Formula, Value

_ROUNDINGS = {8: 128, 4: 4}  # In one unit, by the bytes of a number.
NOTICED = 1
DECIDED = 8
_UNDONE = 16  # Units before a boundary at which the condition and a reset act; and back.
_WIDEST_UNIT = 1 / (4 * _UNDONE)  # For a floor, so that its two boundaries stay apart however large its argument is.
_ADDITIVE = ("plus", "minus", "negative")


def unit_of(size: Array) -> Array:
    """Return a few roundings of numbers whose sizes add up to so much."""
    info = jnp.finfo(size.dtype)
    size = jnp.minimum(size, info.max)
    return lax.stop_gradient(size * (_ROUNDINGS[info.dtype.itemsize] * info.eps) + info.tiny / info.eps)


def unit_of_floor(size: Array) -> Array:
    """Return the same for the argument of a floor."""
    return jnp.minimum(unit_of(size), _WIDEST_UNIT)


def size_of(point: Evaluator, formula: Formula, hidden: Array | None = None) -> Array:
    """Return the sum of the sizes of the terms in a comparison or a floor, and of any `hidden_size`."""
    terms = point.formulas.terms  # In `time - start > 0`, it is the time that is rounded.
    parts = point.formulas.reach(terms[formula].operands, stop=lambda part: terms[part].operation not in _ADDITIVE)
    size = jnp.asarray(sum(point.size(part) for part in parts if terms[part].operation not in _ADDITIVE))
    return size if hidden is None else size + hidden


def hidden_size(
    point: Evaluator, formula: Formula, rates: Mapping[str, Value], floors: Mapping[Formula, Array]
) -> Array:
    """Return the size of what is rounded within a comparison or a floor, though its terms may all be near 0.

    For its gap g, that is the sum of |dg/dy| (|y| + 2 |t y'|) over the states y, which are only known at a rounded
    time, and of |dg/dn| size(n) over the floors n, which change a little off their boundaries.

    Args:
        point: Where to evaluate it, with the floors within it fixed.
        formula: The comparison or the floor.
        rates: The rate of each continuous state in it.
        floors: The size of each floor that is held within it.
    """
    t = point.symbols[TIME]
    states = {name: jnp.asarray(point.symbols[name]) for name in rates}
    wholes = {floor: jnp.asarray(point.number(floor)) for floor in floors}
    by_state, by_floor = jax.grad(lambda *moved: _gap(point.changed(*moved), formula), (0, 1))(states, wholes)
    sizes = [jnp.abs(by_state[name]) * (jnp.abs(y) + 2 * jnp.abs(t * rates[name])) for name, y in states.items()]
    sizes += [jnp.abs(by_floor[floor]) * size for floor, size in floors.items()]
    each = jnp.array(sizes, point.dtype)
    return lax.stop_gradient(jnp.sum(jnp.where(jnp.isfinite(each), each, 0)))


def comparison_margin(point: Evaluator, comparison: Formula, held: Array, size: Array) -> Array:
    """Return what stays positive for as long as the truth that is held will do."""
    gap = _gap(point, comparison)
    unit = unit_of(size)
    rise, fall = (_UNDONE, NOTICED) if _is_strict(point, comparison) else (-NOTICED, -_UNDONE)
    return jnp.where(held, gap - fall * unit, rise * unit - gap)


def decided_truth(point: Evaluator, comparison: Formula, size: Array) -> Array:
    """Return the truth to hold from now on."""
    return _gap(point, comparison) > (DECIDED if _is_strict(point, comparison) else -DECIDED) * unit_of(size)


def floor_margin(point: Evaluator, floor: Formula, held: Array, size: Array) -> Array:
    """Return what stays positive for as long as the whole number that is held will do."""
    x = _gap(point, floor)
    unit = unit_of_floor(size)
    # Rounding spoils the first form where x is too large for 1 to count, and the second where x is just below 0.
    to_next = jnp.maximum(held + 1 - x, 1 - (x - held))
    return jnp.minimum(x - held + _UNDONE * unit, to_next - NOTICED * unit)


def decided_floor(point: Evaluator, floor: Formula, size: Array) -> Array:
    """Return the whole number to hold from now on."""
    x = _gap(point, floor)
    unit = unit_of_floor(size)
    below = jnp.floor(x)
    return jnp.where(below + 1 - x < DECIDED * unit, below + 1, below)


def held_floor(point: Evaluator, floor: Formula, held: Array) -> Array:
    """Return a floor's value. The state cannot hold what is not finite, as the floor of time / 0 is."""
    x = _gap(point, floor)
    return jnp.where(jnp.isfinite(x), jnp.round(held), lax.stop_gradient(x))


def _gap(point: Evaluator, formula: Formula) -> Array:
    """Return by how much a comparison's left side exceeds its right, or the argument of a floor."""
    left, *right = (jnp.asarray(point.number(side)) for side in point.formulas.terms[formula].operands)
    return left - right[0] if right else left


def _is_strict(point: Evaluator, comparison: Formula) -> bool:
    return point.formulas.terms[comparison].operation == "gt"
