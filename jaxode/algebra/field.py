"""The right-hand side as a method sees it: with its derivatives, linear algebra and error norm."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.lu import Inverted, LinearSolver, Mass, Sparse
from jaxode.algebra.structure import Structure
from jaxode.compiler import primitives
from jaxode.core.flow import State, loop
from jaxode.core.program import Target

Scalar = Array  # Of shape ().
Vector = Array  # Of shape (n,), such as a flat state.
Found = TypeVar("Found")
Improve = Callable[["Field", Found, Array], Array]

_ERROR_OF_A_DERIVATIVE = 10  # Over that of the solution, in the same step.


class Jacobian(NamedTuple):
    """df/dy at (t, y). Its `values` are in the form that the target's solvers take.

    Attributes:
        couplings: For each tangent in y, the entries of its equation's derivative by the state; or None.
    """

    t: Scalar
    y: Vector
    values: Array
    couplings: Array | None = None


class Factors(NamedTuple):
    """A factorisation of `shift * M - J`."""

    shift: Scalar
    lu: Any


def larger(a: Any, b: Any) -> Array:
    """Return the maximum in one instruction. Unlike `jnp.maximum`, it passes on NaN from `a` only."""
    return jnp.where(b > a, b, a)


def least_atol(dtype: np.dtype) -> float:
    """Return what lets a component that is exactly 0 pass with atol = 0. A small share of it still has a reciprocal."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def finite(x: Array) -> Array:
    """Leave out a slope that is infinite at a single point, as that of sqrt(y) is at 0.

    Error control makes up for that, whereas keeping it would reject every step from there.
    """
    return jnp.where(jnp.isfinite(x), x, 0)


def irregular(size: int, dtype: np.dtype) -> np.ndarray:
    """Return a fixed vector with entries between -1 and 1, which no pattern in a problem is likely to cancel."""
    return np.cos(1 + 2.4 * np.arange(size)).astype(dtype)


def _runs(flags: np.ndarray) -> list[tuple[slice, bool]]:
    """Split some flags into runs of equal ones."""
    edges = [0, *(np.flatnonzero(np.diff(flags)) + 1).tolist(), len(flags)]
    return [(slice(start, stop), bool(flags[start])) for start, stop in pairwise(edges)]


