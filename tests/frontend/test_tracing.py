"""Equal computations share their code, and none goes stale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.frontend.tracing import trace


def test_a_matrix_that_is_edited_after_a_solve_does_not_reach_a_later_one():
    def final(k, matrix):
        return jaxode.solve(lambda t, y, k: k * matrix @ y, (0, 1), [1, 0], k, method="bs3").y[0]

    matrix = np.array([[-1.0, 0], [1, 0]])
    final(1.0, matrix)
    copy = matrix.copy()
    matrix *= 3
    assert jax.grad(final)(1.0, copy) == pytest.approx(-1 / np.e, rel=1e-4)


def test_a_sparse_matrix_beside_a_traced_value():
    matrix = np.array([[-1.0, 0], [1, 0]])
    assert jax.jit(lambda k: trace(lambda y: k * matrix @ (matrix @ y), np.ones(2))[1])(2.0) == [2]


def with_rule(matrix):
    product = jax.custom_jvp(lambda y: y)
    product.defjvp(lambda primals, tangents: (primals[0], matrix @ tangents[0]))
    return product


@pytest.mark.parametrize(
    "spelling",
    [
        lambda indices: lambda y: y[indices[0]],
        lambda matrix: jax.jit(lambda y: matrix @ y),
        lambda matrix: lambda y: jax.lax.cond(y[0] > 0, jax.jit(lambda y: matrix @ y), lambda y: y, y),
        lambda matrix: lambda y: y * matrix[0, 0, ...],
        with_rule,
    ],
)
def test_a_trace_is_never_taken_for_one_that_its_arrays_no_longer_give(spelling):
    array, y = np.array([[0, 1], [0, 0]]), jnp.array([1.0, 2])
    first, closure = trace(spelling(array), y)
    copy = array.copy()
    array[0] = 1, 0
    second = trace(spelling(copy), y)[0]
    chosen = first if first == second else second
    np.testing.assert_array_equal(jax.jacfwd(lambda y: chosen(closure, y)[0])(y), jax.jacfwd(spelling(copy))(y))


@pytest.mark.parametrize(("size", "friction", "traces"), [(2, 0.1, 1), (2, 0, 2), (30, 0.1, 2)])
def test_a_loop_over_the_values_in_a_sparse_matrix_does_not_compile_for_each(size, friction, traces):
    found = set()
    for k in range(1, 6):
        matrix, y = np.eye(size, k=1) - k * np.eye(size, k=-1), np.ones(size)
        matrix[-1, -1] = -friction
        traced, closure = trace(lambda y, matrix=matrix: matrix @ y, y)
        found.add(traced)
        np.testing.assert_allclose(traced(closure, y)[0], matrix @ y)
    assert len(found) == traces
