"""The surfaces in f that the state decides.

They cannot be found ahead of a step, as those of the forcing can. So the driver compares the modes at the two ends of
each step, and closes in on the crossing if they differ.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.jaxprs.table import Nature
from jaxode.switches.continuity import crossed_margins, may_vanish_in_a_divisor, vanishes_in_a_divisor
from jaxode.switches.flat import Flat, Operation
from jaxode.switches.surfaces import Held, as_vector

Inputs = Callable[[Scalar, Vector], Sequence[Array]]  # Gives all the inputs of f at a time and a state.
Place = tuple[Scalar, Vector]  # A time and a state.


class StateSurfaces:
    """A set of surfaces that the state decides, or that the time decides in a way that cannot be bounded.

    In the methods, `near` and `far` are the ends of a bracket: two places, just before and just after a crossing.

    Attributes:
        flat: The function f.
        operations: The operations that have the surfaces.
        counts_kinks: Whether kinks matter as well as jumps, as they do to a second derivative.
        kinks: The operations on whose very surface f, or its slope, belongs to neither side. There x / |x| is NaN, as
            is the slope of arctan2(0, x), and JAX gives a maximum the mean of its two slopes.
        poles: The kinks on whose surface a divisor is zero.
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
        """Tell whether any of some operations changes its mode between two places. A change to NaN does not count."""
        before = self._modes(operations, inputs(*first))
        after = self._modes(operations, inputs(*second))
        changes = [jnp.any((old != new) & (new == new)) for old, new in zip(before, after, strict=True)]
        return jnp.any(jnp.stack(changes))

    def _modes(self, operations: list[Operation], inputs: Sequence[Array]) -> list[Array]:
        """Return, for each operation, an array that changes just where a surface that matters is crossed."""
        held = Held.at(self.flat, operations, inputs)
        modes = []
        for operation in operations:
            mode = held.modes[operation]
            is_interpolated = operation.name == "searchsorted" and operation.is_in_interp
            if is_interpolated and not self.counts_kinks and operation not in self._divided:
                # `interp` jumps only where two knots coincide, so count the pairs that have been passed.
                (knots,) = self.flat.evaluate(operation.inputs[:1], inputs)
                pairs_passed = jnp.cumsum(jnp.pad(knots[1:] == knots[:-1], (2, 0)), dtype=jnp.int32)
                mode = pairs_passed[mode]
            modes.append(mode)
        return modes

    def change_in_f(self, inputs: Inputs, start: Place, end: Place) -> Vector:
        """Return how much f at the end of a step differs from what it would be, had nothing switched on the way.

        For a DAE whose index was reduced, the change is that in the constraints which were replaced.
        """
        result = self.flat.results[-1:]
        held = Held.at(self.flat, self.operations, inputs(*start))
        (true,) = self.flat.evaluate(result, inputs(*end))
        (continued,) = held.values(result, inputs(*end))
        return true - jnp.where(jnp.isnan(continued), 0, continued)

    def ends_on_a_kink(self, inputs: Inputs, near: Place, far: Place) -> tuple[Array, Array]:
        """Tell for each end of a bracket whether it lies exactly on one of the `kinks` that the bracket crosses."""
        held = Held.at(self.flat, self.kinks, inputs(*near))
        dtype = near[1].dtype
        before = _margin_vector(held, self.kinks, inputs(*near), dtype)
        after = _margin_vector(held, self.kinks, inputs(*far), dtype)
        near_is_on = jnp.any((before == 0) & (after < 0))
        far_is_on = jnp.any((before > 0) & (after == 0))
        return near_is_on, far_is_on

    def passes_a_pole(self, inputs: Inputs, near: Place, far: Place) -> Array:
        """Tell whether one of the `poles` lies between two places."""
        return self._any_differs(self.poles, inputs, near, far)

    def clocks(self, inputs: Inputs, near: Place, far: Place) -> Array:
        """Return the margins at `near`, of the surfaces that a bracket crosses; and 0 for the other margins.

        Their derivatives tell how the time of the crossing moves with the parameters.
        """
        margins, _ = crossed_margins(self.flat, self.operations, inputs(*near), inputs(*far), self.counts_kinks)
        return margins

    def clock_or(self, otherwise: Scalar, inputs: Inputs, near: Place, far: Place) -> Scalar:
        """Return the sum of the margins at `near` of a bracket's jumps; or `otherwise`, if it has none."""
        margins, are_crossed = crossed_margins(
            self.flat, self.operations, inputs(*near), inputs(*far), counts_kinks=False
        )
        return jnp.where(jnp.any(are_crossed), jnp.sum(margins), otherwise)

    def is_sliding(
        self, inputs: Inputs, slope: Callable[[Scalar, Vector], Vector], t: Scalar, y: Vector, h: Scalar
    ) -> tuple[Array, Vector]:
        """Tell whether a surface lies within h, from whose other side the flow leads straight back.

        It takes two Euler steps of size h from (t, y), along y' = slope(t, y). The solution is trapped if the first
        step makes a margin negative, and the second makes that margin rise again.

        Returns:
            Whether it is trapped; and for each component, the lesser of its speeds on the two sides.
        """
        held = Held.at(self.flat, self.operations, inputs(t, y))

        def margins(t: Scalar, y: Vector) -> Array:
            return _margin_vector(held, self.operations, inputs(t, y), y.dtype)

        slope_here = slope(t, y)
        y_beyond = y + h * slope_here
        slope_beyond = slope(t + h, y_beyond)
        after_one = margins(t + h, y_beyond)
        is_crossed = after_one < 0
        after_two = margins(t + 2 * h, y_beyond + h * slope_beyond)
        is_trapped = jnp.any(is_crossed & (after_two > after_one))
        return is_trapped, jnp.minimum(jnp.abs(slope_here), jnp.abs(slope_beyond))


def _margin_vector(held: Held, operations: Sequence[Operation], inputs: Sequence[Array], dtype: np.dtype) -> Array:
    """Return all the margins of some held operations, as one vector."""
    return as_vector([margin for margins in held.margins(operations, inputs) for margin in margins], dtype)
