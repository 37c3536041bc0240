"""The surfaces in f that the state decides."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.jaxprs.table import Nature
from jaxode.switches.continuity import crossed_margins, may_vanish_in_a_divisor, vanishes_in_a_divisor
from jaxode.switches.flat import Flat, Operation
from jaxode.switches.surfaces import Held, joined

Inputs = Callable[[Scalar, Vector], Sequence[Array]]  # Gives all the inputs of f at a time and a state.
Place = tuple[Scalar, Vector]


class StateSurfaces:
    """Some of those surfaces. Where the time decides one in a way that cannot be bounded, it is among them too.

    Attributes:
        operations: The operations that have them.
        counts_kinks: Whether kinks matter as well as jumps, as they do to a second derivative.
        kinks: Those of the operations on whose very surface f, or its slope, belongs to neither side. There x / |x| is
            NaN, as is the slope of arctan2(0, x), and JAX gives a maximum the mean of its two slopes.
        poles: Those of the kinks on whose surface a divisor is zero.
    """

    def __init__(self, flat: Flat, operations: list[Operation], counts_kinks: bool) -> None:
        self.flat = flat
        self.operations = operations
        self.counts_kinks = counts_kinks
        self._divided = [x for x in operations if may_vanish_in_a_divisor(flat, x)]
        self.kinks = [x for x in operations if x.nature is Nature.KINK or x.name == "atan2" or x in self._divided]
        self.poles = [operation for operation in self.kinks if vanishes_in_a_divisor(operation)]

    def differ(self, inputs: Inputs, first: Place, second: Place) -> Array:
        """Tell whether some mode is not the same at two places."""
        return self._any_differs(self.operations, inputs, first, second)

    def _any_differs(self, operations: list[Operation], inputs: Inputs, first: Place, second: Place) -> Array:
        one, other = (self._modes(operations, inputs(*place)) for place in (first, second))
        return jnp.any(jnp.stack([jnp.any((a != b) & (b == b)) for a, b in zip(one, other, strict=True)]))

    def _modes(self, operations: list[Operation], inputs: Sequence[Array]) -> list[Array]:
        held = Held.at(self.flat, operations, inputs)

        def mode(operation: Operation) -> Array:
            is_interpolated = operation.name == "searchsorted" and operation.is_in_interp
            if not is_interpolated or self.counts_kinks or operation in self._divided:
                return held.modes[operation]
            # `interp` jumps only where two knots coincide, so count the pairs that have been passed.
            (knots,) = self.flat.evaluate(operation.inputs[:1], inputs)
            pairs = jnp.cumsum(jnp.pad(knots[1:] == knots[:-1], (2, 0)), dtype=jnp.int32)
            return pairs[held.modes[operation]]

        return list(map(mode, operations))

    def change_in_f(self, inputs: Inputs, start: Place, end: Place) -> Vector:
        """Return how much f at the end of a step differs from what it would be, had nothing switched on the way.

        For a DAE whose index was reduced, it is that of the constraints which were replaced.
        """
        result = self.flat.results[-1:]
        held = Held.at(self.flat, self.operations, inputs(*start))
        (true,) = self.flat.evaluate(result, inputs(*end))
        (continued,) = held.values(result, inputs(*end))
        return true - jnp.where(jnp.isnan(continued), 0, continued)

    def ends_on_a_kink(self, inputs: Inputs, near: Place, far: Place) -> tuple[Array, Array]:
        """Tell for each end of a bracket whether it lies exactly on one of the `kinks` that the bracket crosses."""
        held = Held.at(self.flat, self.kinks, inputs(*near))
        before, after = (
            joined([x for own in held.margins(self.kinks, inputs(*place)) for x in own], near[1].dtype)
            for place in (near, far)
        )
        return jnp.any((before == 0) & (after < 0)), jnp.any((before > 0) & (after == 0))

    def passes_a_pole(self, inputs: Inputs, near: Place, far: Place) -> Array:
        """Tell whether one of the `poles` lies between two places."""
        return self._any_differs(self.poles, inputs, near, far)

    def clocks(self, inputs: Inputs, near: Place, far: Place) -> Array:
        """Return the margins at `near`, of the surfaces that lie between there and `far`; and 0 for the others."""
        return crossed_margins(self.flat, self.operations, inputs(*near), inputs(*far), self.counts_kinks)[0]

    def clock_or(self, otherwise: Scalar, inputs: Inputs, near: Place, far: Place) -> Scalar:
        """Return the sum of those `clocks`; or another clock, if no surface is crossed."""
        margins, are_crossed = crossed_margins(self.flat, self.operations, inputs(*near), inputs(*far), False)
        return jnp.where(jnp.any(are_crossed), jnp.sum(margins), otherwise)

    def traps(
        self, inputs: Inputs, slope: Callable[[Scalar, Vector], Vector], t: Scalar, y: Vector, h: Scalar
    ) -> tuple[Array, Vector]:
        """Tell whether a surface lies within h, from whose other side the flow leads straight back.

        Also return, for each component, the lesser of its speeds on the two sides.
        """
        held = Held.at(self.flat, self.operations, inputs(t, y))

        def margins(t: Scalar, y: Vector) -> Array:
            return joined([x for own in held.margins(self.operations, inputs(t, y)) for x in own], y.dtype)

        there = slope(t, y)
        beyond = y + h * there
        back = slope(t + h, beyond)
        crossed = margins(t + h, beyond)
        is_trapped = jnp.any((crossed < 0) & (margins(t + 2 * h, beyond + h * back) > crossed))
        return is_trapped, jnp.minimum(jnp.abs(there), jnp.abs(back))