@dataclass(frozen=True)
class Field:
    """The system M y' = f(t, y). Time is counted from the start of the solve.

    When derivatives are being computed, y holds further blocks of tangents and then perhaps some
    integrals. Only the adjoint's own methods meet those; any other needs to know nothing of either.

    Attributes:
        function: f.
        slope: y' as a function of (t, y), which is f unless there is a mass matrix.
        structure: The shape of the Jacobian.
        rtol: The relative tolerance, for all components or for each.
        atol: The absolute tolerance, likewise.
        begin: The time before which f must not be evaluated: the last breakpoint, or the start.
        end: The time beyond which it must not be: the next breakpoint, or the end of the span.
        target: What will run this.
        adaptive: Whether a step can be rejected.
        interpolated: Whether anything may read the interpolants.
        mass_matrix: M for one block, or None for the identity.
        min_step: The user's lower limit on |h|, or None.
        max_step: The user's upper limit, or None.
        entries: For the kernel, gives the entries of the Jacobian's pattern from (t, y).
        couplings: For the kernel, gives those of a `Jacobian` likewise; or None.
        own_slope: If the state holds tangents, `slope` for one without them; else None.
        is_algebraic: Whether M may be singular.
        has_probe: Whether the second block is the adjoint's probe. The derivative of an error is naturally some times
            larger than the error, so only what is beyond that counts: it comes from what the solution does not show.
    """

    function: Callable[[Scalar, Vector], Vector]
    slope: Callable[[Scalar, Vector], Vector]
    structure: Structure
    rtol: Array
    atol: Array
    begin: Scalar
    end: Scalar
    target: Target
    adaptive: bool = True
    interpolated: bool = True
    mass_matrix: Mass = None
    min_step: Scalar | None = None
    max_step: Scalar | None = None
    entries: Callable[[Scalar, Vector], Array] | None = None
    couplings: Callable[[Scalar, Vector], Array | None] | None = None
    own_slope: Callable[[Scalar, Vector], Vector] | None = None
    is_algebraic: bool = False
    has_probe: bool = False

    def __call__(self, t: Scalar, y: Vector) -> Vector:
        """Evaluate f."""
        return self.function(t, y)

    def mass(self, v: Vector) -> Vector:
        """Multiply by M."""
        if self.mass_matrix is None:
            return v
        return jnp.matmul(v.reshape(-1, self.structure.size), self.mass_matrix.T, precision="highest").ravel()

    def scale(self, y: Vector, y_new: Vector) -> Vector:
        """Return the error that each component is allowed."""
        return self.atol + self.rtol * larger(jnp.abs(y), jnp.abs(y_new))

    def weights(self, y: Vector, y_new: Vector) -> Vector:
        """Return the reciprocals of those."""
        return 1 / self.scale(y, y_new)

    def norm(self, scaled: Array) -> Scalar:
        """Return the largest root mean square of any block, so that no derivative's error is diluted."""
        blocks, tail = self._split(scaled * scaled)
        means = jnp.sum(blocks, axis=1) * (1 / self.structure.size)
        if self.has_probe:
            own, probe = jnp.sqrt(means)
            return larger(probe - _ERROR_OF_A_DERIVATIVE * own, own)
        return jnp.sqrt(jnp.max(jnp.append(means, jnp.mean(tail)) if len(tail) else means))

    def error(self, estimate: Vector, y: Vector, y_new: Vector) -> Scalar:
        """Measure an error estimate against the tolerances: a step passes at 1 or less."""
        return self.norm(estimate * self.weights(y, y_new))

    def derivative(self, t: Scalar, y: Vector, v: Vector) -> Vector:
        """Multiply a vector, real or complex, by df/dy."""
        if jnp.iscomplexobj(v):
            return lax.complex(self.derivative(t, y, v.real), self.derivative(t, y, v.imag))
        return finite(jax.jvp(lambda y: self.function(t, y), (y,), (v,))[1])

    def time_derivative(self, t: Scalar, y: Vector) -> Vector:
        """Return df/dt."""
        return finite(jax.jvp(lambda t: self(t, y), (t,), (jnp.ones_like(t),))[1])

    def stiffness(self, t: Scalar, y: Vector, h: Scalar) -> Scalar:
        """Estimate |h| times the spectral radius of df/dy, by three rounds of power iteration."""
        size = self.structure.size
        v = jnp.asarray(irregular(size, y.dtype))
        sizes = []
        for _ in range(3):
            v = h * self._own_derivative(t, y, v)
            sizes.append(jnp.sum(jnp.abs(v)))
        return jnp.sqrt(sizes[2] / larger(sizes[0], jnp.finfo(y.dtype).tiny))

    def jacobian(self, t: Scalar, y: Vector) -> Jacobian:
        """Differentiate f. On XLA that is done once for each colour of columns."""
        if self.target.is_kernel and self.entries is not None:
            return Jacobian(t=t, y=y, values=self.entries(t, y), couplings=self.couplings and self.couplings(t, y))
        colours = self.structure.pattern().colours
        # Given these as constants, a GPU's compiler needs fewer launches for a matrix that is inverted.
        arange = np.arange if self.target is Target.ACCELERATOR and isinstance(self._solver, Inverted) else jnp.arange
        seeds = (arange(colours.max() + 1)[:, None] == colours[None, :]).astype(y.dtype)
        return Jacobian(t=t, y=y, values=jax.vmap(lambda seed: self._own_derivative(t, y, seed))(seeds))

    def diagonal(self, jacobian: Jacobian) -> Vector:
        """Return the diagonal of a Jacobian."""
        pattern = self.structure.pattern()
        if self.target.is_kernel:
            return jacobian.values[np.flatnonzero(np.equal(*pattern.entries))]
        is_diagonal = jnp.arange(pattern.colours.max() + 1)[:, None] == pattern.colours[None, :]
        return jnp.sum(jnp.where(is_diagonal, jacobian.values, 0), axis=0)

    def trace(self, jacobian: Jacobian) -> Scalar:
        """Sum the diagonal of a Jacobian."""
        return jnp.sum(self.diagonal(jacobian))

    def factor(self, jacobian: Jacobian, shift: Scalar) -> Factors:
        """Factor `shift * M - J`."""
        return Factors(shift, self._solver.factor(lax.stop_gradient(jacobian.values), shift, self.mass_matrix))

    def repeat(self, count: int, update: Callable[[State], State], state: State) -> State:
        """Apply an update so many times, with its code written once."""
        return loop(lambda x: x[0] < count, lambda x: (x[0] + 1, update(x[1])), (jnp.int32(0), state))[1]

    def iterated(self, search: Callable[[], tuple[Array, Found]], improve: Improve[Found]) -> tuple[Array, Found]:
        """Return what a search finds: a fixed point of `improve`, and what that takes. The adjoint overrides this."""
        return search()

    def has_integrals(self, y: Vector) -> bool:
        """Tell whether a state ends in integrals, on which nothing depends. Only the adjoint's does."""
        return len(self._split(y)[1]) > 0

    def solve(self, jacobian: Jacobian, factors: Factors, b: Vector) -> Vector:
        """Solve `(shift * M - J) x = b`, less `integrals_share`. Every block shares the one factorisation."""

        def substitute(blocks: Array) -> Array:
            blocks = lax.stop_gradient(blocks)  # The adjoint differentiates a step, but for its integrals only.
            if len(blocks) == 1:
                return self._solver.solve(factors.lu, blocks[0])[None]
            if isinstance(self._solver, Sparse):
                return self._solver.solve(factors.lu, blocks)
            return jax.vmap(lambda block: self._solver.solve(factors.lu, block))(blocks)

        levels = np.array(self.structure.levels)
        blocks, tail = self._split(b)
        x = jnp.pad(substitute(blocks[:1]), ((0, len(levels) - 1), (0, 0)))
        for level in range(1, levels.max() + 1):
            known = blocks + self._coupling(jacobian, x, tail)[0]
            given = x
            x = jnp.concatenate(
                [substitute(known[run]) if is_due else given[run] for run, is_due in _runs(levels == level)]
            )
        return jnp.concatenate([x.ravel(), tail * (1 / factors.shift)]) if len(tail) else x.ravel()

    def integrals_share(self, jacobian: Jacobian, factors: Factors, x: Vector) -> Vector:
        """Return what the blocks of a solution x add to its integrals. It is linear in x."""
        blocks, tail = self._split(x)
        share = self._coupling(jacobian, blocks, tail)[1] * (1 / factors.shift)
        return jnp.concatenate([jnp.zeros(blocks.size, x.dtype), share])

    def _coupling(self, jacobian: Jacobian, blocks: Array, tail: Vector) -> tuple[Array, Vector]:
        if jacobian.couplings is not None:
            return jnp.pad(self._coupled(jacobian.couplings, blocks[0]), ((1, 0), (0, 0))), tail
        x = jnp.concatenate([blocks.ravel(), jnp.zeros_like(tail)])
        return self._split(self.derivative(jacobian.t, jacobian.y, x))

    def _coupled(self, couplings: Array, x: Vector) -> Array:
        if jnp.iscomplexobj(x):
            return lax.complex(self._coupled(couplings, x.real), self._coupled(couplings, x.imag))
        entries = couplings[0] if len(couplings) == 1 else couplings
        return primitives.multiply(entries, x, self.structure.pattern()).reshape(len(couplings), -1)

    @property
    def is_pivoting(self) -> bool:
        """Whether rows must be exchanged, since a shorter step would not mend a bad pivot."""
        return not self.adaptive or self.mass_matrix is not None

    @property
    def _solver(self) -> LinearSolver:
        return self.structure.solver(self.target, self.is_pivoting)

    def _own_derivative(self, t: Scalar, y: Vector, v: Vector) -> Vector:
        size = self.structure.size
        return finite(
            jax.jvp(lambda own: self.function(t, jnp.concatenate([own, y[size:]]))[:size], (y[:size],), (v,))[1]
        )

    def _split(self, v: Vector) -> tuple[Array, Vector]:
        length = self.structure.size * len(self.structure.levels)
        return v[:length].reshape(-1, self.structure.size), v[length:]
