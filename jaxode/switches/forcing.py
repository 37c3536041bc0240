"""Find when the forcing next switches, and how long a step its pulses allow.

The forcing does not depend on the state, so both are known before a step is taken. To find a switch, the modes are held
as they are now, which makes every margin a smooth function of the time; `roots` then finds the first zero of any
margin. To limit a step, interval arithmetic bounds how far the argument of each exp, tanh or the like moves in the
step; `pulses` says how far it may.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Scalar
from jaxode.jaxprs.degree import AFFINE
from jaxode.switches import pulses
from jaxode.switches.continuity import crossed_margins, may_jump, vanishes_in_a_divisor
from jaxode.switches.flat import Flat, Kind, Operation, inputs_of, outputs_of
from jaxode.switches.gates import Gates
from jaxode.switches.intervals import Interval, enclose
from jaxode.switches.noise import can_cancel, is_noise
from jaxode.switches.roots import distance_if_linear, first_root, root_uncertainty
from jaxode.switches.surface_rules import COMPARISONS, knot
from jaxode.switches.surfaces import Held, as_vector, has_surface, margins_of
from jaxode.switches.tables import Lookups, Marks, find_lookups, mark, next_mark

Inputs = Callable[[Scalar], Sequence[Array]]  # Gives all the inputs of f at a time. The state's value does not matter.

_PERIODIC = ("rem", "floor", "ceil", "round", "truncate", "searchsorted")  # These have one surface after another.
_LOOKUPS = ("gather", "dynamic_slice")
_FARTHEST_POSITION = 2**30  # A position in a table is clipped to this, so that it and its neighbours fit in an int32.


class Switch(NamedTuple):
    """A time at which the forcing changes its form.

    Attributes:
        exists: Whether the search found one. If not, the times mean nothing.
        before: A time just before the switch, at which f certainly has its old form.
        at: The time of the switch.
        after: A time just after the switch, at which f certainly has its new form.
    """

    exists: Array
    before: Scalar
    at: Scalar
    after: Scalar


class SearchInterval(NamedTuple):
    """Where to look for the next switch.

    Attributes:
        start: The time at which the search begins.
        horizon: The time beyond which a switch is of no interest.
        span: The length of the whole solve, which is negative if the solve runs backwards.
        marks: The knots to stop at, in each long table.
        ignored: For each of `Forcing.repeating`, whether its switches are no longer looked for; or None if all are.
    """

    start: Scalar
    horizon: Scalar
    span: Scalar
    marks: Sequence[Marks]
    ignored: Array | None


class Forcing:
    """The part of f that depends on the time and the parameters alone.

    In the methods, `order` is that of the derivative which is being solved for: 0 for a plain solve.

    Attributes:
        flat: The whole of f.
        switching: The forcing's operations that have surfaces.
        repeating: The switching operations that may switch any number of times, as floor(t) and sin(t) > 0 do.
        poles: The switching operations on whose surface a divisor is zero, as in x / |x|.
        sharp: The forcing's operations that can make narrow pulses or fronts.
        lookups: For each switching operation that only picks from long tables, those tables.
    """

    def __init__(self, flat: Flat) -> None:
        self.flat = flat
        on_time = [x for x in flat.operations if x.kind == Kind.TIME and not _is_redundant_comparison(x)]
        self.switching = list(filter(has_surface, on_time))
        self.sharp = list(filter(pulses.is_sharp, on_time))

        # A table that feeds another switch or a pulse must have a stop at every knot.
        self._feeding = set(flat.behind(inputs_of([*self.switching, *self.sharp])))
        self.lookups: dict[Operation, Lookups] = {}
        for operation in self.switching:
            if operation not in self._feeding and (lookups := find_lookups(operation)) is not None:
                self.lookups[operation] = lookups

        differentiated = set(flat.differentiated())
        self._differentiated = [x for x in self.switching if x in differentiated]
        self._jumping = [x for x in self._differentiated if may_jump(flat, x)]
        self.poles = [x for x in self._jumping if vanishes_in_a_divisor(x)]
        self._cancelling = can_cancel(flat, self.switching)

        periodic = [x for x in self.switching if x.name in _PERIODIC or not _is_affine(x)]
        repeated = {*periodic, *flat.ahead(outputs_of(periodic))}
        self.repeating = [x for x in self.switching if x in repeated]
        repeating_pulses = [x for x in self.sharp if x in repeated or not _is_affine(x)]
        self._switch_gates = Gates(flat, self.repeating, unwatched=self.lookups)
        self._pulse_gates = Gates(flat, repeating_pulses, unwatched=self.lookups)

    def marks(self, inputs: Sequence[Array]) -> list[Marks]:
        """Mark the knots to stop at, for each of the `lookups`, given the inputs of f."""
        marks = []
        for operation, lookups in self.lookups.items():
            # A search has its knots as an operand. They count as a table too only if nothing else is looked up.
            knots = operation.inputs[:1] if operation.name == "searchsorted" else []
            tables = [table for table in lookups.tables if table not in knots or len(lookups.tables) == 1]
            arrays = self.flat.evaluate([*knots, *tables], inputs)
            marks.append(
                mark(
                    knots=arrays[0] if knots else None,
                    tables=arrays[len(knots) :],
                    is_interpolated=lookups.is_interpolated,
                    is_aligned=operation.is_in_interp,
                )
            )
        return marks

    def knot_counts(self) -> dict[Operation, int]:
        """For each operation that looks the time up in tables, count their knots."""
        lengths = {}
        for operation in self.repeating:
            lookups = [x for x in self.flat.ahead(operation.outputs) if x.name in _LOOKUPS]
            tables = [x.inputs[0] for x in lookups if x.kind == Kind.TIME and not x.inputs[0].kind]
            if operation.name == "searchsorted":
                lengths[operation] = operation.inputs[0].shape.size * operation.inputs[1].shape.size
            elif tables:
                lengths[operation] = max(max(table.shape.shape, default=1) for table in tables)
        return lengths

    def next_switch(self, inputs: Inputs, search: SearchInterval, order: int) -> Switch:
        """Find the first switch in an interval. For a derivative, no jump is too small to count.

        The search runs in u = sign * t, which rises whichever way the solve goes.
        """
        start = search.start
        span = search.span
        held = Held.at(self.flat, self.switching, inputs(start))
        sign = jnp.where(span < 0, -1, jnp.ones_like(span))
        first = sign * start
        last = sign * search.horizon
        time_scale = jnp.where(jnp.isinf(span), 1, jnp.abs(span))

        # In a long table, only marked knots are switches: unless the derivative jumps at every knot, as a first one
        # does in a table of steps, and a second one in `interp`.
        marked_knots = {
            operation: _marks_around(operation, held.modes[operation], marks)
            for operation, marks in zip(self.lookups, search.marks, strict=True)
            if order < (2 if operation.is_in_interp else 1)
        }
        matters = self._switch_gates.in_use(inputs(start), inputs(start + sign * time_scale), for_derivative=order > 0)
        if search.ignored is not None:
            matters = {x: matters[x] & ~search.ignored[k] for k, x in enumerate(self.repeating)}
        noise = is_noise(held, self._cancelling, inputs, start, length=sign * jnp.minimum(last - first, time_scale))

        def margins(u: Scalar) -> Array:
            """Return all the margins as one vector, with inf for any that is only noise or does not matter."""
            all_margins = []
            all_operands = held.operands(self.switching, inputs(sign * u))
            for operation, operands in zip(self.switching, all_operands, strict=True):
                if operation in marked_knots:
                    own = _table_margins(operation, operands, *marked_knots[operation])
                else:
                    own = margins_of(operation, held.modes[operation], *operands)
                if operation in noise:
                    own = [jnp.where(flag, jnp.inf, x) for x, flag in zip(own, noise[operation], strict=True)]
                if operation in matters:
                    own = [jnp.where(matters[operation], x, jnp.inf) for x in own]
                all_margins += own
            return as_vector(all_margins, span.dtype)

        if all(map(_is_affine, self.switching)):
            root = first + distance_if_linear(margins, first)
        else:
            root = first_root(margins, first, last, time_scale)
        exists = root <= jnp.minimum(last, jnp.finfo(span.dtype).max)
        width = root_uncertainty(margins, first, jnp.where(exists, root, first), time_scale, exists)
        if self.poles:
            clearance = _clearance_of_pole(span.dtype, order) * jnp.abs(jnp.where(exists, root, 0))
            width = jnp.maximum(width, clearance)
        return Switch(exists=exists, before=sign * (root - width), at=sign * root, after=sign * (root + width))

    def changes(self, inputs: Inputs, near: Scalar, far: Scalar) -> Array:
        """Tell for each of the `repeating` operations whether it switches between two times."""
        near_modes = Held.at(self.flat, self.repeating, inputs(near)).modes
        far_modes = Held.at(self.flat, self.repeating, inputs(far)).modes
        return jnp.stack([jnp.any(near_modes[x] != far_modes[x]) for x in self.repeating])

    def dependents(self) -> np.ndarray:
        """Return a matrix that tells which of the `repeating` operations (rows) depend on which (columns)."""
        columns = [{x, *self.flat.ahead(x.outputs)} for x in self.repeating]
        return np.array([[row in column for column in columns] for row in self.repeating])

    def are_mild(self) -> np.ndarray:
        """Tell for each of the `repeating` operations whether error control alone can pass its switches.

        That is so for an `abs` that makes no jump, and feeds no other switch or pulse: it cannot be part of a pulse.
        """
        return np.array([x.name == "abs" and x not in self._feeding and x not in self._jumping for x in self.repeating])

    def clocks(self, inputs: Inputs, near: Scalar, far: Scalar, counts_kinks: bool) -> Array:
        """Return the margins at the time `near`, of the jumps between it and `far`; and 0 for the other margins.

        Their derivatives tell how the switch moves with the parameters. With `counts_kinks`, kinks count as jumps do.
        """
        operations = self._differentiated if counts_kinks else self._jumping
        margins, _ = crossed_margins(self.flat, operations, inputs(near), inputs(far), counts_kinks)
        return margins

    def longest_step(self, inputs: Inputs, t: Scalar, h: Scalar, order: int, is_fine: bool = False) -> Scalar:
        """Return the size, at most |h|, of a step from t towards t + h that passes over no narrow pulse or front.

        The argument x of each `sharp` operation may fall and rise only so far in a step. With h dx/dt bounded over the
        whole step, the size is |h| / max(1, greatest fall / allowed fall, greatest rise / allowed rise).

        With `is_fine`, the step is short enough to resolve the slope of a front without error control.
        """
        held = Held.at(self.flat, self.sharp, inputs(t))
        matters = self._pulse_gates.in_use(inputs(t), inputs(t + h), for_derivative=order > 0)

        def arguments(t: Scalar) -> Array:
            pairs = zip(self.sharp, held.operands(self.sharp, inputs(t)), strict=True)
            return as_vector([pulses.argument(operation, *operands) for operation, operands in pairs], h.dtype)

        falls = []
        rises = []
        for operation, operands in zip(self.sharp, held.operands(self.sharp, inputs(t)), strict=True):
            allowed = pulses.allowed_change(operation, *operands, is_fine=is_fine)
            is_used = matters.get(operation, True)
            falls.append(jnp.where(is_used, allowed.fall, jnp.inf))
            rises.append(jnp.where(is_used, allowed.rise, jnp.inf))
        allowed_fall = as_vector(falls, h.dtype)
        allowed_rise = as_vector(rises, h.dtype)

        whole_step = Interval(low=jnp.minimum(t, t + h), high=jnp.maximum(t, t + h))
        change = enclose(lambda t: jax.jvp(arguments, (t,), (h,))[1], whole_step)
        excess = jnp.concatenate([-change.low / allowed_fall, change.high / allowed_rise])
        return jnp.abs(h) / jnp.max(jnp.where(jnp.isfinite(excess), excess, 1), initial=1)


def _clearance_of_pole(dtype: np.dtype, order: int) -> float:
    """Return how far f is kept from the zero of x in x / |x|, relative to the time.

    The slope of x / |x| is a difference of terms of size 1 / |x|, and so is noise near 0. In a second derivative that
    noise adds up to eps / w outside a clearance w, and the clearance itself costs an error of w. The two balance at
    w = sqrt(eps); just above that, at 4 sqrt(eps), steps can ignore the noise. Lower orders keep a little less clear.
    """
    eps = float(jnp.finfo(dtype).eps)
    return eps**0.55 if order < 2 else 4 * eps**0.5


def _is_redundant_comparison(operation: Operation) -> bool:
    """Tell whether `interp` here compares the time with a knot that it has looked up.

    Newer versions of JAX do so. It adds no surface to those of the search.
    """
    if not operation.is_in_interp or operation.name not in COMPARISONS:
        return False
    sources = (value.source for value in operation.inputs)
    two_back = (source.inputs[0].source for source in sources if source and source.inputs)
    return any(x is not None and x.is_in_interp and x.name in _LOOKUPS for x in two_back)


def _is_affine(operation: Operation) -> bool:
    return all(value.degree <= AFFINE for value in operation.inputs)


def _marks_around(operation: Operation, mode: Array, marks: Marks) -> tuple[Array, Array]:
    """Return the indices of the nearest marked knots below and above the position that a lookup's mode gives."""
    position = jnp.clip(mode.reshape(()), -_FARTHEST_POSITION, _FARTHEST_POSITION).astype(np.int32)
    # A search gives the index of the knot above, and a rounding that of the knot below.
    above = position + (operation.name != "searchsorted")
    return next_mark(marks, above - 1, step=jnp.int32(-1)), next_mark(marks, above, step=jnp.int32(1))


def _table_margins(operation: Operation, operands: Sequence[Array], below: Array, above: Array) -> list[Array]:
    """Return the distances from a lookup's position to the knots with the indices `below` and `above`."""
    if operation.name == "searchsorted":
        knots, x = operands
        return [x - knot(knots, below), knot(knots, above) - x]
    x = operands[0]
    # Truncation rounds towards zero, so an index of 0 or less lasts down to the next whole number.
    below = jnp.where(below > 0, below, below - (operation.name == "truncate"))
    return [x - below.astype(x.dtype), above.astype(x.dtype) - x]
