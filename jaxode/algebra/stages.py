"""Solve the coupled system of several stages, kron(I, M) - kron(A, hJ), by solves of the original size.

Diagonalising A (Butcher 1976, Bickart 1977) leaves one real system for each real eigenvalue and one
complex system for each conjugate pair. No power of J is formed, so its zeros and conditioning are kept.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import schur

from jaxode.algebra.field import Factors, Field, Jacobian, Scalar
from jaxode.algebra.newton import LinearisedSystem

# Of A's eigenvectors. Diagonalising magnifies rounding by their condition number, so beyond this, Schur's form is used.
_WORST_CONDITION = 1e5
_ZERO_EIGENVALUE = 1e-12  # A smaller one is a rounded zero. Its mode is explicit, and needs no matrix.


@dataclass(frozen=True)
class Diagonal:
    """A = V diag(values) W, keeping one eigenvalue of each conjugate pair. The parts may be traced.

    Attributes:
        values: The eigenvalues, each real or complex.
        left: For each eigenvalue, its row of W, the inverse of V.
        right: For each eigenvalue, its column of V. That is doubled for a pair, whose sum is twice the real part.
    """

    values: Any
    left: Any
    right: Any

    @staticmethod
    def of(a: np.ndarray) -> "Diagonal":
        """Diagonalise a constant matrix; the real eigenvalues come first."""
        values, vectors = np.linalg.eig(a)
        inverse = np.linalg.inv(vectors)
        modes = []
        for k, value in sorted(enumerate(values), key=lambda pair: abs(pair[1].imag)):
            if value.imag == 0:
                modes.append((value.real, inverse[k].real, vectors[:, k].real))
            elif value.imag > 0:
                modes.append((value, inverse[k], 2 * vectors[:, k]))
        kept_values, left, right = zip(*modes, strict=True)
        return Diagonal(values=kept_values, left=left, right=right)

    def factor(self, f: Field, jacobian: Jacobian, h: Scalar) -> list[Factors | None]:
        """Factor once for each eigenvalue."""
        return _factor_each(self.values, f, jacobian, h)

    def solve(self, f: Field, jacobian: Jacobian, factors: list[Factors | None], h: Scalar, residual: Array) -> Array:
        """Return the sum over the modes of right (M - value hJ)^-1 (left . residual), of shape (stages, n)."""
        total = jnp.zeros_like(residual)
        for left, right, factored in zip(self.left, self.right, factors, strict=True):
            left = _cast(left, h)[:, None]
            right = _cast(right, h)[:, None]
            if factored is not None:  # The factors are of the matrix times their shift.
                left = left * factored.shift
            mode = jnp.sum(left.real * residual, axis=0)
            if jnp.iscomplexobj(left):
                mode = lax.complex(mode, jnp.sum(left.imag * residual, axis=0))
            if factored is not None:
                mode = f.solve(jacobian, factored, mode)
            total += (right * mode[None]).real
        return total


@dataclass(frozen=True, eq=False)
class Triangular:
    """A = Q T Q*, Schur's form, for a matrix that cannot be diagonalised.

    Attributes:
        t: T, which is upper triangular.
        q: Q, which is unitary.
    """

    t: np.ndarray
    q: np.ndarray

    def factor(self, f: Field, jacobian: Jacobian, h: Scalar) -> list[Factors | None]:
        """Factor once for each distinct entry on the diagonal."""
        return _factor_each(self._distinct, f, jacobian, h)

    def solve(self, f: Field, jacobian: Jacobian, factors: list[Factors | None], h: Scalar, residual: Array) -> Array:
        """Multiply the residual by Q*, substitute backwards through the stages, and multiply by Q."""
        t = _cast(self.t, h)
        q = _cast(self.q, h)
        modes = list(jnp.sum(q.conj()[:, :, None] * residual[:, None], axis=0))
        for k in reversed(range(len(modes))):
            factored = factors[self._distinct.index(self.t[k, k])]
            if factored is not None:
                modes[k] = f.solve(jacobian, factored, modes[k] / (t[k, k] * h))
            slope = h * f.derivative(jacobian.t, jacobian.y, modes[k])
            modes[:k] = [mode + t[i, k] * slope for i, mode in enumerate(modes[:k])]
        return jnp.sum(q[:, :, None] * jnp.stack(modes)[None], axis=1).real

    @property
    def _distinct(self) -> list[complex]:
        """The entries on T's diagonal, without repeats."""
        return list(dict.fromkeys(np.diag(self.t)))


def decouple(a: np.ndarray) -> LinearisedSystem:
    """Choose the cheapest sound way to solve with the stage matrix A."""
    if not np.triu(a, 1).any():  # Reversing the stages makes it upper triangular, exactly.
        return Triangular(t=a[::-1, ::-1], q=np.eye(len(a))[::-1])
    _, eigenvectors = np.linalg.eig(a)
    if np.linalg.cond(eigenvectors) < _WORST_CONDITION:
        return Diagonal.of(a)
    t, q = schur(a, output="complex")
    return Triangular(t=t, q=q)


def _factor_each(values: Iterable[complex | Array], f: Field, jacobian: Jacobian, h: Scalar) -> list[Factors | None]:
    """Factor M / (value h) - J for each eigenvalue, but give None for one that is known to be zero."""
    return [None if _is_zero(value) else f.factor(jacobian, 1 / (_cast(value, h) * h)) for value in values]


def _is_zero(value: complex | Array) -> bool:
    return not isinstance(value, Array) and abs(value) < _ZERO_EIGENVALUE


def _cast(x: complex | np.ndarray | Array, like: Array) -> Array:
    """Give x the precision of `like`, and leave it real or complex as it is."""
    return jnp.asarray(x, jnp.result_type(like.dtype, 1j) if jnp.iscomplexobj(x) else like.dtype)
