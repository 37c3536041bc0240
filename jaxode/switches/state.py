"""The surfaces in f that the state decides, where f may jump."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector
from jaxode.switches.flat import Flat, Kind
from jaxode.switches.surfaces import Held, has_surface, joined, margins_of, may_jump

Inputs = Callable[[Scalar, Vector], Sequence[Array]]  # Gives all the inputs of f at a time and a state.
Place = tuple[Scalar, Vector]


class StateSurfaces:
    """Those surfaces. Where the time decides one in a way that cannot be bounded, it is watched in the same way.

    Attributes:
        operations: The operations that have them.
    """

    def __init__(self, flat: Flat) -> None:
        self.flat, differentiated = flat, flat.behind(flat.results, stop="stop_gradient")
        own = [x for x in differentiated if x.kind >= Kind.OBSCURE and has_surface(x)]
        self.operations = [x for x in own if may_jump(x) and not (x.name == "searchsorted" and "_interp" in x.within)]

    def differ(self, inputs: Inputs, first: Place, second: Place) -> Array:
        """Tell whether some mode is not the same at two places."""
        one, other = (Held.at(self.flat, self.operations, inputs(*place)).modes for place in (first, second))
        return jnp.any(jnp.stack([jnp.any((one[x] != other[x]) & (other[x] == other[x])) for x in self.operations]))

    def _margins(self, inputs: Inputs, origin: Place) -> Callable[[Scalar, Vector], Array]:
        held = Held.at(self.flat, self.operations, inputs(*origin))

        def margins(t: Scalar, y: Vector) -> Array:
            pairs = zip(self.operations, held.operands(self.operations, inputs(t, y)), strict=True)
            return joined([x for op, operands in pairs for x in margins_of(op, held.modes[op], *operands)], y.dtype)

        return margins

    def clocks(self, inputs: Inputs, near: Place, far: Place) -> Array:
        """Return the margins at `near`, of the surfaces that lie between there and `far`; and 0 for the others."""
        margins = self._margins(inputs, near)
        before, after = margins(*near), lax.stop_gradient(margins(*far))
        return jnp.where((after <= 0) & (after < before), before, 0)

    def traps(
        self, inputs: Inputs, slope: Callable[[Scalar, Vector], Vector], t: Scalar, y: Vector, h: Scalar
    ) -> Array:
        """Tell whether a surface lies within h, from whose other side the flow leads straight back."""
        margins, beyond = self._margins(inputs, (t, y)), y + h * slope(t, y)
        crossed = margins(t + h, beyond)
        return jnp.any((crossed < 0) & (margins(t + 2 * h, beyond + h * slope(t + h, beyond)) > crossed))
