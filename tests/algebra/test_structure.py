"""Sparsity, the linear solvers, and large systems."""

import operator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxode
from jaxode.algebra.banded import Banded
from jaxode.algebra.lu import Dense, Unrolled
from jaxode.algebra.sparsity import Pattern, find_pattern
from jaxode.backends.dispatch import run_in_kernel
from jaxode.problems import PROBLEMS, models
from tests.helpers import scipy_solution


def as_matrix(pattern):
    matrix = np.zeros((pattern.size, pattern.size), bool)
    matrix[pattern.entries] = True
    return matrix


def test_the_pattern_of_pollution_is_exact():
    problem, y = PROBLEMS["pollution"], jnp.linspace(1, 2, 20)
    expected = (jax.jacfwd(problem.f, 1)(0, y, problem.args) != 0) | np.eye(20, dtype=bool)
    np.testing.assert_array_equal(as_matrix(find_pattern(lambda y, k: problem.f(0, y, k), y, problem.args)), expected)


def test_the_pattern_covers_every_branch_and_pass():
    def f(y, p):
        rolled = lax.while_loop(lambda v: v[0] < p, lambda v: jnp.roll(v, 1) * 2, y[:3])
        return jnp.append(rolled, jnp.array([lax.cond(y[0] > p, lambda: y[4], lambda: y[1]), 0]))

    expected = np.eye(5, dtype=bool)
    expected[:3, :3] = expected[3, [1, 4]] = True
    np.testing.assert_array_equal(as_matrix(find_pattern(f, jnp.ones(5), jnp.ones(()))), expected)


@pytest.mark.parametrize("shift", [9.0, 3 + 4j])
@pytest.mark.parametrize(("kind", "size"), [("unrolled", 7), ("elementwise", 5), ("library", 12), ("banded", 70)])
def test_solvers_against_numpy(kind, size, shift, backend):
    random = np.random.default_rng(0)
    shuffle = random.permutation(size)
    jacobian = np.triu(np.tril(random.normal(size=(size, size)), 1), -2)[shuffle][:, shuffle]
    if kind != "unrolled":
        jacobian[np.diag_indices(size)] *= random.random(size) < 0.7
        jacobian += np.diag(
            np.real(shift) * (np.diag(jacobian) == 0)
        )  # These pivots vanish, so rows must be exchanged.
    pattern = Pattern(size, tuple(frozenset(np.flatnonzero(row).tolist()) for row in jacobian))
    compressed = (np.arange(pattern.colours.max() + 1)[:, None] == pattern.colours) @ jacobian.T
    solver = {
        "unrolled": Unrolled(pattern),
        "banded": replace(Banded.narrowest(pattern), run=run_in_kernel if backend == "kernel" else operator.call),
    }.get(kind) or Dense(pattern, kind == "elementwise")
    b = jnp.asarray(random.normal(size=size), jnp.asarray(shift).dtype)
    x = jax.jit(lambda: solver.solve(solver.factor(jnp.asarray(compressed), jnp.asarray(shift), None), b))()
    np.testing.assert_allclose(x, np.linalg.solve(shift * np.eye(size) - jacobian, b), rtol=1e-8)


@pytest.mark.parametrize(
    "method", ["auto", pytest.param("bdf", marks=pytest.mark.slow), pytest.param("radau5", marks=pytest.mark.slow)]
)
def test_a_brusselator_of_1000_equations(method):
    y0 = models.brusselator_start(500)
    sol = jax.vmap(lambda b: jaxode.solve(models.brusselator, (0, 2), y0, b, method=method))(
        jnp.array([3.0, 2.9])
    ).check()

    def interleaved(t, y, b):
        return models.brusselator(t, y.reshape(-1, 2).T, b).T.ravel()

    expected = scipy_solution(interleaved, (0, 2), y0.T.ravel(), 3.0, rtol=1e-10, lband=2, uband=2).y[:, -1]
    np.testing.assert_allclose(sol.y[0].T.ravel(), expected, rtol=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_column_of_200_stages_and_its_gradient(backend):
    def purity(reflux):
        return jaxode.solve(
            models.distillation, (0, 20), np.full(200, 0.5), reflux, method="bdf", rtol=1e-8, backend=backend
        ).y[0]

    low, high = (
        scipy_solution(models.distillation, (0, 20), np.full(200, 0.5), 3 + step, lband=1, uband=1).y[0, -1]
        for step in (-1e-3, 1e-3)
    )
    np.testing.assert_allclose(jax.value_and_grad(purity)(3.0), [(low + high) / 2, (high - low) / 2e-3], rtol=1e-4)


def test_a_dense_jacobian_that_cannot_fit_is_refused_and_auto_does_without():
    def f(t, y, args):
        return jnp.mean(y) - 2 * y

    with pytest.raises(ValueError, match="dense Jacobian of 200,000 equations, 596 GiB"):
        jaxode.solve(f, (0, 1), np.ones(200_000), method="bdf")
    np.testing.assert_allclose(jaxode.solve(f, (0, 1), np.ones(200_000)).y, np.exp(-1), rtol=1e-5)
