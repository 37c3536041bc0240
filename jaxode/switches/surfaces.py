"""The operations that have surfaces: their margins, and their values while their modes are held."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.jaxprs.table import Nature
from jaxode.switches.flat import Flat, Function, Operation, Value

COMPARISONS = {"lt": -1, "le": -1, "lt_to": -1, "le_to": -1, "gt": 1, "ge": 1}  # The sign of a - b where they hold.
_ROUNDINGS = {"floor": (0, 1), "ceil": (-1, 0), "round": (-0.5, 0.5)}  # The operands that give 0.


def _result(operation: Operation, *operands: Array) -> Array:
    return operation.apply(*operands)[0]


def _mode_itself(operation: Operation, mode: Array, *operands: Array) -> list[Array]:
    return [mode]


class _Surface(NamedTuple):
    """The rules for one primitive. Each takes the operation, then the mode if it needs one, and then the operands.

    Attributes:
        margins: Gives what stays positive for as long as the mode is right.
        mode: Gives the mode. By default it is the result, as it is for a step.
        held: Gives the results, continued smoothly beyond the surface.
    """

    margins: Callable[..., list[Array]]
    mode: Callable[..., Array] = _result
    held: Callable[..., list[Array]] = _mode_itself


def _signed(mode: Array, gap: Array) -> list[Array]:
    return [jnp.where(mode, gap, -gap)]


def _between(x: Array, low: Array, high: Array) -> list[Array]:
    return [x - low, high - x]


def _margins_of_truncation(whole: Array, x: Array) -> list[Array]:
    whole = whole.astype(x.dtype)
    return _between(x, jnp.where(whole > 0, whole, whole - 1), jnp.where(whole < 0, whole, whole + 1))


def _margins_of_sign(operation: Operation, mode: Array, x: Array) -> list[Array]:
    return _between(x, jnp.where(mode < 0, -jnp.inf, 0 * mode), jnp.where(mode > 0, jnp.inf, 0 * mode))


def _margins_of_clamp(operation: Operation, mode: Array, low: Array, x: Array, high: Array) -> list[Array]:
    return [jnp.where(mode < 0, low - x, x - low), jnp.where(mode > 0, x - high, high - x)]


def _mode_of_clamp(operation: Operation, *operands: Array) -> Array:
    low, x, high = jnp.broadcast_arrays(*operands)
    return (x > high).astype(x.dtype) - (x < low).astype(x.dtype)


def _gives_first(operation: Operation, *operands: Array) -> Array:
    return _result(operation, *operands) == operands[0]


def _candidates(operation: Operation, x: Array) -> Array:
    """Lay what a reduction compares along the last axis, negated if it seeks the least."""
    axes = operation.params["axes"]
    rows = jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*operation.outputs[0].shape.shape, -1)
    return -rows if operation.name.endswith("min") else rows


def _winner(mode: Array, rows: Array) -> tuple[Array, Array]:
    """Return which candidates have won, and their values."""
    has_won = jnp.arange(rows.shape[-1], dtype=mode.dtype).reshape(*[1] * mode.ndim, -1) == mode[..., None]
    return has_won, jnp.sum(jnp.where(has_won, rows, 0), axis=-1)


def _margins_of_extreme(operation: Operation, mode: Array, x: Array) -> list[Array]:
    rows = _candidates(operation, x)
    has_won, best = _winner(mode, rows)
    return [jnp.where(has_won, jnp.inf, best[..., None] - rows)]


def _held_extreme(operation: Operation, mode: Array, x: Array) -> list[Array]:
    best = _winner(mode, _candidates(operation, x))[1]
    return [-best if operation.name.endswith("min") else best]


def _held_sort(operation: Operation, order: Array, *operands: Array) -> list[Array]:
    return [jnp.take_along_axis(x, order, operation.params["dimension"]) for x in operands]


def _margins_of_sort(operation: Operation, order: Array, keys: Array, *others: Array) -> list[Array]:
    return [jnp.diff(_held_sort(operation, order, keys)[0], axis=operation.params["dimension"])]


def _quadrant(operation: Operation, y: Array, x: Array) -> Array:
    """An angle jumps across the negative x axis, and where a path runs through the origin."""
    return jnp.stack([jnp.signbit(side) for side in jnp.broadcast_arrays(y, x)])


def _held_angle(operation: Operation, quadrant: Array, y: Array, x: Array) -> list[Array]:
    """Beyond the negative x axis, the angle goes on past half a turn. Along an axis, it stays as it is."""
    (is_below, is_left) = quadrant
    angle = _result(operation, y, x)
    has_wrapped = (jnp.signbit(y) != is_below) & (x < 0)
    angle = jnp.where(has_wrapped, angle - 2 * np.pi * jnp.sign(angle), angle)
    angle = jnp.where((x == 0) & (y != 0) & (jnp.signbit(y) != is_below), -angle, angle)
    on_x_axis = jnp.where(is_left, jnp.where(is_below, -np.pi, np.pi), 0).astype(angle.dtype)
    return [jnp.where((y == 0) & (jnp.signbit(x) != is_left), on_x_axis, angle)]


def _picking(sign: int) -> _Surface:
    return _Surface(
        margins=lambda _, mode, a, b: _signed(mode, sign * (a - b)),
        mode=_gives_first,
        held=lambda _, mode, a, b: [jnp.where(mode, a, b)],
    )


_EXTREME = _Surface(
    margins=_margins_of_extreme,
    mode=lambda operation, x: jnp.argmax(_candidates(operation, x), axis=-1),
    held=_held_extreme,
)
# These hold a factor exp(-|x|). Their values are continuous, so they serve on both sides of it.
_SCALED_BY_SIZE = _Surface(
    margins=lambda _, mode, x: _signed(mode, -x),
    mode=lambda _, x: jnp.signbit(x),
    held=lambda operation, mode, x: list(operation.apply(x)),
)
_SURFACES = {
    **dict.fromkeys(COMPARISONS, _Surface(lambda op, mode, a, b: _signed(mode, COMPARISONS[op.name] * (a - b)))),
    **dict.fromkeys(_ROUNDINGS, _Surface(lambda op, mode, x: _between(x, *(mode + e for e in _ROUNDINGS[op.name])))),
    **dict.fromkeys(("argmax", "argmin"), _Surface(_margins_of_extreme)),
    **dict.fromkeys(("reduce_max", "reduce_min"), _EXTREME),
    **dict.fromkeys(("bessel_i0e", "bessel_i1e"), _SCALED_BY_SIZE),
    "sign": _Surface(_margins_of_sign),
    "signbit": _Surface(lambda _, mode, x: _signed(mode, -x)),
    "truncate": _Surface(lambda _, mode, x: _margins_of_truncation(mode, x)),
    "searchsorted": _Surface(lambda _, mode, knots, x: _between(x, knot(knots, mode - 1), knot(knots, mode))),
    "max": _picking(1),
    "min": _picking(-1),
    "abs": _Surface(
        margins=lambda _, mode, x: _signed(mode, x),
        mode=_gives_first,
        held=lambda _, mode, x: _signed(mode, x),
    ),
    "clamp": _Surface(
        margins=_margins_of_clamp,
        mode=_mode_of_clamp,
        held=lambda _, mode, low, x, high: [jnp.where(mode < 0, low, jnp.where(mode > 0, high, x))],
    ),
    "rem": _Surface(
        margins=lambda _, mode, a, b: _margins_of_truncation(mode, a / b),
        mode=lambda operation, a, b: jnp.round((a - _result(operation, a, b)) / b),
        held=lambda _, mode, a, b: [a - mode * b],
    ),
    "atan2": _Surface(
        margins=lambda _, mode, y, x: [*_signed(mode[0], -y), *_signed(mode[1], -x)],
        mode=_quadrant,
        held=_held_angle,
    ),
    "sort": _Surface(
        margins=_margins_of_sort,
        mode=lambda operation, keys, *_: jnp.argsort(keys, axis=operation.params["dimension"]),
        held=_held_sort,
    ),
}


def has_surface(operation: Operation) -> bool:
    """Tell whether an operation's mode can change as the time or the state moves, and there are rules for it."""
    if operation.name not in _SURFACES or not operation.moves:
        return False
    if operation.name == "sort" and (operation.params["num_keys"] > 1 or not operation.inputs[0].degree):
        return False
    decisive = operation.inputs[0 if operation.name == "sort" else -1].shape
    return decisive.dtype.kind == "f" and decisive.size > 0


