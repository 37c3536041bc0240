"""The right-hand sides of the larger test problems."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def lorenz(t: Array, y: Array, rho: Array) -> Array:
    """Lorenz's (1963) convection model, with sigma = 10 and beta = 8/3."""
    return jnp.array([10 * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def robertson(t: Array, y: Array, k: Array) -> Array:
    """Robertson's (1966) three reactions; k is 1e4 in the original."""
    a = 0.04 * y[0]
    b = 3e7 * y[1] ** 2
    c = k * y[1] * y[2]
    return jnp.array([c - a, a - b - c, b])


def hires(t: Array, y: Array, k: Array) -> Array:
    """Schaefer's (1975) model of a plant's response to light; k is 280 in the original."""
    binding = k * y[5] * y[7]
    return jnp.array([
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * (y[5] + y[6]),
        -binding + 0.69 * (y[3] + y[6]) + 1.71 * y[4] - 0.43 * y[5],
        binding - 1.81 * y[6],
        1.81 * y[6] - binding,
    ])  # fmt: skip


def oregonator(t: Array, y: Array, args: None) -> Array:
    """Field and Noyes's (1974) model of the Belousov-Zhabotinsky reaction."""
    return jnp.array([
        77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / 77.27,
        0.161 * (y[0] - y[2]),
    ])  # fmt: skip


def kidney(t: Array, y: Array, args: None) -> Array:
    """Scott and Watts's model of a kidney, which is stiff for some initial values only."""
    v = 100 * (y[2] - y[0])
    return jnp.array([v * y[0] / y[1], -v, (0.9 - 1000 * (y[2] - y[4]) - v * y[2]) / y[3], v, 100 * (y[2] - y[4])])


# Reactants, products and rate constant, with the species numbered from 1.
REACTIONS = (
    ((1,), (2, 3), 0.35), ((2, 4), (1,), 26.6), ((5, 2), (1, 6), 12300), ((7,), (5, 5, 8), 0.00086),
    ((7,), (8,), 0.00082), ((7, 6), (5, 8), 15000), ((9,), (10, 5, 8), 0.00013), ((9, 6), (11,), 24000),
    ((11, 2), (1, 10, 12), 16500), ((11, 1), (13,), 9000), ((13,), (11, 1), 0.022), ((10, 2), (14, 1), 12000),
    ((14,), (7, 5), 1.88), ((1, 6), (15,), 16300), ((3,), (4,), 4.8e6), ((4,), (16,), 0.00035),
    ((4,), (3,), 0.0175), ((16,), (6, 6), 1e8), ((16,), (3,), 4.44e11), ((17, 6), (18, 5), 1240),
    ((19,), (2,), 2.1), ((19,), (1, 3), 5.78), ((1, 4), (19,), 0.0474), ((19, 1), (20,), 1780),
    ((20,), (19, 1), 3.12),
)  # fmt: skip
POLLUTION_RATES = tuple(float(rate) for _, _, rate in REACTIONS)
POLLUTION_START = np.zeros(20)
POLLUTION_START[[1, 3, 6, 7, 8, 16]] = 0.2, 0.04, 0.1, 0.3, 0.01, 0.007


def pollution(t: Array, y: Array, k: Array | Sequence[Array | float]) -> Array:
    """Verwer's (1994) air pollution model: 20 species under mass action, with the 25 rate constants k."""
    species: list[Any] = [y[i] for i in range(20)]
    change: list[Any] = [0.0] * 20
    for index, (reactants, products, _) in enumerate(REACTIONS):
        rate = k[index]
        for i in reactants:
            rate = rate * species[i - 1]
        for i in reactants:
            change[i - 1] = change[i - 1] - rate
        for i in products:
            change[i - 1] = change[i - 1] + rate
    return jnp.array(change)


def pollution_by_k1(t: Array, y: Array, k1: Array) -> Array:
    """The pollution model with only its first rate constant free."""
    return pollution(t, y, (k1, *POLLUTION_RATES[1:]))


def reactor(t: Array, y: Array, heat: Array) -> Array:
    """A cooled batch reactor, A -> B <-> C, with Arrhenius rates; the last component is the temperature."""
    warmth = 1 - 1 / y[3]
    first = 0.1 * jnp.exp(12 * warmth) * y[0]
    forth = 1e5 * jnp.exp(6 * warmth) * y[1]
    back = 2e4 * jnp.exp(9 * warmth) * y[2]
    return jnp.array([-first, first - forth + back, forth - back, heat * first - 0.5 * (y[3] - 1)])


def repressilator(t: Array, y: Array, hill: Array) -> Array:
    """Elowitz and Leibler's (2000) ring of three genes: messages, then proteins."""
    messages = y[:3]
    proteins = y[3:]
    return jnp.concatenate([20 / (1 + jnp.roll(proteins, 1) ** hill) + 0.02 - messages, 2 * (messages - proteins)])


def brusselator(t: Array, y: Array, b: Array) -> Array:
    """The Brusselator with diffusion on a line (Hairer and Wanner); y has a row for each species, and b is 3."""
    (u, v) = y
    diffusion = 0.02 * (y.shape[1] + 1) ** 2
    u_laplacian, v_laplacian = (jnp.diff(jnp.pad(x, 1, constant_values=edge), 2) for x, edge in ((u, 1), (v, 3)))
    return jnp.stack(
        [1 + u * u * v - (b + 1) * u + diffusion * u_laplacian, b * u - u * u * v + diffusion * v_laplacian]
    )


def brusselator_start(points: int) -> np.ndarray:
    """Return the usual initial state on so many points."""
    return np.stack([1 + np.sin(2 * np.pi * np.arange(1, points + 1) / (points + 1)), np.full(points, 3.0)])


def distillation(t: Array, x: Array, reflux: Array) -> Array:
    """A binary column of constant volatility 1.6, from the condenser down to the reboiler, fed in the middle."""
    stages = len(x)
    feed = 0.4
    distillate = 0.2
    rising = (reflux + 1) * distillate * 1.6 * x[1:] / (1 + 0.6 * x[1:])
    falling = (reflux * distillate + feed * (np.arange(stages - 1) >= stages // 2)) * x[:-1]
    upward = jnp.concatenate([distillate * x[:1], rising - falling, (distillate - feed) * x[-1:]])
    holdups = np.array([0.5, *[0.025] * (stages - 2), 1.0])
    return (jnp.diff(upward) + 0.5 * feed * (np.arange(stages) == stages // 2)) / holdups
