"""Differential-algebraic problems. They stand apart from `PROBLEMS`, which any method can solve."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag
from scipy.special import ellipj, ellipk

from jaxode.problems.classical import Problem

_GRAVITY = 9.81


def transistor(t: Array, y: Array, args: None) -> Array:
    """The two-stage amplifier of the Test Set for IVP Solvers (Mazzia and Magherini, 2008), of index 1.

    y holds the voltages at eight nodes: the input; the base, emitter and collector of each transistor; and the output.
    The result is the current that leaves each node other than through a capacitor.
    """

    def emitter_current(base_to_emitter: Array) -> Array:
        return 1e-6 * jnp.expm1(base_to_emitter / 0.026)

    def stage(base: Array, emitter: Array, collector: Array, current: Array) -> list[Array]:
        """Return the currents at one transistor's three nodes, with 9000 ohm resistors and a 6 volt supply."""
        return [
            (2 * base - 6) / 9000 + 0.01 * current,
            emitter / 9000 - current,
            (collector - 6) / 9000 + 0.99 * current,
        ]

    first, second = map(emitter_current, (y[1] - y[2], y[4] - y[5]))
    source = (y[0] - 0.1 * jnp.sin(200 * np.pi * t)) / 1000
    return jnp.array([source, *stage(y[1], y[2], y[3], first), *stage(y[4], y[5], y[6], second), y[7] / 9000])


def _pendulum(index: int, end: float) -> Problem:
    """A rod of length 1, let go from the horizontal. The state is its tip's position and velocity, and its tension.

    At `index` 3 the constraint is on the position, and at 2 on the velocity.
    """

    def f(t: Array, state: Array, args: None) -> Array:
        x, y, u, v, tension = state
        constraint = x * u + y * v if index == 2 else x**2 + y**2 - 1
        return jnp.array([u, v, -tension * x, -tension * y - _GRAVITY, constraint])

    def exact(t: np.ndarray) -> np.ndarray:
        """Solve by Jacobi's elliptic functions, of parameter 1/2: sin(angle / 2) = sn(K - sqrt(g) t) / sqrt(2)."""
        sn, cn, _, _ = ellipj(ellipk(0.5) - _GRAVITY**0.5 * np.asarray(t), 0.5)
        angle = 2 * np.arcsin(sn / 2**0.5)
        rate = -((2 * _GRAVITY) ** 0.5) * cn
        x = np.sin(angle)
        y = -np.cos(angle)
        return np.stack([x, y, -rate * y, rate * x, rate**2 - _GRAVITY * y], axis=-1)

    return Problem(
        f=f,
        t_span=(0.0, end),
        y0=np.eye(5)[0],
        args=None,
        reference=exact(np.array(end)),
        exact=exact,
        mass=np.diag([1.0, 1, 1, 1, 0]),
    )


_CAPACITOR = np.array([[-1.0, 1], [1, -1]])
DAES: dict[str, Problem] = {
    "transistor": Problem(
        f=transistor,
        t_span=(0.0, 0.2),
        y0=np.array([0.0, 3, 3, 6, 3, 3, 6, 0]),
        args=None,
        reference=np.array([-0.005562145012, *[np.nan] * 6, 1.236995868092]),
        mass=1e-6 * block_diag(_CAPACITOR, -2, 3 * _CAPACITOR, -4, 5 * _CAPACITOR),
    ),
    "pendulum2": _pendulum(index=2, end=10.0),
    "pendulum3": _pendulum(index=3, end=10.0),
}
