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
# One more pass of an iteration: from the system, what the search found and an iterate, to the next iterate.
Improve = Callable[["Field", Found, Array], Array]

_ERROR_OF_A_DERIVATIVE = 10  # The error that is natural in a derivative, over that of the solution in the same step.


class Jacobian(NamedTuple):
    """J = df/dy at a point.

    Attributes:
        t: The time of that point.
        y: Its state.
        values: J, in the form that the target's solvers take. `lu.py` describes the forms.
        couplings: For each tangent in y, the entries of its equation's derivative by the state; or None.
    """

    t: Scalar
    y: Vector
    values: Array
    couplings: Array | None = None


class Factors(NamedTuple):
    """A factorisation of `shift * M - J`.

    Attributes:
        shift: The multiple of M, real or complex.
        lu: The factors, as a pytree whose form is up to the linear solver.
    """

    shift: Scalar
    lu: Any


def larger(a: Array | float, b: Array | float | np.floating) -> Array:
    """Return the maximum in one instruction. Unlike `jnp.maximum`, it passes on NaN from `a` only."""
    return jnp.where(b > a, b, a)


def least_atol(dtype: np.dtype) -> float:
    """Return the atol that stands in for 0, so that a component that is exactly 0 can pass.

    It is large enough that a small share of it still has a reciprocal.
    """
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def finite(x: Array) -> Array:
    """Replace infinities and NaN by 0. That leaves out a slope that is infinite at one point, as sqrt(y)'s is at 0.

    Error control makes up for that, whereas keeping it would reject every step from there.
    """
    return jnp.where(jnp.isfinite(x), x, 0)


def irregular(size: int, dtype: np.dtype) -> np.ndarray:
    """Return a fixed vector with entries between -1 and 1, which no pattern in a problem is likely to cancel."""
    return np.cos(1 + 2.4 * np.arange(size)).astype(dtype)


def _runs(flags: np.ndarray) -> list[tuple[slice, bool]]:
    """Split an array of flags into runs of equal ones, and return the slice and the flag of each."""
    edges = [0, *(np.flatnonzero(np.diff(flags)) + 1).tolist(), len(flags)]
    return [(slice(start, stop), bool(flags[start])) for start, stop in pairwise(edges)]


