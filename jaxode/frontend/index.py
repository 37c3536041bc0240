"""Reduce a DAE of index 2 or 3 in Hessenberg form to index 1, and keep it on its constraints.

A constraint that holds no algebraic variable is replaced by its derivative along the solution, once or twice, until it
does. The new system has the same solutions but would drift from the old constraints, so after each step the state is
projected back: first the positions, and then the velocities (Hairer and Wanner, Solving ODEs II, section VII.2). It
moves as an impulse of the algebraic variables would move it, which conserves charge or momentum, whatever the units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import structural_rank

from jaxode.algebra.constraints import times
from jaxode.algebra.lu import solve_dense
from jaxode.algebra.sparsity import find_dependence_exactly
from jaxode.frontend.roots import has_roots, left_as_it_is, with_finite_slopes
from jaxode.frontend.tracing import Flat, Traced
from jaxode.jaxprs.private import Constant, shape_of
from jaxode.jaxprs.pruning import only_entries

_HIGHEST_INDEX = 3


@dataclass(frozen=True, eq=False)
class Reduction:
    """How a system is reduced.

    Attributes:
        inverse: Gives the slopes of the differential variables from f, and zero for the others.
        once: The equations that are differentiated once.
        twice: Those that are differentiated twice.
        constraints: All the algebraic equations.
        algebraic: The algebraic variables.
        is_involved: Whether each equation enters the derivatives of the constraints.
    """

    inverse: np.ndarray
    once: np.ndarray
    twice: np.ndarray
    constraints: np.ndarray
    algebraic: np.ndarray
    is_involved: np.ndarray

    def field(self, f: Flat, t: Array, y: Array) -> tuple[Array, Array]:
        """Evaluate the new system's f; and the constraints that it holds only the derivatives of, with 0 elsewhere."""
        value = f(t, y)
        rates = self._derivatives(f, t, y, self._differentiations)
        replaced = jnp.where(np.isin(np.arange(len(y)), [*self.once, *self.twice]), value, 0)
        return self._reduced([value, *rates]), replaced

    def projected(self, f: Flat, t: Array, y: Array) -> Array:
        """Take one Newton step towards the constraints.

        With z the algebraic variables and K the derivative in z of the new system's algebraic equations, the impulse
        K^-1 r removes a residual r from the velocities. The same impulse's integral removes it from the positions.
        """
        regularised = with_finite_slopes(f)

        def reduced(z: Array) -> tuple[Array, Array]:
            point = y.at[self.algebraic].set(z)
            value = regularised(t, point)
            return self._reduced([value, *self._derivatives(f, t, point, self._differentiations)]), value

        by_z, value = jax.jacfwd(reduced, has_aux=True)(y[self.algebraic])

        def kick(residual: Array) -> Array:
            """Return the change in the state from the impulse that removes a residual."""
            impulse = solve_dense(by_z[self.constraints], -residual[self.constraints])
            return times(self.inverse, times(by_z, impulse))

        residual = jnp.zeros_like(y)
        if len(self.twice):
            doublet = kick(jnp.zeros_like(y).at[self.twice].set(value[self.twice]))
            y += times(self.inverse, jax.jvp(partial(regularised, t), (y,), (doublet,))[1])
            value = regularised(t, y)
            (rate,) = self._derivatives(f, t, y, 1)
            residual = residual.at[self.twice].set(rate[self.twice])
        return y + kick(residual.at[self.once].set(value[self.once]))

    @property
    def _differentiations(self) -> int:
        """The most times that any equation is differentiated."""
        return 2 if len(self.twice) else 1

    def _reduced(self, rates: Sequence[Array]) -> Array:
        """Take each equation from f, or from the derivative that replaces it."""
        value = rates[0].at[self.once].set(rates[1][self.once])
        return value.at[self.twice].set(rates[2][self.twice]) if len(self.twice) else value

    def _derivatives(self, f: Flat, t: Array, y: Array, count: int) -> list[Array]:
        """List so many derivatives of the constraints along the solution, in their rows.

        The rest of f is left out. Its derivatives would be most of the code, and its kinks would be taken for jumps.
        """
        part = only_entries(f, self.is_involved)
        if not has_roots(jax.make_jaxpr(part)(t, y)):
            return self._rates(part, t, y, count)[1:]
        return left_as_it_is(partial(self._rates, with_finite_slopes(part), count=count))(t, y)[1:]

    def _rates(self, f: Flat, t: Array, y: Array, count: int) -> list[Array]:
        """List f and so many of its derivatives along the solution.

        They share one evaluation of f, since the solver copies and differentiates the result many times over.
        """
        if not count:
            return [f(t, y)]

        def highest(t: Array, y: Array) -> tuple[Array, list[Array]]:
            rates = self._rates(f, t, y, count - 1)
            return rates[-1], rates

        _, linear, rates = jax.linearize(highest, t, y, has_aux=True)
        return [*rates, linear(jnp.ones_like(t), times(self.inverse, rates[0]))]


