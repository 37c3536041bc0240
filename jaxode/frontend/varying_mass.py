"""Turn M(t, y) y' = f into a system whose mass matrix is constant, or the identity.

M is sampled to find its rank, and rows R and columns C that make a regular part of it. With N and D for the others,
W = M[R, C]⁻¹ M[R, D] and g = M[R, C]⁻¹ f[R], the system is y'[C] + W y'[D] = g and 0 = f[N] - M[N, C] g. Wherever M
turns out to differ in kind from its samples, the new f is NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from jaxode.algebra.lu import solve_dense
from jaxode.frontend.roots import with_finite_slopes
from jaxode.frontend.tracing import Flat

_NOISE = 100  # In units of eps for each row: what is left of a dependent column, once M is scaled to size 1.


@dataclass(frozen=True, eq=False)
class MassStructure:
    """What the samples of M show.

    Attributes:
        is_used: Which entries are ever other than zero.
        rows: The rows R of the regular part.
        columns: Its columns C.
        coupling: W if it is constant, else None.
    """

    is_used: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    coupling: np.ndarray | None

    @staticmethod
    def of(samples: Sequence[np.ndarray]) -> "MassStructure":
        """Choose R and C by pivoting, after scaling, so that a small entry is not taken for zero."""
        noise = _NOISE * len(samples[0]) * np.finfo(samples[0].dtype).eps
        pivoted = [_independent_columns(sample, noise) for sample in samples]
        rank = max(len(columns) for _, columns in pivoted)
        scaled, columns = next(pair for pair in pivoted if len(pair[1]) == rank)
        rows = np.sort(qr(scaled[:, columns].T, mode="r", pivoting=True)[1][: len(columns)])
        others = np.setdiff1d(np.arange(len(scaled)), columns)
        couplings = []  # W, at each sample whose part M[R, C] is regular.
        for sample in samples:
            regular = sample[np.ix_(rows, columns)]
            if len(_independent_columns(regular, noise)[1]) == rank:
                couplings.append(np.linalg.solve(regular, sample[np.ix_(rows, others)]))
        first, *rest = couplings
        is_constant = all(np.allclose(w, first, rtol=noise**0.5, atol=noise**0.5) for w in rest)
        coupling = np.where(np.abs(first) > noise, first, 0) if is_constant else None
        return MassStructure(
            is_used=np.any(np.array(samples) != 0, axis=0), rows=rows, columns=columns, coupling=coupling
        )

    @property
    def _other_rows(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.is_used)), self.rows)

    @property
    def _other_columns(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.is_used)), self.columns)

    def constant_mass(self, dtype: np.dtype) -> np.ndarray | None:
        """Return the new system's mass matrix. Its differential equations stand in the rows C."""
        if len(self.columns) == len(self.is_used):
            return None
        mass = np.zeros(self.is_used.shape, dtype)
        mass[self.columns, self.columns] = 1
        if self.coupling is not None:
            mass[np.ix_(self.columns, self._other_columns)] = self.coupling
        return mass

    def field(self, f: Flat, mass: Flat, t: Array, y: Array) -> Array:
        """Evaluate the new system's f."""
        g, residual = self._parts(f, mass, t, y)
        matrix = mass(t, y)
        if self.coupling is None:
            # Then y'[D] comes from the derivative of the residual r, which is r_t + r_C y'[C] + r_D y'[D] = 0. With
            # y'[C] = g - W y'[D], that gives (r_D - r_C W) y'[D] = -r_t - r_C g.
            regularised = with_finite_slopes(f)
            r_t, r_y = jax.jacfwd(lambda t, y: self._parts(regularised, mass, t, y)[1], (0, 1))(t, y)
            coupling = self._coupling_in(matrix)
            r_c = r_y[:, self.columns]
            r_d = r_y[:, self._other_columns]
            g -= coupling @ jnp.linalg.solve(r_d - r_c @ coupling, -r_t - r_c @ g)
        order = np.argsort(np.concatenate([self.columns, self._other_columns]))
        return jnp.concatenate([g, residual])[order] + self._nan_if_unlike(lax.stop_gradient(matrix))

    def settling(self, f: Flat, mass: Flat, t: Array, y: Array) -> Array:
        """Take one Newton step towards the algebraic equations, in a direction d for which M d = 0."""
        coupling = self._coupling_in(mass(t, y))
        order = np.argsort(np.concatenate([self.columns, self._other_columns]))

        def moved(change: Array) -> Array:
            return y + jnp.concatenate([-coupling @ change, change])[order]

        def residual(change: Array) -> Array:
            return self._parts(with_finite_slopes(f), mass, t, moved(change))[1]

        still = jnp.zeros(len(self._other_columns), y.dtype)
        return moved(-solve_dense(jax.jacfwd(residual)(still), residual(still)))

    def _parts(self, f: Flat, mass: Flat, t: Array, y: Array) -> tuple[Array, Array]:
        """Return g, and the residual of the algebraic equations."""
        matrix = mass(t, y)
        value = f(t, y)
        g = self._solve(matrix, value[self.rows])
        return g, value[self._other_rows] - self._times(matrix, self._other_rows, g)

    def _solve(self, matrix: Array, b: Array) -> Array:
        """Solve with M[R, C] block by block, so that the Jacobian keeps its structure."""
        used = self.is_used[np.ix_(self.rows, self.columns)]
        count = len(self.rows)
        # The graph has a node for each row, and then one for each column.
        labels = connected_components(np.block([[np.zeros_like(used), used], [used.T, np.zeros_like(used)]]))[1]
        x = jnp.zeros_like(b)
        for label in np.unique(labels):
            rows = np.flatnonzero(labels[:count] == label)
            columns = np.flatnonzero(labels[count:] == label)
            block = matrix[np.ix_(self.rows[rows], self.columns[columns])]
            x = x.at[columns].set(b[rows] / block[0, 0] if len(rows) == 1 else jnp.linalg.solve(block, b[rows]))
        return x

    def _times(self, matrix: Array, rows: np.ndarray, x: Array) -> Array:
        """Multiply by the entries of M[rows, C] that are used."""
        i, j = np.nonzero(self.is_used[np.ix_(rows, self.columns)])
        return jnp.zeros(len(rows), x.dtype).at[i].add(matrix[rows[i], self.columns[j]] * x[j])

    def _coupling_in(self, matrix: Array) -> Array:
        """Return W for one value of M."""
        return jax.vmap(partial(self._solve, matrix), 1, 1)(matrix[np.ix_(self.rows, self._other_columns)])

    def _nan_if_unlike(self, matrix: Array) -> Array:
        """Return 0 if M has no new entries, and its columns D are still the same combinations of the columns C.

        Else return NaN.
        """
        excess = jnp.sum(jnp.abs(matrix[~self.is_used]))
        if self.is_used[:, self._other_columns].any():
            coupling = self._coupling_in(matrix) if self.coupling is None else self.coupling.astype(matrix.dtype)
            own = matrix[:, self.columns]
            given = matrix[:, self._other_columns]
            allowed = jnp.finfo(matrix.dtype).eps ** 0.5 * (jnp.abs(own) @ jnp.abs(coupling) + jnp.abs(given))
            excess += jnp.sum(jnp.maximum(jnp.abs(own @ coupling - given) - allowed, 0))
        return jnp.sqrt(-excess)  # A comparison would be taken for a switch in f.


def _independent_columns(matrix: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a matrix with its rows and columns scaled to size 1, and a largest set of independent columns."""
    scaled = matrix.astype(float)
    if not scaled.size:
        return scaled, np.zeros(0, int)
    for axis in (1, 0):
        scaled = scaled / np.maximum(np.max(np.abs(scaled), axis, keepdims=True), np.finfo(float).tiny)
    triangle, order = qr(scaled, mode="r", pivoting=True)
    return scaled, np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > noise)])
