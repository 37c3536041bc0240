"""Problems with known answers. They need no other solver, since JAX may have been given no CPU back end."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.events import Doses, Event
from jaxode.noise import Noise
from jaxode.problems import SWEEPS
from jaxode.reactions import gillespie
from jaxode.solve import solve

_TIMES = np.array([0.1, 0.45, 1.0])
# Robertson's kinetics at t = 40, by SciPy's Radau at a tolerance of 1e-12.
_ROBERTSON = np.array([0.7158270687, 9.185534765e-6, 0.2841637457])


class Check(NamedTuple):
    """A problem for members that differ in one number between 1 and 2.

    Attributes:
        error: From that number and `backend`, gives the relative error of each result.
        tolerance: The largest error that passes.
        is_double: Whether the check runs in float64, rather than float32.
    """

    error: Callable[[Array, str], Array]
    tolerance: float
    is_double: bool = True


def _saved_rotation(k: Array, backend: str, rtol: float) -> Array:
    """Return the errors at the saved times in a nonlinear rotation, whose solution is (cos kt, sin kt)."""

    def f(t: Array, y: Array, k: Array) -> Array:
        return k * (y @ y) * jnp.array([-y[1], y[0]])

    sol = solve(f, (0, 1), [1.0, 0.0], k, saveat=_TIMES, rtol=rtol, backend=backend)
    return sol.ys - jnp.stack([jnp.cos(k * _TIMES), jnp.sin(k * _TIMES)], axis=1)


def _stiff(k: Array, backend: str, rtol: float) -> Array:
    """Return the errors in Robertson's kinetics, sped up k times and solved to t = 40 / k."""

    def f(t: Array, y: Array, k: Array) -> Array:
        return k * SWEEPS["robertson"].f(t, y, 1e4)

    sol = solve(f, (0, 40 / k), [1.0, 0, 0], k, rtol=rtol, atol=1e-4 * rtol, backend=backend)
    return sol.y / _ROBERTSON - 1


def _bouncing(height: Array, backend: str) -> Array:
    """Return the errors in the times of a ball's first two bounces, each of which halves its speed.

    Under a gravity of 2 it lands at sqrt(height), and again at twice that time.
    """
    bounce = Event(lambda t, y, _: y[0], direction=-1, terminal=False, reset=lambda t, y, _: (y[0], -y[1] / 2), keep=2)
    options = {"events": bounce, "method": "tsit5", "backend": backend}
    times = solve(lambda t, y, _: (y[1], -2.0), (0, 2.2 * height**0.5), (height, 0.0), **options).events[0].t  # type: ignore[arg-type]
    return times / (np.array([1, 2]) * height**0.5) - 1


def _uneven(k: Array, backend: str) -> Array:
    """Return the error in an oscillator whose solution is cos t; or for a member that is meant to fail, `sol.ok`.

    Neighbours take from a few steps to thousands, and one in twenty fails, which must leave the others alone. The later
    digits of k serve as random numbers.
    """
    end = 300.0 ** (1000 * k % 1)
    fails = 100 * k % 1 < 0.05
    most = jnp.where(fails, 1, 100_000)
    sol = solve(lambda t, y, _: (y[1], -y[0]), (0, end), (1.0, 0.0), rtol=1e-9, max_steps=most, backend=backend)
    return jnp.where(fails, sol.ok, sol.y[0] - jnp.cos(end))


def _derivative(k: Array, backend: str, sensitivity: str) -> Array:
    """Return the error in the derivative by k of the sum of the saved values of y' = -k y.

    y starts from 1, and gets a dose of 1 at the time 1/4. Each of those two units has decayed to exp(-k * age).
    """

    def total(k: Array) -> Array:
        options = {"doses": Doses([0.25], [1.0]), "saveat": _TIMES, "method": "rodas5p", "sensitivity": sensitivity}
        return jnp.sum(solve(lambda t, y, k: -k * y, (0, 1), 1.0, k, rtol=1e-9, backend=backend, **options).ys)  # type: ignore[arg-type]

    ages = np.array([*_TIMES, *(_TIMES[1:] - 0.25)])
    return jax.grad(total)(k) / -jnp.sum(ages * jnp.exp(-k * ages)) - 1


def _subnormal(k: Array, backend: str) -> Array:
    """Return the error in the integral of -x log x, which is 1 / k, as x = exp(-kt) decays through the subnormals."""

    def f(t: Array, y: Array, k: Array) -> Array:
        return jnp.array([-k * y[0], jnp.where(y[0] > 0, -y[0] * jnp.log(y[0]), 0)])

    return solve(f, (0, 800), [1.0, 0.0], k, method="rk4", dt=0.05, backend=backend).y[1] * k - 1


def _random(k: Array, backend: str) -> Array:
    """Return the errors in two random paths.

    The reaction A -> 2 B must turn 20 molecules into 40. A path of dy = y dW must equal exp(W - t / 2) for its own W.
    """
    key = jnp.array([0, 1e6 * k]).astype(jnp.uint32)
    noise = Noise(lambda t, y, _, dw: jnp.array([y[0] * dw, dw]), key, shape=())
    y, W = solve(lambda t, y, _: 0 * y, (0, 0.5), [1.0, 0.0], dt=0.002, noise=noise, backend=backend).y
    counts = gillespie(lambda t, y, _: y[:1], [[-1, 2]], (0, 100), [20, 0], key=key, backend=backend).y
    return jnp.append(counts - np.array([0, 40]), y / jnp.exp(W - 0.25) - 1)


CHECKS = {
    "saving, float64": Check(error=partial(_saved_rotation, rtol=1e-9), tolerance=1e-6),
    "saving, float32": Check(error=partial(_saved_rotation, rtol=1e-5), tolerance=1e-3, is_double=False),
    "stiff, float64": Check(error=partial(_stiff, rtol=1e-8), tolerance=1e-6),
    "stiff, float32": Check(error=partial(_stiff, rtol=1e-5), tolerance=1e-3, is_double=False),
    "events": Check(error=_bouncing, tolerance=1e-9),
    "an uneven batch": Check(error=_uneven, tolerance=1e-5),
    "forward derivative": Check(error=partial(_derivative, sensitivity="forward"), tolerance=1e-6),
    "adjoint": Check(error=partial(_derivative, sensitivity="adjoint"), tolerance=1e-6),
    "subnormal numbers": Check(error=_subnormal, tolerance=1e-4),
    "random paths": Check(error=_random, tolerance=1e-2),
}


def largest_error(check: Check, members: int) -> float:
    """Run a check in the kernel. A NaN anywhere gives NaN."""
    with jax.enable_x64(check.is_double):
        errors = jax.jit(jax.vmap(lambda k: check.error(k, "kernel")))(np.random.default_rng(0).uniform(1, 2, members))
        return float(np.max(np.abs(np.asarray(errors))))
