"""Splitting methods for q' = g(t, p), p' = F(t, q), which keep a Hamiltonian's energy from drifting.

See Hairer, Lubich and Wanner, Geometric Numerical Integration, sections II.5 and V.3.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import jax.numpy as jnp
import numpy as np

from jaxode.algebra.field import Field, Scalar, Vector
from jaxode.methods.base import Context, Method, Step, sampled_interpolant
from jaxode.work import Work


@dataclass(frozen=True)
class Splitting(Method):
    """Kicks, p += kick h F(t, q), alternate with drifts, q += drift h g(t, p).

    Each of q and p keeps its own time, which its own updates advance.

    Attributes:
        kicks: The lengths of the kicks, as fractions of the step. The last one's force serves the next step's first.
        drifts: The lengths of the drifts, of which there is one fewer.
        order: The order of the global error.
        positions: The length of q, once the state is known.
    """

    kicks: tuple[float, ...]
    drifts: tuple[float, ...]
    order: int
    positions: int = 0
    has_estimate = False

    def specialised(self, context: Context) -> Method:
        """Find where q ends and p begins."""
        if not context.fixed:
            raise ValueError("A symplectic method needs dt: steps that adapt would let the energy drift.")
        return replace(self, positions=context.positions())

    def init(self, f: Field, t: Scalar, y: Vector, h: Scalar) -> tuple[Vector, Work]:
        """Evaluate the first force."""
        _, force = self._halves(f, f(t, y))
        return force, Work(f_evals=1)

    def step(self, f: Field, t: Scalar, y: Vector, h: Scalar, memory: Vector) -> Step:
        """Take one step. Only half of each value of f is used, so the other half is not computed."""
        q, p = self._halves(f, y)
        force = memory
        p_times = np.cumsum(self.kicks).tolist()
        q_times = np.cumsum(self.drifts).tolist()
        for kick, drift, p_time, q_time in zip(self.kicks, self.drifts, p_times, q_times, strict=False):
            p = p + (kick * h) * force
            q = q + (drift * h) * self._halves(f, f(t + p_time * h, _joined(q, p)))[0]
            _, force = self._halves(f, f(t + q_time * h, _joined(q, p)))
        y_new = _joined(q, p + (self.kicks[-1] * h) * force)

        def interpolant() -> Vector:
            return sampled_interpolant(self, self.order, f, t, y, h, memory, y_new)

        return Step(y=y_new, error=None, interpolant=interpolant, work=Work(f_evals=len(self.drifts)), memory=force)

    def _halves(self, f: Field, y: Vector) -> tuple[Vector, Vector]:
        """Return q and p, with a row for the state and for each of its tangents."""
        blocks = y.reshape(-1, f.structure.size)
        return blocks[:, : self.positions], blocks[:, self.positions :]


def _joined(q: Vector, p: Vector) -> Vector:
    """Undo `Splitting._halves`."""
    return jnp.concatenate([q, p], axis=1).ravel()


def _symmetric(first: Sequence[float], has_middle: bool) -> tuple[float, ...]:
    """Complete a palindrome that adds up to 1, with one more number in its middle or with two."""
    rest = 1 - 2 * sum(first)
    return *first, *([rest] if has_middle else [rest / 2] * 2), *reversed(first)


def _composition(first: Sequence[float], order: int) -> Splitting:
    """Chain steps of Verlet's method, given the lengths of those before the middle one."""
    drifts = _symmetric(first, has_middle=True)
    return Splitting(kicks=tuple((a + b) / 2 for a, b in pairwise((0, *drifts, 0))), drifts=drifts, order=order)


# In each of these, the times of q and p stay within the step, so f is never evaluated beyond a breakpoint.
SYMPLECTIC = {
    "verlet": _composition((), order=2),
    # Blanes and Moan (2002), S6.
    "symplectic4": Splitting(
        kicks=_symmetric((0.0792036964311957, 0.353172906049774, -0.0420650803577195), has_middle=True),
        drifts=_symmetric((0.209515106613362, -0.143851773179818), has_middle=False),
        order=4,
    ),
    # Kahan and Li (1997), s9odr6a and s17odr8a.
    "symplectic6": _composition(
        (0.39216144400731414, 0.33259913678935944, -0.70624617255763936, 0.0822135962935508), order=6
    ),
    "symplectic8": _composition(
        (
            0.13020248308889008,
            0.56116298177510838,
            -0.38947496264484729,
            0.15884190655515560,
            -0.39590389413323758,
            0.18453964097831571,
            0.25837438768632205,
            0.29501172360931030,
        ),
        order=8,
    ),
}
