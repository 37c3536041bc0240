"""Solve the coupled system (I x M - A x hJ) of several stages, by solves of the original size.

Diagonalising A (Butcher 1976, Bickart 1977) leaves one real system for each real eigenvalue and one
complex system for each conjugate pair. No power of J is formed, so its zeros and conditioning are kept.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import schur

from jaxode.algebra.field import Field, Jacobian, Scalar
from jaxode.algebra.newton import LinearisedSystem


@dataclass(frozen=True)
class Diagonal:
    """A = V diag(values) W, keeping one eigenvalue of each conjugate pair. The parts may be traced.

    Attributes:
        values: The eigenvalues, each real or complex.
        left: For each, its row of W.
        right: For each, its column of V, doubled for a pair.
    """

    values: Any
    left: Any
    right: Any

    @staticmethod
    def of(a: np.ndarray) -> "Diagonal":
        """Diagonalise a constant matrix; the real eigenvalues come first."""
        values, vectors = np.linalg.eig(a)
        inverse = np.linalg.inv(vectors)
        modes = [
            (value.real, inverse[k].real, vectors[:, k].real)
            if value.imag == 0
            else (value, inverse[k], 2 * vectors[:, k])
            for k, value in sorted(enumerate(values), key=lambda pair: abs(pair[1].imag))
            if value.imag >= 0
        ]
        return Diagonal(*zip(*modes, strict=True))

    def factor(self, f: Field, jacobian: Jacobian, h: Scalar) -> list[Any]:
        """Factor M / (value h) - J for each eigenvalue."""
        return [None if _is_zero(v) else f.factor(jacobian, 1 / (_cast(v, h) * h)) for v in self.values]

    def solve(self, f: Field, jacobian: Jacobian, factors: list[Any], h: Scalar, residual: Array) -> Array:
        """Transform, solve each mode, and transform back."""
        total = jnp.zeros_like(residual)
        for left, right, factored in zip(self.left, self.right, factors, strict=True):
            left = _cast(left, h)[:, None]
            right = _cast(right, h)[:, None]
            left = left if factored is None else left * factored.shift
            mode = jnp.sum(left.real * residual, axis=0)
            if jnp.iscomplexobj(left):
                mode = lax.complex(mode, jnp.sum(left.imag * residual, axis=0))
            if factored is not None:
                mode = f.solve(jacobian, factored, mode)
            total += (right * mode[None]).real
        return total


@dataclass(frozen=True, eq=False)
class Triangular:
    """A = Q T Q*, Schur's form, for a matrix that cannot be diagonalised."""

    t: np.ndarray
    q: np.ndarray

    def factor(self, f: Field, jacobian: Jacobian, h: Scalar) -> list[Any]:
        """Factor once for each distinct entry on the diagonal."""
        return Diagonal(values=self._distinct, left=None, right=None).factor(f, jacobian, h)

    def solve(self, f: Field, jacobian: Jacobian, factors: list[Any], h: Scalar, residual: Array) -> Array:
        """Substitute backwards through the stages."""
        t = _cast(self.t, h)
        q = _cast(self.q, h)
        modes = list(jnp.sum(q.conj()[:, :, None] * residual[:, None], axis=0))
        for k in reversed(range(len(modes))):
            if (factored := factors[self._distinct.index(self.t[k, k])]) is not None:
                modes[k] = f.solve(jacobian, factored, modes[k] / (t[k, k] * h))
            slope = h * f.derivative(jacobian.t, jacobian.y, modes[k])
            modes[:k] = [mode + t[i, k] * slope for i, mode in enumerate(modes[:k])]
        return jnp.sum(q[:, :, None] * jnp.stack(modes)[None], axis=1).real

    @property
    def _distinct(self) -> list[Any]:
        return list(dict.fromkeys(np.diag(self.t)))


def decouple(a: np.ndarray) -> LinearisedSystem:
    """Choose the cheapest sound way to solve with the stage matrix A."""
    if not np.triu(a, 1).any():  # Reversing the stages makes it upper triangular, exactly.
        return Triangular(a[::-1, ::-1], np.eye(len(a))[::-1])
    if np.linalg.cond(np.linalg.eig(a)[1]) < 1e5:
        return Diagonal.of(a)
    return Triangular(*schur(a, output="complex"))


def _is_zero(value: Any) -> bool:
    return not isinstance(value, Array) and abs(value) < 1e-12


def _cast(x: Any, like: Array) -> Array:
    return jnp.asarray(x, jnp.result_type(like.dtype, 1j) if jnp.iscomplexobj(x) else like.dtype)
