"""When the forcing next switches, and how long a step it allows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Scalar
from jaxode.core.flow import loop
from jaxode.switches import pulses
from jaxode.switches.flat import Flat, Kind, Operation
from jaxode.switches.intervals import Interval, enclose
from jaxode.switches.surfaces import Held, has_surface, joined, knot, margins_of, may_jump
from jaxode.switches.tables import Lookups, Marks, find_lookups, mark, next_mark

Inputs = Callable[[Scalar], Sequence[Array]]  # Gives all the inputs of f at a time. The state's value does not matter.

_MOST_PROBES = 100  # A search that takes more ends with a stop where it has got to, which does no harm.
_ROUNDINGS, _WIDENING = 4, 16


class Switch(NamedTuple):
    """A time at which the forcing changes its form, and times that are certainly just before and after it."""

    exists: Array
    before: Scalar
    at: Scalar
    after: Scalar


class Forcing:
    """The part of f that depends on the time and the inputs alone.

    Attributes:
        switching: Its operations that have surfaces.
        sharp: Those that can make narrow features.
        lookups: For those of the first kind that only pick from long tables, the tables.
    """

    def __init__(self, flat: Flat) -> None:
        self.flat, own = flat, [operation for operation in flat.operations if operation.kind == Kind.TIME]
        self.switching, self.sharp = list(filter(has_surface, own)), list(filter(pulses.is_sharp, own))
        feeding = set(flat.behind(x for operation in (*self.switching, *self.sharp) for x in operation.inputs))
        found = {operation: find_lookups(operation) for operation in self.switching if operation not in feeding}
        self.lookups: dict[Operation, Lookups] = {operation: x for operation, x in found.items() if x is not None}
        differentiated = set(flat.behind(flat.results, stop="stop_gradient"))
        self._jumping = [x for x in self.switching if x in differentiated and may_jump(x)]

    def marks(self, inputs: Sequence[Array]) -> list[Marks]:
        """Mark the knots of the long tables."""
        marked = []
        for operation, (tables, is_interpolated) in self.lookups.items():
            knots = operation.inputs[:1] if operation.name == "searchsorted" else []
            values = self.flat.evaluate(
                [*knots, *(table for table in tables if table not in knots or len(tables) == 1)], inputs
            )
            is_aligned = "_interp" in operation.within
            marked.append(mark(values[0] if knots else None, values[len(knots) :], is_interpolated, is_aligned))
        return marked

    def next_switch(
        self, inputs: Inputs, marks: Sequence[Marks], start: Scalar, horizon: Scalar, span: Scalar, is_exact: bool
    ) -> Switch:
        """Find the first switch from `start` to `horizon`. If `is_exact`, no jump in a table is too small to count."""
        held, sign = Held.at(self.flat, self.switching, inputs(start)), jnp.where(span < 0, -1, jnp.ones_like(span))
        far_apart = {
            operation: _marks_around(operation, held.modes[operation], own)
            for operation, own in zip(self.lookups, marks, strict=True)
            if not is_exact or "_interp" in operation.within
        }

        def margins(u: Scalar) -> Array:
            """The search runs in u, which is the time or its negative, and so always rises."""
            found = []
            for operation, operands in zip(
                self.switching, held.operands(self.switching, inputs(sign * u)), strict=True
            ):
                if operation in far_apart:
                    found += _table_margins(operation, operands, *far_apart[operation])
                else:
                    found += margins_of(operation, held.modes[operation], *operands)
            return joined(found, span.dtype)

        first, last, reach = sign * start, sign * horizon, jnp.where(jnp.isinf(span), 1, jnp.abs(span))
        if all(value.degree <= 1 for operation in self.switching for value in operation.inputs):
            root = first + _linear_distance(margins, first)
        else:
            root = _march(margins, first, last, reach)
        exists = root <= jnp.minimum(last, jnp.finfo(span.dtype).max)
        width = _uncertainty(margins, first, jnp.where(exists, root, first), reach, exists)
        return Switch(exists, sign * (root - width), sign * root, sign * (root + width))

    def clocks(self, inputs: Inputs, near: Scalar, far: Scalar) -> Array:
        """Return the margins at `near`, of the jumps that lie between there and `far`; and 0 for the others."""
        held = Held.at(self.flat, self._jumping, inputs(near))

        def margins(t: Scalar) -> list[tuple[Array, Array | bool]]:
            pairs = zip(self._jumping, held.operands(self._jumping, inputs(t)), strict=True)
            return [
                (x, _is_jump(op, held.modes[op], given, k))
                for op, given in pairs
                for k, x in enumerate(margins_of(op, held.modes[op], *given))
            ]

        sides = zip(margins(near), lax.stop_gradient(margins(far)), strict=True)
        return joined(
            [jnp.where((after <= 0) & (after < x) & jumps, x, 0) for (x, jumps), (after, _) in sides], near.dtype
        )

    def longest_step(self, inputs: Inputs, t: Scalar, h: Scalar) -> Scalar:
        """Return the size of a step from t, towards t + h, that passes over no narrow feature."""
        held = Held.at(self.flat, self.sharp, inputs(t))

        def arguments(t: Scalar) -> Array:
            pairs = zip(self.sharp, held.operands(self.sharp, inputs(t)), strict=True)
            return joined([pulses.argument(operation, *operands) for operation, operands in pairs], h.dtype)

        rooms = [
            pulses.room(x, *operands)
            for x, operands in zip(self.sharp, held.operands(self.sharp, inputs(t)), strict=True)
        ]
        down, up = (joined(side, h.dtype) for side in zip(*rooms, strict=True))
        whole = Interval(jnp.minimum(t, t + h), jnp.maximum(t, t + h))
        change = enclose(lambda t: jax.jvp(arguments, (t,), (h,))[1], whole)
        excess = jnp.concatenate([-change.low / down, change.high / up])
        return jnp.abs(h) / jnp.max(jnp.where(jnp.isfinite(excess), excess, 1), initial=1)


def _is_jump(operation: Operation, mode: Array, operands: Sequence[Array], side: int) -> Array | bool:
    """`interp` jumps only where two knots coincide."""
    if operation.name != "searchsorted" or "_interp" not in operation.within:
        return True
    return knot(operands[0], mode - 2 + 2 * side) == knot(operands[0], mode - 1 + 2 * side)


def _marks_around(operation: Operation, mode: Array, marks: Marks) -> tuple[Array, Array]:
    """Return the marked knots below and above a position."""
    position = jnp.clip(mode.reshape(()), -(2**30), 2**30).astype(np.int32) + (operation.name != "searchsorted")
    return next_mark(marks, position - 1, jnp.int32(-1)), next_mark(marks, position, jnp.int32(1))


def _table_margins(operation: Operation, operands: Sequence[Array], below: Array, above: Array) -> list[Array]:
    if operation.name == "searchsorted":
        return [operands[1] - knot(operands[0], below), knot(operands[0], above) - operands[1]]
    below = jnp.where(below > 0, below, below - (operation.name == "truncate"))
    return [operands[0] - below.astype(operands[0].dtype), above.astype(operands[0].dtype) - operands[0]]


def _time_to_close(margins: Array, rates: Array) -> Scalar:
    closes = (rates < 0) & (margins == margins)
    return jnp.min(jnp.where(closes, jnp.maximum(margins, 0) / jnp.where(closes, -rates, 1), jnp.inf))


def _linear_distance(margins: Callable[[Scalar], Array], u: Scalar) -> Scalar:
    return _time_to_close(*jax.jvp(margins, (u,), (jnp.ones_like(u),)))


def _rounding(first: Scalar, u: Scalar, reach: Scalar) -> Scalar:
    eps = jnp.finfo(u.dtype).eps
    return _ROUNDINGS * eps * (jnp.abs(first) + jnp.abs(u)) + eps**1.5 * reach


def _march(margins: Callable[[Scalar], Array], first: Scalar, last: Scalar, reach: Scalar) -> Scalar:
    """Advance by as much as bounds on the margins' rates prove to be safe. That converges on a root from one side."""

    def unfinished(state: tuple[Array, Scalar, Scalar]) -> Array:
        probes, u, width = state
        return (probes < _MOST_PROBES) & (u <= last) & (width > _rounding(first, u, reach))

    def probe(state: tuple[Array, Scalar, Scalar]) -> tuple[Array, Scalar, Scalar]:
        probes, u, width = state
        rates = enclose(lambda u: jax.jvp(margins, (u,), (jnp.ones_like(u),))[1], Interval(u, u + width)).low
        safe = _time_to_close(margins(u), jnp.where(rates == rates, rates, -jnp.inf))
        u += jnp.where(safe < width, safe, width)
        return probes + 1, u, jnp.minimum(jnp.where(safe < width, 0.5, 4) * width, 2 * _linear_distance(margins, u))

    width = jnp.minimum(reach, 2 * _linear_distance(margins, first))
    return loop(unfinished, probe, (jnp.int32(0), first, width))[1]


def _uncertainty(
    margins: Callable[[Scalar], Array], first: Scalar, root: Scalar, reach: Scalar, exists: Array
) -> Scalar:
    """Return how far from a root one must go for f, with its own rounding, to be on the expected side."""
    widest = jnp.finfo(root.dtype).eps ** 0.7 * (jnp.abs(root) + reach)

    def is_unsure(width: Scalar) -> Array:
        is_early = (root - width > first) & jnp.any(
            (margins(root - width) <= 0) & (margins(root - width) < margins(first))
        )
        return exists & (_WIDENING * width < widest) & (is_early | ~jnp.any(margins(root + width) < 0))

    return loop(is_unsure, lambda width: _WIDENING * width, _rounding(first, root, reach))