@dataclass(frozen=True)
class Field:
    """The system M y' = f(t, y), which the solver hands to a method. Time is counted from the start of the solve.

    When derivatives are being computed, y holds further blocks of tangents and then perhaps some
    integrals. Only the adjoint's own methods meet those; any other needs to know nothing of either.

    Attributes:
        function: The right-hand side f, of a time and a flat state.
        slope: y' as a function of (t, y), which is f unless there is a mass matrix.
        structure: The shape of the Jacobian.
        rtol: The relative tolerance, for all components or for each.
        atol: The absolute tolerance, for all components or for each.
        begin: The time before which f must not be evaluated: the last breakpoint, or the start.
        end: The time beyond which f must not be evaluated: the next breakpoint, or the end of the span.
        target: The compiler and device that will run the solve.
        adaptive: Whether a step can be rejected.
        interpolated: Whether anything may read the interpolants.
        mass_matrix: M for one block, or None for the identity.
        min_step: The user's lower limit on |h|, or None.
        max_step: The user's upper limit on |h|, or None.
        entries: For the kernel, gives the entries of the Jacobian's pattern from (t, y).
        couplings: For the kernel, gives `Jacobian.couplings` from (t, y); or None.
        own_slope: If the state holds tangents, `slope` for a state without them; else None.
        is_algebraic: Whether M may be singular.
        has_probe: Whether the second block is the adjoint's probe. The derivative of an error is naturally some times
            larger than the error, so only what is beyond that counts: it comes from what the solution does not show.

    Examples:
        The linearly implicit Euler method solves (M / h - J) (y_new - y) = f(t, y):

        >>> import jaxode
        >>> from jaxode.methods import Method, Step, Work
        >>> @dataclass(frozen=True)
        ... class LinearlyImplicitEuler(Method):
        ...     order = 1
        ...     stiff = True
        ...     has_estimate = False
        ...
        ...     def step(self, f, t, y, h, memory):
        ...         jacobian = f.jacobian(t, y)
        ...         factors = f.factor(jacobian, 1 / h)
        ...         change = f.solve(jacobian, factors, f(t, y))
        ...         work = Work(f_evals=1, jacobians=1, factorizations=1)
        ...         return Step(y + change, None, lambda: jnp.stack([y, change]), work)
        >>> sol = jaxode.solve(lambda t, y, args: -9 * y, (0.0, 2.0), 1.0, method=LinearlyImplicitEuler(), dt=1.0)
        >>> print(f"{sol.y:.3f}")
        0.010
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
        """Return f(t, y), for a time of shape () and a state of shape (n,)."""
        return self.function(t, y)

    def mass(self, v: Vector) -> Vector:
        """Multiply by the mass matrix.

        Args:
            v: A vector shaped like the state.

        Returns:
            M v.
        """
        if self.mass_matrix is None:
            return v
        blocks = v.reshape(-1, self.structure.size)
        return jnp.matmul(blocks, self.mass_matrix.T, precision="highest").ravel()

    def scale(self, y: Vector, y_new: Vector) -> Vector:
        """Find the error that each component is allowed in a step.

        Args:
            y: The state at the start of the step.
            y_new: The state at its end.

        Returns:
            atol + rtol max(|y|, |y_new|), shaped like the state.
        """
        return self.atol + self.rtol * larger(jnp.abs(y), jnp.abs(y_new))

    def weights(self, y: Vector, y_new: Vector) -> Vector:
        """Find the weight of each component in the error of a step.

        Args:
            y: The state at the start of the step.
            y_new: The state at its end.

        Returns:
            1 / `scale(y, y_new)`.
        """
        return 1 / self.scale(y, y_new)

    def norm(self, scaled: Array) -> Scalar:
        """Reduce weighted errors to one number.

        Args:
            scaled: A vector shaped like the state, already multiplied by `weights`.

        Returns:
            Its root mean square. With tangents, the largest of any block, so that no derivative's error is diluted.
        """
        blocks, integrals = self._split(scaled * scaled)
        mean_squares = jnp.sum(blocks, axis=1) * (1 / self.structure.size)
        if self.has_probe:
            own, probe = jnp.sqrt(mean_squares)
            return larger(probe - _ERROR_OF_A_DERIVATIVE * own, own)
        if len(integrals):
            mean_squares = jnp.append(mean_squares, jnp.mean(integrals))
        return jnp.sqrt(jnp.max(mean_squares))

    def error(self, estimate: Vector, y: Vector, y_new: Vector) -> Scalar:
        """Measure an error estimate against the tolerances.

        Args:
            estimate: The estimated error in each component of `y_new`.
            y: The state at the start of the step.
            y_new: The state at its end.

        Returns:
            The value for `Step.error`: the step passes at 1 or less.
        """
        return self.norm(estimate * self.weights(y, y_new))

    def derivative(self, t: Scalar, y: Vector, v: Vector) -> Vector:
        """Multiply a vector by J = df/dy, without forming J.

        Args:
            t: The time at which J is taken.
            y: The state at which J is taken.
            v: A vector shaped like the state, real or complex.

        Returns:
            J v, with 0 for any entry that is not finite.
        """
        if jnp.iscomplexobj(v):
            return lax.complex(self.derivative(t, y, v.real), self.derivative(t, y, v.imag))
        return finite(jax.jvp(lambda y: self.function(t, y), (y,), (v,))[1])

    def time_derivative(self, t: Scalar, y: Vector) -> Vector:
        """Differentiate f by the time, with the state held fixed.

        Args:
            t: The time.
            y: The state.

        Returns:
            The partial derivative df/dt, with 0 for any entry that is not finite.
        """
        return finite(jax.jvp(lambda t: self(t, y), (t,), (jnp.ones_like(t),))[1])

    def stiffness(self, t: Scalar, y: Vector, h: Scalar) -> Scalar:
        """Estimate |h| times the spectral radius of J = df/dy, by three rounds of power iteration.

        Args:
            t: The time at which J is taken.
            y: The state at which J is taken.
            h: The step.

        Returns:
            sqrt(|(hJ)**3 v| / |hJ v|) in the 1-norm, for a fixed vector v.
        """
        v = jnp.asarray(irregular(self.structure.size, y.dtype))
        sizes = []
        for _ in range(3):
            v = h * self._own_derivative(t, y, v)
            sizes.append(jnp.sum(jnp.abs(v)))
        return jnp.sqrt(sizes[2] / larger(sizes[0], jnp.finfo(y.dtype).tiny))

    def jacobian(self, t: Scalar, y: Vector) -> Jacobian:
        """Form J = df/dy. On XLA that takes one product with J for each colour: a set of columns that share no row.

        Args:
            t: The time.
            y: The state.

        Returns:
            A record to give to `factor`, `solve`, `diagonal` and `trace`. It does not hold J as a plain matrix.
        """
        if self.target.is_kernel and self.entries is not None:
            values = self.entries(t, y)
            couplings = None if self.couplings is None else self.couplings(t, y)
            return Jacobian(t=t, y=y, values=values, couplings=couplings)
        colours = self.structure.pattern().colours
        # Given the seeds as constants, a GPU's compiler needs fewer launches for a matrix that is inverted.
        has_constant_seeds = self.target is Target.ACCELERATOR and isinstance(self._solver, Inverted)
        arange = np.arange if has_constant_seeds else jnp.arange
        seeds = (arange(colours.max() + 1)[:, None] == colours[None, :]).astype(y.dtype)
        values = jax.vmap(lambda seed: self._own_derivative(t, y, seed))(seeds)
        return Jacobian(t=t, y=y, values=values)

    def diagonal(self, jacobian: Jacobian) -> Vector:
        """Read the diagonal of a Jacobian.

        Args:
            jacobian: What `jacobian` returned.

        Returns:
            df_i/dy_i for each of the system's own equations, without any tangents.
        """
        pattern = self.structure.pattern()
        if self.target.is_kernel:
            rows, columns = pattern.entries
            return jacobian.values[np.flatnonzero(rows == columns)]
        is_diagonal = jnp.arange(pattern.colours.max() + 1)[:, None] == pattern.colours[None, :]
        return jnp.sum(jnp.where(is_diagonal, jacobian.values, 0), axis=0)

    def trace(self, jacobian: Jacobian) -> Scalar:
        """Sum the diagonal of a Jacobian.

        Args:
            jacobian: What `jacobian` returned.

        Returns:
            The trace of J, which is the sum of its eigenvalues.
        """
        return jnp.sum(self.diagonal(jacobian))

    def factor(self, jacobian: Jacobian, shift: Scalar) -> Factors:
        """Factor `shift * M - J`.

        Args:
            jacobian: What `jacobian` returned.
            shift: A real or complex scalar, such as 1 / h.

        Returns:
            The factors, for `solve`. A pivot that is too small may make them NaN, which rejects the step.
        """
        lu = self._solver.factor(lax.stop_gradient(jacobian.values), shift, self.mass_matrix)
        return Factors(shift=shift, lu=lu)

    def repeat(self, count: int, update: Callable[[State], State], state: State) -> State:
        """Apply an update several times, in a loop, so that its code is compiled once.

        Args:
            count: How many times.
            update: Takes a pytree of arrays to another of the same shapes.
            state: The first such pytree.

        Returns:
            The last such pytree.
        """

        def advance(counted: tuple[Array, State]) -> tuple[Array, State]:
            done, state = counted
            return done + 1, update(state)

        _, state = loop(lambda counted: counted[0] < count, advance, (jnp.int32(0), state))
        return state

    def iterated(self, search: Callable[[], tuple[Array, Found]], improve: Improve[Found]) -> tuple[Array, Found]:
        """Run the search for a root. The adjoint overrides this, since it cannot transpose the search's loop.

        Args:
            search: Returns the root, and whatever else `improve` needs, such as a Newton matrix.
            improve: One more pass of the iteration, whose fixed point is the root. Only the adjoint calls it.

        Returns:
            What `search` returns.
        """
        return search()

    def has_integrals(self, y: Vector) -> bool:
        """Tell whether a state ends in integrals, on which nothing depends.

        Args:
            y: A state.

        Returns:
            True only for the adjoint's state.
        """
        _, integrals = self._split(y)
        return len(integrals) > 0

    def solve(self, jacobian: Jacobian, factors: Factors, b: Vector) -> Vector:
        """Solve `(shift * M - J) x = b`.

        With tangents, the whole Jacobian is block triangular, with the same J all along its diagonal. So the blocks
        are solved in rising order of derivative, all with the one factorisation.

        Args:
            jacobian: What `jacobian` returned.
            factors: What `factor` returned for that Jacobian.
            b: The right-hand side, shaped like the state. It is complex if the shift is.

        Returns:
            x. If the state has integrals, their part of x leaves out `integrals_share`.
        """
        levels = np.array(self.structure.levels)
        blocks, integrals = self._split(b)
        x = jnp.pad(self._solve_blocks(factors, blocks[:1]), ((0, len(levels) - 1), (0, 0)))
        for level in range(1, levels.max() + 1):
            from_lower_levels, _ = self._coupling(jacobian, x, integrals)
            right_sides = blocks + from_lower_levels
            parts = [
                self._solve_blocks(factors, right_sides[run]) if is_of_level else x[run]
                for run, is_of_level in _runs(levels == level)
            ]
            x = jnp.concatenate(parts)
        if len(integrals):
            return jnp.concatenate([x.ravel(), integrals * (1 / factors.shift)])
        return x.ravel()

    def integrals_share(self, jacobian: Jacobian, factors: Factors, x: Vector) -> Vector:
        """Find the part of a solution that `solve` leaves out: what its blocks add to its integrals.

        Args:
            jacobian: The Jacobian that was given to `solve`.
            factors: The factors that were given to `solve`.
            x: What `solve` returned, or a linear combination of such results: the share is linear in x.

        Returns:
            A vector shaped like x, which is zero but for its integrals.
        """
        blocks, integrals = self._split(x)
        _, coupled = self._coupling(jacobian, blocks, integrals)
        share = coupled * (1 / factors.shift)
        return jnp.concatenate([jnp.zeros(blocks.size, x.dtype), share])

    def _solve_blocks(self, factors: Factors, blocks: Array) -> Array:
        """Solve with the factors for each row of `blocks`, of shape (count, size)."""
        blocks = lax.stop_gradient(blocks)  # The adjoint differentiates a step, but for its integrals only.
        if len(blocks) == 1:
            return self._solver.solve(factors.lu, blocks[0])[None]
        if isinstance(self._solver, Sparse):
            return self._solver.solve(factors.lu, blocks)
        return jax.vmap(lambda block: self._solver.solve(factors.lu, block))(blocks)

    def _coupling(self, jacobian: Jacobian, blocks: Array, integrals: Vector) -> tuple[Array, Vector]:
        """Return what known blocks add, through the whole Jacobian, to the equations of later blocks and integrals.

        The blocks that are not known yet must be zero.
        """
        if jacobian.couplings is not None:
            return jnp.pad(self._coupled(jacobian.couplings, blocks[0]), ((1, 0), (0, 0))), integrals
        x = jnp.concatenate([blocks.ravel(), jnp.zeros_like(integrals)])
        return self._split(self.derivative(jacobian.t, jacobian.y, x))

    def _coupled(self, couplings: Array, x: Vector) -> Array:
        """Multiply x, the first block, by each tangent's matrix in `couplings`. The result has a row for each."""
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
        """Return J v for the first block alone: the system's own equations, without tangents or integrals."""
        size = self.structure.size

        def own_function(own: Vector) -> Vector:
            return self.function(t, jnp.concatenate([own, y[size:]]))[:size]

        _, product = jax.jvp(own_function, (y[:size],), (v,))
        return finite(product)

    def _split(self, v: Vector) -> tuple[Array, Vector]:
        """Return a vector's blocks, of shape (count, size), and the integrals after them, which may be none."""
        length = self.structure.size * len(self.structure.levels)
        return v[:length].reshape(-1, self.structure.size), v[length:]
