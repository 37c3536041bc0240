"""Primitives that the kernel runs by rewriting them in simpler JAX. `cost.py` and `trace/` both go through the rewrite.

Eliminations are scans over the rows of an identity matrix, each of which is a mask that marks one pivot. If the scan is
unrolled, those constants fold and leave just the usual operations. If it is looped, the code does not grow with the
matrix.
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

_LARGEST_PRIME = 1024  # A transform of prime length is a matrix product, whose table grows as the length squared.


def _pick(mask: Array, x: Array, axis: int = 0) -> Array:
    """Return the one slice of x along an axis that a mask marks: `x[k]`, or `x[:, k]` for axis 1.

    It is a sum of selects, which vectorise across members where an index would not.
    """
    other_axes = [d for d in range(x.ndim) if d != axis]
    return jnp.sum(jnp.where(jnp.expand_dims(mask, other_axes), x, 0), axis=axis)


def _pivot_masks(size: int) -> tuple[Array, Array]:
    """Return two boolean matrices. Row k of the first marks position k; row k of the second, the positions beyond k."""
    at_pivot = np.eye(size, dtype=bool)
    beyond_pivot = np.triu(np.ones((size, size), bool), 1)
    return jnp.asarray(at_pivot), jnp.asarray(beyond_pivot)


def _magnitude(x: Array) -> Array:
    """Return |Re x| + |Im x|, by which pivots are compared."""
    return jnp.abs(x.real) + jnp.abs(x.imag) if jnp.iscomplexobj(x) else jnp.abs(x)


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Eliminate with partial pivoting, as LAPACK's getrf does.

    Returns:
        L and U in one matrix, without L's unit diagonal; the row that was exchanged with row k at each step k; and the
        final order of the rows.
    """
    rows, columns = matrix.shape
    row_numbers = np.arange(rows, dtype=np.int32)
    steps = min(rows, columns)

    def eliminate(state: tuple[Array, Array], masks: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        """Take step k. The masks mark row k, the rows below it, column k, and the columns to its right."""
        a, order = state
        row, below, column, right = masks

        # Find the largest entry of column k, from row k down.
        magnitudes = jnp.where(row | below, _magnitude(_pick(column, a, axis=1)), -1)
        pivot = lax.argmax(magnitudes, 0, np.int32)
        chosen = (row_numbers == pivot) & (row | below)

        # Exchange its row with row k.
        pivot_row = _pick(chosen, a)
        a = jnp.where(row[:, None], pivot_row[None], jnp.where(chosen[:, None], _pick(row, a)[None], a))
        order = jnp.where(row, _pick(chosen, order), jnp.where(chosen, _pick(row, order), order)).astype(np.int32)

        # Subtract multiples of it from the rows below, and keep the multipliers in column k.
        diagonal = _pick(column, pivot_row)
        multipliers = (_pick(column, a, axis=1) / jnp.where(diagonal == 0, 1, diagonal))[:, None]
        updated = jnp.where(right[None], a - multipliers * pivot_row[None], jnp.where(column[None], multipliers, a))
        a = jnp.where(below[:, None], updated, a)
        return (a, order), pivot

    masks = tuple(mask[:steps] for size in (rows, columns) for mask in _pivot_masks(size))
    (factors, order), pivots = lax.scan(eliminate, (matrix, jnp.asarray(row_numbers)), masks)
    return factors, pivots, order


def _cholesky(matrix: Array) -> Array:
    """Return the lower triangular L with L Lᴴ = `matrix`, of which only the lower triangle is read.

    As in XLA, the factor of a matrix that is not positive definite is NaN.
    """

    def eliminate(a: Array, masks: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return a - l lᴴ and l, where l = a[:, k] / sqrt(a[k, k]), from row k down, is column k of L."""
        here, below = masks
        column = _pick(here, a, axis=1)
        in_triangle = here | below
        scale = lax.rsqrt(_pick(here, column).real).astype(a.dtype)
        column = jnp.where(in_triangle, column * scale, 0)
        return a - column[:, None] * column.conj()[None], column

    _, columns = lax.scan(eliminate, matrix, _pivot_masks(len(matrix)))
    factor = columns.T
    has_failed = jnp.isnan(factor[-1, -1])
    return jnp.where(has_failed & np.tri(len(matrix), dtype=bool), jnp.nan, factor)


def _triangular_solve(
    a: Array, b: Array, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Array:
    """Solve a x = b, or x a = b unless `left_side`, for a triangular a that is first transposed or conjugated if asked.

    The second form is solved as aᵀ xᵀ = bᵀ.
    """
    a = a.conj() if conjugate_a else a
    if transpose_a == left_side:
        a = a.T
        lower = not lower
    at_pivot, beyond_pivot = _pivot_masks(len(a))

    def substitute(residual: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """Find row k of x, and subtract it, times column k of a, from the rows that are still unsolved."""
        column, here, unsolved = step
        x_k = _pick(here, residual)
        if not unit_diagonal:
            x_k = x_k / _pick(here, column)
        return jnp.where(unsolved[:, None], residual - column[:, None] * x_k[None], residual), x_k

    right_sides = b if left_side else b.T
    steps = (a.T, at_pivot, beyond_pivot if lower else beyond_pivot.T)
    _, x = lax.scan(substitute, right_sides, steps, reverse=not lower)
    return x if left_side else x.T


def _tridiagonal_solve(below: Array, diagonal: Array, above: Array, b: Array, perturb_singular: bool = False) -> Array:
    """Solve a tridiagonal system, exchanging neighbouring rows for the larger pivot, as LAPACK's gtsv does.

    The three diagonals have shape (n,), and b and the result (n, m). At step k, an equation is held as one vector: its
    coefficients of x[k], x[k + 1] and x[k + 2], and then its m right-hand sides.
    """
    if perturb_singular:
        raise Unsupported("it has no rule for `tridiagonal_solve` with perturb_singular")

    def eliminate(held: Array, incoming: Array) -> tuple[Array, Array]:
        """Keep one of two equations as row k of U. Eliminate x[k] from the other, and shift it for the next step."""
        swap = _magnitude(incoming[0]) > _magnitude(held[0])
        pivot_row = jnp.where(swap, incoming, held)
        other = jnp.where(swap, held, incoming)
        rest = other[1:] - other[0] / pivot_row[0] * pivot_row[1:]
        return jnp.concatenate([rest[:2], jnp.zeros_like(rest[:1]), rest[2:]]), pivot_row

    def substitute(known: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        """Find x[k] from row k of U, given x[k + 1] and x[k + 2]."""
        x_next, x_after_next = known
        x = (row[3:] - row[1] * x_next - row[2] * x_after_next) / row[0]
        return (x, x_next), x

    above = jnp.append(above[:-1], jnp.zeros_like(above[:1]))
    rows = jnp.column_stack([below, diagonal, above, b])
    first = jnp.concatenate([rows[0, 1:3], jnp.zeros_like(rows[0, :1]), rows[0, 3:]])  # It has nothing in `below`.
    last, pivot_rows = lax.scan(eliminate, first, rows[1:])
    zeros = jnp.zeros_like(b[0])
    upper = jnp.concatenate([pivot_rows, last[None]])
    _, x = lax.scan(substitute, (zeros, zeros), upper, reverse=True)
    return x


def _radix(length: int) -> int:
    """Return the factor to split off a transform's length: 4 if possible, or else its smallest prime."""
    if length % 4 == 0:
        return 4
    return next((p for p in range(2, length + 1) if length % p == 0), 1)


def _transform(x: Array, sign: int) -> Array:
    """Return X[k] = the sum over j of x[j] w**(j k) along the last axis, with w = exp(sign 2πi / length).

    This is Cooley and Tukey's splitting of the length into radix * rest. Each of the subsequences x[r::radix] is
    transformed; entry k of the r-th is multiplied by w**(r k); and transforms of length `radix` then run across them.
    """
    length = x.shape[-1]
    radix = _radix(length)

    def powers_of_w(rows: int, columns: int) -> np.ndarray:
        """Return the matrix of w**(j k). Whole quarter turns are made exact, so that their products fold away."""
        turns = np.outer(np.arange(rows), np.arange(columns)) % length / length
        roots = np.exp(sign * 2j * np.pi * turns)
        return np.where(4 * turns % 1 == 0, np.round(roots), roots).astype(x.dtype)

    if radix > _LARGEST_PRIME:
        raise Unsupported(f"the length of an FFT has a prime factor over {_LARGEST_PRIME:,}")
    if radix == length:
        return jnp.matmul(x, powers_of_w(length, length), precision="highest")
    rest = length // radix
    subsequences = jnp.swapaxes(x.reshape(*x.shape[:-1], rest, radix), -1, -2)  # Shape (..., radix, rest).
    twiddled = _transform(subsequences, sign) * powers_of_w(radix, rest)
    combined = _transform(jnp.swapaxes(twiddled, -1, -2), sign)
    return jnp.swapaxes(combined, -1, -2).reshape(x.shape)


def _fft(x: Array, fft_type: lax.FftType, fft_lengths: tuple[int, ...]) -> Array:
    """Apply `lax.fft`, as a complex transform along each of the last axes in turn.

    The spectrum of a real signal is given by its first half, since X[n - k] is the conjugate of X[k].
    """
    is_inverse = fft_type in (lax.FftType.IFFT, lax.FftType.IRFFT)
    n = fft_lengths[-1]
    x = x.astype(np.result_type(x.dtype, np.complex64))
    for axis in range(-len(fft_lengths), 0):
        if axis == -1 and fft_type == lax.FftType.IRFFT:
            second_half = x[..., 1 : (n + 1) // 2][..., ::-1].conj()
            x = jnp.concatenate([x, second_half], axis=-1)
        transformed = _transform(jnp.moveaxis(x, axis, -1), sign=1 if is_inverse else -1)
        x = jnp.moveaxis(transformed, -1, axis)
    if fft_type == lax.FftType.RFFT:
        return x[..., : n // 2 + 1]
    if fft_type == lax.FftType.IRFFT:
        x = x.real
    return x * (1 / int(np.prod(fft_lengths))) if is_inverse else x


def _cumulative(combine: Callable[[Array, Array], Array], x: Array, axis: int, reverse: bool) -> Array:
    """Return the running totals along an axis, by a scan; from the end of the axis if `reverse` is set."""

    def accumulate(total: Array, row: Array) -> tuple[Array, Array]:
        total = combine(total, row)
        return total, total

    rows = jnp.moveaxis(x, axis, 0)
    rows = rows[::-1] if reverse else rows
    first_total = rows[:1]
    _, later_totals = lax.scan(accumulate, rows[0], rows[1:])
    totals = jnp.concatenate([first_total, later_totals])
    return jnp.moveaxis(totals[::-1] if reverse else totals, 0, axis)


def _arg_extreme(extreme: Callable[..., Array], x: Array, axes: tuple[int], index_dtype: np.dtype) -> Array:
    """Return `argmax` or `argmin` by two reductions: the least position that holds the `extreme` value, or a NaN."""
    (axis,) = axes
    is_best = (x == extreme(x, axes, keepdims=True)) | (x != x)
    positions = lax.broadcasted_iota(index_dtype, x.shape, axis)
    beyond_the_end = index_dtype.type(x.shape[axis])
    return jnp.min(jnp.where(is_best, positions, beyond_the_end), axes)


def _batched(function: Callable[..., object], rank: int) -> Callable[..., object]:
    """Extend a function whose first operand has `rank` axes to operands that have further axes in front."""

    def mapped(*operands: Array, **params: Hashable) -> object:
        bound = partial(function, **params)
        for _ in range(operands[0].ndim - rank):
            bound = jax.vmap(bound)  # type: ignore[assignment]
        return bound(*operands)

    return mapped


# By the name of the primitive. Each function takes the operands, and the primitive's parameters by keyword.
_ALWAYS: dict[str, Callable[..., object]] = {
    "lu": _batched(_lu, rank=2),
    "cholesky": _batched(_cholesky, rank=2),
    "triangular_solve": _batched(_triangular_solve, rank=2),
    "tridiagonal_solve": _batched(_tridiagonal_solve, rank=1),
    "fft": _fft,
}
# On short arrays, `trace/arrays.py` unrolls these instead.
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
    """Trace the rewrite of a primitive, under JAX's default rules of promotion whatever the user has set."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(partial((_ALWAYS | _IF_LONG)[name], **dict(params)))(*shapes)


@lru_cache(maxsize=256)
def _linear_solve(solve: AnyJaxpr, positions: tuple[int, ...], shapes: tuple[jax.ShapeDtypeStruct, ...]) -> AnyJaxpr:
    """Of the four functions in a `custom_linear_solve`, only the solve runs, on the operands at some positions."""
    return jax.make_jaxpr(lambda *operands: evaluate_jaxpr(solve, *(operands[k] for k in positions)))(*shapes)


def expansion(equation: JaxprEqn, is_long: bool = False) -> AnyJaxpr | None:
    """Return the jaxpr to run in place of an equation, if there is one. `is_long` says that some operand is long."""
    name = equation.primitive.name
    params = equation.params
    if name not in _ALWAYS and name != "custom_linear_solve" and not (is_long and name in _IF_LONG):
        return None
    shapes = tuple(shape_of(atom.aval) for atom in equation.invars)
    if name == "custom_linear_solve":
        solve, positions = linear_solve_of(equation)
        return _linear_solve(solve, tuple(positions), shapes)
    return _expand(name, tuple(params.items()), shapes)
