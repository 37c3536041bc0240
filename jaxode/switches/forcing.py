"""When the forcing next switches, and how long a step it allows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Scalar
from jaxode.core.flow import loop
from jaxode.jaxprs.degree import AFFINE
from jaxode.switches import pulses
from jaxode.switches.continuity import crossed_margins, may_jump, vanishes_in_a_divisor
from jaxode.switches.flat import Flat, Kind, Operation
from jaxode.switches.gates import Gates
from jaxode.switches.intervals import Interval, enclose
from jaxode.switches.noise import can_cancel, is_noise
from jaxode.switches.surfaces import COMPARISONS, Held, has_surface, joined, knot, margins_of
from jaxode.switches.tables import Lookups, Marks, find_lookups, mark, next_mark

Inputs = Callable[[Scalar], Sequence[Array]]  # Gives all the inputs of f at a time. The state's value does not matter.

_MOST_PROBES = 100  # A search that takes more ends with a stop where it has got to, which does no harm.
_ROUNDINGS = 4
_WIDENING = 16
_PERIODIC = ("rem", "floor", "ceil", "round", "truncate", "searchsorted")  # These have one surface after another.


class Switch(NamedTuple):
    """A time at which the forcing changes its form, and times that are certainly just before and after it."""

    exists: Array
    before: Scalar
    at: Scalar
    after: Scalar


class SearchInterval(NamedTuple):
    """Where to look for the next switch.

    Attributes:
        span: The length of the whole solve, with its sign.
        marks: The knots to stop at, in each long table.
        ignored: A flag for each of the `repeating` operations that is no longer looked at; or None.
    """

    start: Scalar
    horizon: Scalar
    span: Scalar
    marks: Sequence[Marks]
    ignored: Array | None


class Forcing:
    """The part of f that depends on the time and the inputs alone.

    Attributes:
        switching: Its operations that have surfaces.
        repeating: Those of them that may switch any number of times.
        poles: Those of them on whose surface a divisor is zero, as in x / |x|.
        sharp: Its operations that can make narrow features.
        lookups: For those of the first kind that only pick from long tables, the tables.
    """

    def __init__(self, flat: Flat) -> None:
        self.flat = flat
        own = [operation for operation in flat.operations if operation.kind == Kind.TIME]
        # Newer versions of `interp` also compare the time with the knots that they have looked up, which adds nothing.
        own = [x for x in own if not (x.is_in_interp and x.name in COMPARISONS and _reads_a_table(x))]
        self.switching = list(filter(has_surface, own))
        self.sharp = list(filter(pulses.is_sharp, own))
        self._feeding = set(flat.behind(x for operation in (*self.switching, *self.sharp) for x in operation.inputs))
        found = {x: find_lookups(x) for x in self.switching if x not in self._feeding}
        self.lookups: dict[Operation, Lookups] = {operation: x for operation, x in found.items() if x is not None}
        differentiated = set(flat.behind(flat.results, stop="stop_gradient"))
        self._differentiated = [x for x in self.switching if x in differentiated]
        self._jumping = [x for x in self._differentiated if may_jump(flat, x)]
        self.poles = [x for x in self._jumping if vanishes_in_a_divisor(x)]
        self._cancelling = can_cancel(flat, self.switching)
        periodic = [x for x in self.switching if x.name in _PERIODIC or not _is_affine(x)]
        repeated = {*periodic, *flat.ahead(value for operation in periodic for value in operation.outputs)}
        self.repeating = [x for x in self.switching if x in repeated]
        self._switch_gates = Gates(flat, self.repeating, self.lookups)
        self._pulse_gates = Gates(flat, [x for x in self.sharp if x in repeated or not _is_affine(x)], self.lookups)

    def marks(self, inputs: Sequence[Array]) -> list[Marks]:
        """Mark the knots of the long tables."""
        marked = []
        for operation, (tables, is_interpolated) in self.lookups.items():
            knots = operation.inputs[:1] if operation.name == "searchsorted" else []
            values = self.flat.evaluate(
                [*knots, *(table for table in tables if table not in knots or len(tables) == 1)], inputs
            )
            is_aligned = operation.is_in_interp
            marked.append(mark(values[0] if knots else None, values[len(knots) :], is_interpolated, is_aligned))
        return marked

    def knot_counts(self) -> dict[Operation, int]:
        """For each operation that looks the time up in tables, count their knots."""
        lengths = {}
        for operation in self.repeating:
            lookups = [x for x in self.flat.ahead(operation.outputs) if x.name in ("gather", "dynamic_slice")]
            tables = [x.inputs[0] for x in lookups if x.kind == Kind.TIME and not x.inputs[0].kind]
            if operation.name == "searchsorted":
                lengths[operation] = operation.inputs[0].shape.size * operation.inputs[1].shape.size
            elif tables:
                lengths[operation] = max(max(table.shape.shape, default=1) for table in tables)
        return lengths

    def next_switch(self, inputs: Inputs, search: SearchInterval, order: int) -> Switch:
        """Find the first switch in a search. For a derivative, of some `order`, no jump is too small to count."""
        start, span = search.start, search.span
        held = Held.at(self.flat, self.switching, inputs(start))
        sign = jnp.where(span < 0, -1, jnp.ones_like(span))
        first = sign * start
        last = sign * search.horizon
        reach = jnp.where(jnp.isinf(span), 1, jnp.abs(span))
        far_apart = {
            operation: _marks_around(operation, held.modes[operation], own)
            for operation, own in zip(self.lookups, search.marks, strict=True)
            if order < (2 if operation.is_in_interp else 1)
        }
        matters = self._switch_gates.in_use(inputs(start), inputs(start + sign * reach), order > 0)
        if search.ignored is not None:
            matters = {x: matters[x] & ~search.ignored[k] for k, x in enumerate(self.repeating)}
        noise = is_noise(held, self._cancelling, inputs, start, sign * jnp.minimum(last - first, reach))

        def margins(u: Scalar) -> Array:
            """The search runs in u, which is the time or its negative, and so always rises."""
            found = []
            for operation, operands in zip(
                self.switching, held.operands(self.switching, inputs(sign * u)), strict=True
            ):
                if operation in far_apart:
                    own = _table_margins(operation, operands, *far_apart[operation])
                else:
                    own = margins_of(operation, held.modes[operation], *operands)
                if operation in noise:
                    own = [jnp.where(flag, jnp.inf, x) for x, flag in zip(own, noise[operation], strict=True)]
                found += [jnp.where(matters[operation], x, jnp.inf) for x in own] if operation in matters else own
            return joined(found, span.dtype)

        if all(map(_is_affine, self.switching)):
            root = first + _linear_distance(margins, first)
        else:
            root = _march(margins, first, last, reach)
        exists = root <= jnp.minimum(last, jnp.finfo(span.dtype).max)
        width = _uncertainty(margins, first, jnp.where(exists, root, first), reach, exists)
        if self.poles:
            width = jnp.maximum(width, _clearance_of_pole(span.dtype, order) * jnp.abs(jnp.where(exists, root, 0)))
        return Switch(exists=exists, before=sign * (root - width), at=sign * root, after=sign * (root + width))

    def changes(self, inputs: Inputs, near: Scalar, far: Scalar) -> Array:
        """Tell for each of the `repeating` operations whether it switches between two times."""
        one, other = (Held.at(self.flat, self.repeating, inputs(t)).modes for t in (near, far))
        return jnp.stack([jnp.any(one[x] != other[x]) for x in self.repeating])

    def dependents(self) -> np.ndarray:
        """Return a matrix that tells which of the `repeating` operations (rows) depend on which (columns)."""
        reached = [{x, *self.flat.ahead(x.outputs)} for x in self.repeating]
        return np.array([[row in own for own in reached] for row in self.repeating])

    def are_mild(self) -> np.ndarray:
        """Tell which of them cannot be part of a pulse: error control alone passes an `abs` that nothing tests."""
        return np.array([x.name == "abs" and x not in self._feeding and x not in self._jumping for x in self.repeating])

    def clocks(self, inputs: Inputs, near: Scalar, far: Scalar, counts_kinks: bool) -> Array:
        """Return the margins at `near`, of the jumps that lie between there and `far`; and 0 for the others."""
        operations = self._differentiated if counts_kinks else self._jumping
        return crossed_margins(self.flat, operations, inputs(near), inputs(far), counts_kinks)[0]

    def longest_step(self, inputs: Inputs, t: Scalar, h: Scalar, order: int, is_fine: bool = False) -> Scalar:
        """Return the size of a step from t, towards t + h, that passes over no narrow feature."""
        held = Held.at(self.flat, self.sharp, inputs(t))
        matters = self._pulse_gates.in_use(inputs(t), inputs(t + h), order > 0)

        def arguments(t: Scalar) -> Array:
            pairs = zip(self.sharp, held.operands(self.sharp, inputs(t)), strict=True)
            return joined([pulses.argument(operation, *operands) for operation, operands in pairs], h.dtype)

        rooms = [
            [jnp.where(matters.get(x, True), side, jnp.inf) for side in pulses.room(x, *operands, is_fine=is_fine)]
            for x, operands in zip(self.sharp, held.operands(self.sharp, inputs(t)), strict=True)
        ]
        down, up = (joined(side, h.dtype) for side in zip(*rooms, strict=True))
        whole = Interval(jnp.minimum(t, t + h), jnp.maximum(t, t + h))
        change = enclose(lambda t: jax.jvp(arguments, (t,), (h,))[1], whole)
        excess = jnp.concatenate([-change.low / down, change.high / up])
        return jnp.abs(h) / jnp.max(jnp.where(jnp.isfinite(excess), excess, 1), initial=1)


def _clearance_of_pole(dtype: np.dtype, order: int) -> float:
    """Return how far f is kept from the zero of x in x / |x|, relative to the time.

    Its slope is a difference of terms of size 1 / |x|, and so noise near 0. In a second derivative that noise adds up
    to eps / w outside a clearance w, which itself costs an error of w. Just above their balance, steps can ignore it.
    """
    eps = float(jnp.finfo(dtype).eps)
    return eps**0.55 if order < 2 else 4 * eps**0.5


def _reads_a_table(operation: Operation) -> bool:
    lookups = (value.source.inputs[0].source for value in operation.inputs if value.source and value.source.inputs)
    return any(x is not None and x.is_in_interp and x.name in ("gather", "dynamic_slice") for x in lookups)


def _is_affine(operation: Operation) -> bool:
    return all(value.degree <= AFFINE for value in operation.inputs)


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
