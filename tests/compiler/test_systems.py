"""Whole solves of systems that are too large to unroll, however f is spelled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxode
from tests.helpers import matrix, quick_only, scipy_solution

SPECIES, REACTIONS = 40, 90
RANDOM = np.random.default_rng(3)
FIRST, SECOND, PRODUCT = RANDOM.integers(0, SPECIES, (3, REACTIONS))
RATES, START = 10 ** RANDOM.uniform(-1, 3, REACTIONS), RANDOM.uniform(0.5, 1, SPECIES)
PICK = np.eye(SPECIES)


def by_hand(t, y, k):
    slopes = [0.1] * SPECIES
    for r, (a, b, c) in enumerate(zip(FIRST, SECOND, PRODUCT, strict=True)):
        flux = k[r] * y[a] * y[b]
        for species, sign in ((a, -1), (b, -1), (c, 1)):
            slopes[species] += sign * flux
    return jnp.stack(slopes)


def by_matrices(t, y, k):
    return 0.1 + (PICK[PRODUCT] - PICK[FIRST] - PICK[SECOND]).T @ (k * (PICK[FIRST] @ y) * (PICK[SECOND] @ y))


def by_indices(t, y, k):
    flux = k * y[FIRST] * y[SECOND]
    return jnp.full(SPECIES, 0.1).at[FIRST].add(-flux).at[SECOND].add(-flux).at[PRODUCT].add(flux)


@pytest.mark.parametrize("f", quick_only([by_matrices], [by_hand, by_matrices, by_indices]))
def test_a_stiff_network_agrees_with_scipy_in_each_spelling(f):
    rates = np.outer([1, 2, 0.5], RATES)
    sol = jax.vmap(lambda k: jaxode.solve(f, (0, 5), START, k, rtol=1e-8, backend="kernel"))(rates)
    np.testing.assert_allclose(sol.y[1], scipy_solution(by_indices, (0, 5), START, rates[1]).y[:, -1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "sensitivity"), [matrix(by_hand, "adjoint"), (by_indices, "auto"), matrix(by_matrices, "forward")]
)
def test_the_gradient_of_a_stiff_network(f, sensitivity):
    def loss(k):
        options = {"rtol": 1e-8, "backend": "kernel", "sensitivity": sensitivity}
        return jaxode.solve(f, (0, 5), START, k, **options).y.sum()

    direction = RATES * RANDOM.normal(size=REACTIONS)
    above, below = (scipy_solution(by_indices, (0, 5), START, RATES + h * direction).y[:, -1] for h in (1e-4, -1e-4))
    np.testing.assert_allclose(jax.grad(loss)(RATES) @ direction, (above - below).sum() / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("options", quick_only([{"method": "rodas5p"}], [{"method": "rodas5p"}, {"method": "bdf"}]))
def test_a_scattered_pattern_with_a_mass_matrix(options):
    size = 150
    links = np.random.default_rng(0).random((size, size)) < 0.015
    matrix, mass = links - np.diag(np.geomspace(9, 1e4, size)), np.eye(size) + 0.2 * np.eye(size, k=7)
    sol = jaxode.solve(
        lambda t, y, _: matrix @ y, (0, 0.1), np.ones(size), mass=mass, rtol=1e-8, backend="kernel", **options
    )
    np.testing.assert_allclose(sol.y, expm(0.1 * np.linalg.solve(mass, matrix)).sum(1), rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_fixed_steps_on_a_periodic_grid():
    def heat(t, u, _):
        return 100 * (sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1)) - 4 * u)

    wave = np.outer(*[np.sin(2 * np.pi * np.arange(24) / 24)] * 2)
    sol = jaxode.solve(heat, (0, 0.1), wave, method="rodas5p", dt=0.01, backend="kernel")
    np.testing.assert_allclose(sol.y, np.exp(-40 * (1 - np.cos(2 * np.pi / 24))) * wave, atol=1e-7)
