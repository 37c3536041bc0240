"""Sparsity, the linear solvers, and large systems."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxode
from jaxode.algebra.banded import Banded
from jaxode.algebra.lu import DenseSolver, Sparse, Unrolled, solve_transposed
from jaxode.algebra.sparsity import find_pattern
from jaxode.problems import PROBLEMS, models
from jaxode.sparse.elimination import plan_elimination
from jaxode.sparse.pattern import Pattern
from tests.helpers import on_kernel, scipy_solution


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


def awkward_matrix(size, shift, pivots_vanish):
    random = np.random.default_rng(0)
    shuffle = random.permutation(size)
    jacobian = np.triu(np.tril(random.normal(size=(size, size)), 1), -2)[shuffle][:, shuffle]
    if pivots_vanish:  # So rows must be exchanged.
        jacobian[np.diag_indices(size)] *= random.random(size) < 0.7
        jacobian += np.diag(np.real(shift) * (np.diag(jacobian) == 0))
    return jacobian


@pytest.mark.parametrize("shift", [9.0, 3 + 4j])
@pytest.mark.parametrize(("kind", "size"), [("unrolled", 7), ("elementwise", 5), ("library", 12), ("banded", 70)])
def test_xla_solvers_against_numpy(kind, size, shift):
    jacobian = awkward_matrix(size, shift, kind != "unrolled")
    pattern = Pattern.of(jacobian)
    compressed = (np.arange(pattern.colours.max() + 1)[:, None] == pattern.colours) @ jacobian.T
    solver = {"unrolled": Unrolled(pattern), "banded": Banded.narrowest(pattern)}.get(kind) or DenseSolver(
        pattern, kind == "elementwise"
    )
    b = jnp.asarray(np.random.default_rng(1).normal(size=size), jnp.asarray(shift).dtype)
    x = jax.jit(lambda: solver.solve(solver.factor(jnp.asarray(compressed), jnp.asarray(shift), None), b))()
    np.testing.assert_allclose(x, np.linalg.solve(shift * np.eye(size) - jacobian, b), rtol=1e-8)


@pytest.mark.parametrize("exchanges", [False, True])
def test_the_kernel_factors_any_pattern(exchanges):
    random, shifts = np.random.default_rng(0), {"small": 9.0, "complex": 3 + 4j, "dense": 30.0, "grid": 20 + 1j}
    ring = np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)
    matrices = {
        name: awkward_matrix(size, shifts.get(name, 9.0), exchanges)
        for name, size in (("small", 7), ("complex", 70), ("random", 200))
    }
    matrices["random"] += random.normal(size=(200, 200)) * (random.random((200, 200)) < 0.01) * ~np.eye(200, dtype=bool)
    matrices["dense"] = random.normal(size=(27, 27))
    matrices["grid"] = (np.kron(ring, np.eye(12)) + np.kron(np.eye(12), ring)) * random.normal(size=(144, 144))

    def solve_all(b):
        solutions = {}
        for name, jacobian in matrices.items():
            pattern, shift = Pattern.of(jacobian).including(np.eye(len(jacobian))), jnp.asarray(shifts.get(name, 9.0))
            solver = Sparse(pattern, plan_elimination(pattern, exchanges, 10**6))
            if name in ("dense", "grid") and not exchanges:  # Some of their rows are eliminated in groups.
                assert len(solver.plan.groups) < pattern.size
            factors = solver.factor(b[0] * jacobian[pattern.entries], shift, None)
            own = b[: len(jacobian)]
            solutions[name] = solver.solve(factors, own), solve_transposed(solver, factors, own)
        return solutions

    batch = np.column_stack([[1, 0.9, -0.3], random.normal(size=(3, 199))])
    for name, results in on_kernel(solve_all, batch, looped=True).items():
        size = len(matrices[name])
        shifted = shifts.get(name, 9.0) * np.eye(size)
        for result, matrix in zip(results, (matrices[name], matrices[name].T), strict=True):
            expected = [np.linalg.solve(shifted - b[0] * matrix, b[:size]) for b in batch]
            np.testing.assert_allclose(result, expected, rtol=1e-7, atol=1e-10, err_msg=name)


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


@pytest.mark.slow
def test_a_users_method_can_read_the_trace_of_the_jacobian(backend):
    @dataclass(frozen=True)
    class AddsTheTrace(jaxode.methods.Method):
        order = 1
        stiff = True

        def step(self, f, t, y, h, memory):
            change = jnp.full_like(y, f.trace(f.jacobian(t, y)))
            return jaxode.methods.Step(y + change, None, lambda: jnp.stack([y, change]), jaxode.methods.Work())

    matrix = np.array([[1.0, 2.0], [3.0, 4.0]])
    sol = jaxode.solve(lambda t, y, a: a @ y, (0, 1), np.zeros(2), matrix, dt=1, method=AddsTheTrace(), backend=backend)
    np.testing.assert_array_equal(sol.y, [5, 5])
