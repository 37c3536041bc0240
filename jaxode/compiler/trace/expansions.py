"""Primitives that the kernel runs by rewriting them in simpler ones.

Eliminations are scans over the rows of an identity matrix, which mark the pivot. Written out, those constants fold
and leave just the usual operations. Rolled, the code does not grow with the matrix.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxode.compiler.graph.builder import Unsupported
from jaxode.jaxprs.private import AnyJaxpr, evaluate_jaxpr, linear_solve_of, shape_of

_LARGEST_PRIME = 1024  # A transform of prime length is a matrix product.


def _pick(marked: Array, x: Array, axis: int = 0) -> Array:
    """Return the one row or column that is marked. Selects vectorise across members, where an index would not."""
    return jnp.sum(jnp.where(jnp.expand_dims(marked, [d for d in range(x.ndim) if d != axis]), x, 0), axis=axis)


def _markers(size: int) -> tuple[Array, Array]:
    """For each pivot, mark its position and those beyond it."""
    return jnp.asarray(np.eye(size, dtype=bool)), jnp.asarray(np.triu(np.ones((size, size), bool), 1))


def _magnitude(x: Array) -> Array:
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Eliminate with partial pivoting, as LAPACK's getrf does."""
    rows, columns = matrix.shape
    numbers = np.arange(rows, dtype=np.int32)
    count = min(rows, columns)

    def eliminate(state: tuple[Array, Array], markers: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (a, order) = state
        (row, below, column, right) = markers
        sizes = jnp.where(row | below, _magnitude(_pick(column, a, 1)), -1)
        pivot = lax.argmax(sizes, 0, np.int32)
        chosen = (numbers == pivot) & (row | below)
        top = _pick(chosen, a)
        a = jnp.where(row[:, None], top[None], jnp.where(chosen[:, None], _pick(row, a)[None], a))
        order = jnp.where(row, _pick(chosen, order), jnp.where(chosen, _pick(row, order), order)).astype(np.int32)
        diagonal = _pick(column, top)
        multipliers = (_pick(column, a, 1) / jnp.where(diagonal == 0, 1, diagonal))[:, None]
        updated = jnp.where(right[None], a - multipliers * top[None], jnp.where(column[None], multipliers, a))
        return (jnp.where(below[:, None], updated, a), order), pivot

    markers = tuple(marker[:count] for size in (rows, columns) for marker in _markers(size))
    (factors, order), pivots = lax.scan(eliminate, (matrix, jnp.asarray(numbers)), markers)
    return factors, pivots, order


def _cholesky(matrix: Array) -> Array:
    """Read the lower triangle. As in XLA, the factor of a matrix that is not positive definite is NaN."""

    def eliminate(a: Array, markers: tuple[Array, Array]) -> tuple[Array, Array]:
        here, below = markers
        column = _pick(here, a, 1)
        column = jnp.where(here | below, column * lax.rsqrt(_pick(here, column).real).astype(a.dtype), 0)
        return a - column[:, None] * column.conj()[None], column

    factor = lax.scan(eliminate, matrix, _markers(len(matrix)))[1].T
    return jnp.where(jnp.isnan(factor[-1, -1]) & np.tri(len(matrix), dtype=bool), jnp.nan, factor)


def _triangular_solve(
    a: Array, b: Array, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Array:
    a = a.conj() if conjugate_a else a
    if transpose_a == left_side:
        a = a.T
        lower = not lower
    here, beyond = _markers(len(a))

    def substitute(x: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        column, here, waiting = given
        known = _pick(here, x) if unit_diagonal else _pick(here, x) / _pick(here, column)
        return jnp.where(waiting[:, None], x - column[:, None] * known[None], x), known

    x = lax.scan(substitute, b if left_side else b.T, (a.T, here, beyond if lower else beyond.T), reverse=not lower)[1]
    return x if left_side else x.T


def _tridiagonal_solve(below: Array, diagonal: Array, above: Array, b: Array, perturb_singular: bool = False) -> Array:
    """Exchange neighbouring rows where that gives the larger pivot, as LAPACK's gtsv does."""
    if perturb_singular:
        raise Unsupported("it has no rule for `tridiagonal_solve` with perturb_singular")

    def down(held: Array, row: Array) -> tuple[Array, Array]:
        swap = _magnitude(row[0]) > _magnitude(held[0])
        top = jnp.where(swap, row, held)
        other = jnp.where(swap, held, row)
        rest = other[1:] - other[0] / top[0] * top[1:]
        return jnp.concatenate([rest[:2], jnp.zeros_like(rest[:1]), rest[2:]]), top

    def up(known: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        x = (row[3:] - row[1] * known[0] - row[2] * known[1]) / row[0]
        return (x, known[0]), x

    rows = jnp.column_stack([below, diagonal, jnp.append(above[:-1], jnp.zeros_like(above[:1])), b])
    last, tops = lax.scan(down, jnp.concatenate([rows[0, 1:3], jnp.zeros_like(rows[0, :1]), rows[0, 3:]]), rows[1:])
    return lax.scan(up, (jnp.zeros_like(b[0]),) * 2, jnp.concatenate([tops, last[None]]), reverse=True)[1]


def _transform(x: Array, sign: int) -> Array:
    """Take the discrete Fourier transform along the last axis, by Cooley and Tukey's splitting."""
    length = x.shape[-1]
    primes = [p for p in range(2, length + 1) if length % p == 0][:1] or [1]
    radix = 4 if length % 4 == 0 else primes[0]

    def roots(rows: int, columns: int, order: int) -> np.ndarray:
        turns = np.outer(np.arange(rows), np.arange(columns)) % order / order
        exact = np.exp(sign * 2j * np.pi * turns)
        return np.where(4 * turns % 1 == 0, np.round(exact), exact).astype(x.dtype)

    if radix > _LARGEST_PRIME:
        raise Unsupported(f"the length of an FFT has a prime factor over {_LARGEST_PRIME:,}")
    if radix == length:
        return jnp.matmul(x, roots(length, length, length), precision="highest")
    rest = length // radix
    parts = _transform(jnp.swapaxes(x.reshape(*x.shape[:-1], rest, radix), -1, -2), sign) * roots(radix, rest, length)
    return jnp.swapaxes(_transform(jnp.swapaxes(parts, -1, -2), sign), -1, -2).reshape(x.shape)


def _fft(x: Array, fft_type: lax.FftType, fft_lengths: tuple[int, ...]) -> Array:
    is_inverse = fft_type in (lax.FftType.IFFT, lax.FftType.IRFFT)
    last = fft_lengths[-1]
    x = x.astype(np.result_type(x.dtype, np.complex64))
    for axis in range(-len(fft_lengths), 0):
        if axis == -1 and fft_type == lax.FftType.IRFFT:
            x = jnp.concatenate([x, x[..., 1 : (last + 1) // 2][..., ::-1].conj()], axis=-1)
        x = jnp.moveaxis(_transform(jnp.moveaxis(x, axis, -1), 1 if is_inverse else -1), -1, axis)
    if fft_type == lax.FftType.RFFT:
        return x[..., : last // 2 + 1]
    x = x.real if fft_type == lax.FftType.IRFFT else x
    return x * (1 / int(np.prod(fft_lengths))) if is_inverse else x


def _cumulative(combine: Callable[[Array, Array], Array], x: Array, axis: int, reverse: bool) -> Array:
    def accumulate(total: Array, row: Array) -> tuple[Array, Array]:
        total = combine(total, row)
        return total, total

    rows = jnp.moveaxis(x, axis, 0)
    rows = rows[::-1] if reverse else rows
    totals = jnp.concatenate([rows[:1], lax.scan(accumulate, rows[0], rows[1:])[1]])
    return jnp.moveaxis(totals[::-1] if reverse else totals, 0, axis)


def _arg_extreme(extreme: Callable[..., Array], x: Array, axes: tuple[int], index_dtype: np.dtype) -> Array:
    is_best = (x == extreme(x, axes, keepdims=True)) | (x != x)
    positions = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    return jnp.min(jnp.where(is_best, positions, index_dtype.type(x.shape[axes[0]])), axes)


def _batched(function: Callable[..., object], rank: int) -> Callable[..., object]:
    """Map a function over all but the last axes of its first operand."""

    def mapped(*operands: Array, **params: Hashable) -> object:
        bound = partial(function, **params)
        for _ in range(operands[0].ndim - rank):
            bound = jax.vmap(bound)  # type: ignore[assignment]
        return bound(*operands)

    return mapped


_ALWAYS: dict[str, Callable[..., object]] = {
    "lu": _batched(_lu, 2),
    "cholesky": _batched(_cholesky, 2),
    "triangular_solve": _batched(_triangular_solve, 2),
    "tridiagonal_solve": _batched(_tridiagonal_solve, 1),
    "fft": _fft,
}
_IF_LONG: dict[str, Callable[..., object]] = {
    "cumsum": partial(_cumulative, jnp.add),
    "cumprod": partial(_cumulative, jnp.multiply),
    "cummax": partial(_cumulative, jnp.maximum),
    "cummin": partial(_cumulative, jnp.minimum),
    "argmax": partial(_arg_extreme, jnp.max),
    "argmin": partial(_arg_extreme, jnp.min),
}


@lru_cache(maxsize=256)
def _expand(name: str, params: tuple[tuple[str, Hashable], ...], shapes: tuple[jax.ShapeDtypeStruct, ...]) -> AnyJaxpr:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(partial((_ALWAYS | _IF_LONG)[name], **dict(params)))(*shapes)


@lru_cache(maxsize=256)
def _linear_solve(solve: AnyJaxpr, positions: tuple[int, ...], shapes: tuple[jax.ShapeDtypeStruct, ...]) -> AnyJaxpr:
    """Of the four functions in a `custom_linear_solve`, only the solve runs, on the operands at some positions."""
    return jax.make_jaxpr(lambda *operands: evaluate_jaxpr(solve, *(operands[k] for k in positions)))(*shapes)


def expansion(equation: JaxprEqn, is_long: bool = False) -> AnyJaxpr | None:
    """Return the jaxpr to run in place of an equation, if there is one. Some apply only to long arrays."""
    name = equation.primitive.name
    params = equation.params
    if name not in _ALWAYS and name != "custom_linear_solve" and not (is_long and name in _IF_LONG):
        return None
    shapes = tuple(shape_of(atom.aval) for atom in equation.invars)
    if name == "custom_linear_solve":
        solve, positions = linear_solve_of(equation)
        return _linear_solve(solve, tuple(positions), shapes)
    return _expand(name, tuple(params.items()), shapes)
