"""The right-hand sides of the larger test problems. Each is an `f(t, y, args)` for `solve`, and none depends on t."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array


def lorenz(t: Array, y: Array, rho: Array) -> Array:
    """Lorenz's (1963) convection model, with sigma = 10 and beta = 8/3.

    Args:
        t: The time.
        y: The state (x, y, z).
        rho: The scaled Rayleigh number.

    Returns:
        y', of shape (3,).

    Examples:
        >>> lorenz(0.0, jnp.array([1.0, 0.0, 0.0]), 28.0).tolist()
        [-10.0, 28.0, 0.0]
    """
    return jnp.array([10 * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])


def robertson(t: Array, y: Array, k: Array) -> Array:
    """Robertson's (1966) three reactions.

    Args:
        t: The time.
        y: The three concentrations.
        k: The rate constant of the reaction between the last two species, which is 1e4 in the original.

    Returns:
        y', of shape (3,).

    Examples:
        >>> print(robertson(0.0, jnp.array([1.0, 0.0, 0.0]), 1e4))
        [-0.04  0.04  0.  ]
    """
    a = 0.04 * y[0]
    b = 3e7 * y[1] ** 2
    c = k * y[1] * y[2]
    return jnp.array([c - a, a - b - c, b])


def hires(t: Array, y: Array, k: Array) -> Array:
    """Schaefer's (1975) model of a plant's response to light.

    Args:
        t: The time.
        y: The eight concentrations.
        k: The rate constant of the one reaction between two species, which is 280 in the original.

    Returns:
        y', of shape (8,).

    Examples:
        >>> print(f"{hires(0.0, jnp.zeros(8), 280.0)[0]:.4f}")
        0.0007
    """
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
    """Field and Noyes's (1974) model of the Belousov-Zhabotinsky reaction.

    Args:
        t: The time.
        y: The three scaled concentrations.
        args: Not used.

    Returns:
        y', of shape (3,).

    Examples:
        >>> print(f"{oregonator(0.0, jnp.array([1.0, 2.0, 3.0]), None)[2]:.3f}")
        -0.322
    """
    return jnp.array([
        77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / 77.27,
        0.161 * (y[0] - y[2]),
    ])  # fmt: skip


def kidney(t: Array, y: Array, args: None) -> Array:
    """Scott and Watts's model of a kidney, which is stiff for some initial values only.

    Args:
        t: The time.
        y: The five states. In `PROBLEMS` they start at (1, 1, 1, -10) and a last value that varies.
        args: Not used.

    Returns:
        y', of shape (5,).

    Examples:
        >>> print(f"{kidney(0.0, jnp.array([1.0, 1.0, 1.0, -10.0, 0.9]), None)[4]:.1f}")
        10.0
    """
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
    """Verwer's (1994) air pollution model: the `REACTIONS`, under mass action.

    Args:
        t: The time.
        y: The 20 concentrations.
        k: The 25 rate constants, which are `POLLUTION_RATES` in the original.

    Returns:
        y', of shape (20,).

    Examples:
        >>> pollution(0.0, POLLUTION_START, POLLUTION_RATES).shape
        (20,)
    """
    species = [y[i] for i in range(20)]
    change: list[Array | float] = [0.0] * 20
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
    """The pollution model with only its first rate constant free.

    Args:
        t: The time.
        y: The 20 concentrations.
        k1: The first rate constant, which is 0.35 in the original.

    Returns:
        y', of shape (20,).

    Examples:
        >>> pollution_by_k1(0.0, POLLUTION_START, 0.35).shape
        (20,)
    """
    return pollution(t, y, (k1, *POLLUTION_RATES[1:]))


def reactor(t: Array, y: Array, heat: Array) -> Array:
    """A cooled batch reactor, A -> B <-> C, with Arrhenius rates.

    Args:
        t: The time.
        y: The concentrations of A, B and C, and the temperature over that of the coolant.
        heat: The rise in temperature for each unit of A that reacts.

    Returns:
        y', of shape (4,).

    Examples:
        >>> print(reactor(0.0, jnp.array([1.0, 0.0, 0.0, 1.0]), 0.5))
        [-0.1   0.1   0.    0.05]
    """
    warmth = 1 - 1 / y[3]
    first = 0.1 * jnp.exp(12 * warmth) * y[0]
    forth = 1e5 * jnp.exp(6 * warmth) * y[1]
    back = 2e4 * jnp.exp(9 * warmth) * y[2]
    return jnp.array([-first, first - forth + back, forth - back, heat * first - 0.5 * (y[3] - 1)])


def repressilator(t: Array, y: Array, hill: Array) -> Array:
    """Elowitz and Leibler's (2000) ring of three genes, each repressed by the protein of the one before.

    Args:
        t: The time.
        y: The three messenger RNAs, and then the three proteins.
        hill: The Hill coefficient of the repression.

    Returns:
        y', of shape (6,).

    Examples:
        >>> print(f"{repressilator(0.0, jnp.ones(6), 2.0)[0]:.2f}")
        9.02
    """
    messages = y[:3]
    proteins = y[3:]
    return jnp.concatenate([20 / (1 + jnp.roll(proteins, 1) ** hill) + 0.02 - messages, 2 * (messages - proteins)])


def brusselator(t: Array, y: Array, b: Array) -> Array:
    """The Brusselator with diffusion on a line (Hairer and Wanner), with u = 1 and v = 3 held at both ends.

    Args:
        t: The time.
        y: The concentrations u and v at the interior points of [0, 1], of shape (2, points).
        b: The parameter B, which is 3 in the original.

    Returns:
        y', shaped like y.

    Examples:
        >>> brusselator(0.0, brusselator_start(10), 3.0).shape
        (2, 10)
    """
    u, v = y
    diffusion = 0.02 * (y.shape[1] + 1) ** 2  # The coefficient, over the square of the grid's spacing.
    u_laplacian = jnp.diff(jnp.pad(u, 1, constant_values=1), 2)
    v_laplacian = jnp.diff(jnp.pad(v, 1, constant_values=3), 2)
    du = 1 + u * u * v - (b + 1) * u + diffusion * u_laplacian
    dv = b * u - u * u * v + diffusion * v_laplacian
    return jnp.stack([du, dv])


def brusselator_start(points: int) -> np.ndarray:
    """Return the usual initial state of `brusselator`: u = 1 + sin(2 pi x), and v = 3.

    Args:
        points: The number of interior points.

    Returns:
        The state, of shape (2, points).

    Examples:
        >>> brusselator_start(3).round(2).tolist()
        [[2.0, 1.0, 0.0], [3.0, 3.0, 3.0]]
    """
    return np.stack([1 + np.sin(2 * np.pi * np.arange(1, points + 1) / (points + 1)), np.full(points, 3.0)])


def distillation(t: Array, x: Array, reflux: Array) -> Array:
    """A binary column of constant volatility 1.6, fed in the middle with an even mixture.

    Args:
        t: The time.
        x: The share of the lighter component in the liquid of each stage, from the condenser down to the reboiler.
        reflux: The flow that returns from the condenser, over the flow of distillate.

    Returns:
        x', shaped like x.

    Examples:
        >>> distillation(0.0, jnp.full(32, 0.5), 3.0).shape
        (32,)
    """
    stages = len(x)
    feed = 0.4
    distillate = 0.2
    # The flows of the lighter component between neighbouring stages: up in the vapour, and down in the liquid.
    rising = (reflux + 1) * distillate * 1.6 * x[1:] / (1 + 0.6 * x[1:])
    falling = (reflux * distillate + feed * (np.arange(stages - 1) >= stages // 2)) * x[:-1]
    upward = jnp.concatenate([distillate * x[:1], rising - falling, (distillate - feed) * x[-1:]])
    holdups = np.array([0.5, *[0.025] * (stages - 2), 1.0])
    return (jnp.diff(upward) + 0.5 * feed * (np.arange(stages) == stages // 2)) / holdups