def find_reduction(f: Traced, closure: Sequence[Constant], args: Sequence[Array], mass: np.ndarray) -> Reduction | None:
    """Work out how to reduce a DAE's index, from which entries of f depend on which components.

    Return None if the index is 1, or if M does not set the algebraic part apart by rows and columns of zeros.
    """
    zero_rows = np.sum(~mass.any(axis=1))
    zero_columns = np.sum(~mass.any(axis=0))
    if not f.has_jvp or not zero_rows or zero_rows != zero_columns:
        return None
    shapes = (tuple(shape_of(jax.typeof(x)) for x in arrays) for arrays in (closure, args))
    return _find(f, *shapes, mass.tobytes(), mass.dtype)


@lru_cache(maxsize=64)
def _find(
    f: Traced,
    closure: tuple[jax.ShapeDtypeStruct, ...],
    args: tuple[jax.ShapeDtypeStruct, ...],
    entries: bytes,
    dtype: np.dtype,
) -> Reduction | None:
    """Do the work of `find_reduction`, from the shapes of f's inputs and the bytes of M, which can be hashed."""
    flat_mass = np.frombuffer(entries, dtype)
    size = math.isqrt(len(flat_mass))
    mass = flat_mass.reshape(size, size)
    t = jax.ShapeDtypeStruct((), dtype)
    y = jax.ShapeDtypeStruct((size,), dtype)
    depends = find_dependence_exactly(lambda y, rest: f(rest[0], rest[1], y, rest[2])[0], y, (closure, t, args))
    has_slope = np.asarray(mass.any(axis=1))
    constraints = np.flatnonzero(~has_slope)
    algebraic = np.flatnonzero(~mass.any(axis=0))

    levels = np.full(size, -1)  # How often each equation must be differentiated; or -1 until that is known.
    levels[has_slope | _holds(depends, algebraic)] = 0
    if levels.min() == 0 and _determines(depends[constraints], algebraic):
        return None
    inverse = _inverse_of_regular_part(mass)
    if inverse is None:
        return None
    patterns = [depends]  # What f, and then each of its derivatives along the solution, depends on.
    for level in range(1, _HIGHEST_INDEX):
        patterns.append(patterns[-1] + patterns[-1] @ csr_array(inverse != 0) @ depends)
        levels[(levels < 0) & _holds(patterns[-1], algebraic)] = level
    _check_hessenberg_form(patterns, levels, has_slope, algebraic)

    is_involved = levels > 0
    for _ in range(levels.max()):  # Each derivative brings in the equations of the components that it depends on.
        components = np.unique(depends[np.flatnonzero(is_involved)].indices)
        is_involved |= inverse[components].any(axis=0)
    return Reduction(
        inverse=inverse,
        once=np.flatnonzero(levels == 1),
        twice=np.flatnonzero(levels == 2),
        constraints=constraints,
        algebraic=algebraic,
        is_involved=is_involved,
    )


def _inverse_of_regular_part(mass: np.ndarray) -> np.ndarray | None:
    """Invert M without its rows and columns of zeros, and put zeros back in. Return None if that part is singular."""
    rows = mass.any(axis=1)
    columns = mass.any(axis=0)
    regular = mass[np.ix_(rows, columns)]
    if not regular.size or np.linalg.matrix_rank(regular / np.abs(regular).max(1, keepdims=True)) < len(regular):
        return None
    inverse = np.zeros_like(mass)
    inverse[np.ix_(columns, rows)] = np.linalg.inv(regular)
    return inverse


def _check_hessenberg_form(
    patterns: list[csr_array], levels: np.ndarray, has_slope: np.ndarray, algebraic: np.ndarray
) -> None:
    """Refuse a DAE unless its differentiated constraints determine its algebraic variables, and it can be projected."""
    if levels.min() < 0:
        raise ValueError(
            f"The DAE has an index above {_HIGHEST_INDEX}: equation {np.argmin(levels)} and its first two derivatives "
            "hold no algebraic variable. Replace it by its derivative."
        )
    once = np.flatnonzero(levels == 1)
    twice = np.flatnonzero(levels == 2)
    reduced = vstack([pattern[np.flatnonzero(~has_slope & (levels == k))] for k, pattern in enumerate(patterns)])
    on_velocities = vstack([patterns[0][once], patterns[1][twice]])
    positions = np.unique(patterns[0][twice].indices)
    velocities = np.setdiff1d(csr_array(on_velocities).indices, positions)
    if not (_determines(reduced, algebraic) and _determines(on_velocities, velocities)):
        raise ValueError(
            "The DAE has an index above 1, and is not in Hessenberg form: the derivatives of its constraints do not "
            "determine its algebraic variables."
        )


def _holds(pattern: csr_array, variables: np.ndarray) -> np.ndarray:
    """Tell for each equation whether it depends on any of some variables."""
    return pattern[:, variables].sum(axis=1) > 0


def _determines(pattern: csr_array, variables: np.ndarray) -> bool:
    """Tell whether each equation can be given a variable of its own."""
    return structural_rank(csr_array(pattern)[:, variables]) == pattern.shape[0]