def margins_of(operation: Operation, mode: Array, *operands: Array) -> list[Array]:
    """Return what stays positive for as long as the mode is right."""
    return _SURFACES[operation.name].margins(operation, mode, *operands)


def knot(knots: Array, index: Array) -> Array:
    """Return an entry of a sorted array, which goes on to infinity at both ends."""
    inside = knots[jnp.clip(index, 0, len(knots) - 1)]
    return jnp.where(index < 0, -jnp.inf, jnp.where(index >= len(knots), jnp.inf, inside))


def joined(arrays: Sequence[Array], dtype: np.dtype) -> Array:
    """Make one vector of some arrays."""
    return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(x).astype(dtype) for x in arrays)])


def operands_of(operations: Sequence[Operation], values: Sequence[Array]) -> list[list[Array]]:
    """Deal out the values of some operations' inputs, which have been evaluated together."""
    remaining = iter(values)
    return [[next(remaining) for _ in operation.inputs] for operation in operations]


def inputs_of(operations: Sequence[Operation]) -> list[Value]:
    """List the inputs of some operations."""
    return [value for operation in operations for value in operation.inputs]


class Held(NamedTuple):
    """A function with the modes of some operations held as they are at one point, which makes it smooth."""

    flat: Flat
    modes: Mapping[Operation, Array]

    @staticmethod
    def at(flat: Flat, operations: Sequence[Operation], inputs: Sequence[Array]) -> "Held":
        """Hold the modes of some operations, and of all that lead to them."""
        behind = flat.behind(value for operation in operations for value in operation.outputs)
        held = [x for x in behind if has_surface(x) or x.moves and x.nature is Nature.STEP]
        modes: dict[Operation, Array] = {}

        def noting(operation: Operation, *operands: Array) -> Sequence[Array]:
            mode = _SURFACES[operation.name].mode if has_surface(operation) else _result
            modes[operation] = lax.stop_gradient(mode(operation, *operands))
            return operation.apply(*operands)

        flat.evaluate([x.outputs[0] for x in held], inputs, {x: partial(noting, x) for x in held})
        return Held(flat, modes)

    @property
    def functions(self) -> dict[Operation, Function]:
        """What takes the place of each of those operations."""
        return {
            x: partial(_SURFACES[x.name].held if has_surface(x) else _mode_itself, x, mode)
            for x, mode in self.modes.items()
        }

    def values(self, wanted: Sequence[Value], inputs: Sequence[Array]) -> list[Array]:
        """Evaluate some values."""
        return self.flat.evaluate(wanted, inputs, self.functions)

    def operands(self, operations: Sequence[Operation], inputs: Sequence[Array]) -> list[list[Array]]:
        """Evaluate the operands of some operations."""
        return operands_of(operations, self.values(inputs_of(operations), inputs))

    def margins(self, operations: Sequence[Operation], inputs: Sequence[Array]) -> list[list[Array]]:
        """Evaluate the margins of some operations."""
        pairs = zip(operations, self.operands(operations, inputs), strict=True)
        return [margins_of(operation, self.modes[operation], *operands) for operation, operands in pairs]
