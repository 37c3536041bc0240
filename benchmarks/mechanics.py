"""A circuit beside IDA, and an orbit beside diffrax. Times are microseconds for each member."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxode
from benchmarks.harness import in_turn, main, row, seconds, tolerances
from benchmarks.ida import ida_solver
from jaxode.problems import DAES

CIRCUIT, MEMBERS = DAES["transistor"], 64
SPREAD = np.geomspace(0.5, 1, MEMBERS)  # Of the tolerances, so that no two members take the same steps.
END, ECCENTRICITIES, ENERGY_ERROR = 200 * np.pi, np.linspace(0.1, 0.5, 256), 1e-6


def transistor() -> None:
    """The transistor amplifier, at an error no larger than IDA's at a tolerance of 1e-6. Its callbacks are compiled."""
    runs = list(map(ida_solver(CIRCUIT), [1e-6] * 5))
    target, theirs = CIRCUIT.error(runs[0][0], floor=1), 1e6 * min(spent for _, spent in runs)
    row("method", "time", "IDA", "its error", "times faster")
    for method in ("auto", "radau5", "bdf"):
        run = jax.jit(jax.vmap(lambda x, method=method: CIRCUIT.solve(method=method, rtol=x, atol=x).y))
        loosest = next(x for x in tolerances(6) if CIRCUIT.error(run(x * SPREAD), floor=1) <= target)
        ours = 1e6 * seconds(run, loosest * SPREAD) / MEMBERS
        row(method, ours, theirs, f"{target:.0e}", theirs / ours)


def _kepler(t: Array, y: tuple[Array, Array], args: None) -> tuple[Array, Array]:
    q, p = y
    return p, -q / (q @ q) ** 1.5


def _energy_error(t: Array, y: tuple[Array, Array], args: None) -> Array:
    return jnp.abs(y[1] @ y[1] / 2 - 1 / jnp.linalg.norm(y[0]) + 0.5)


def _orbit(name: str, eccentricity: Array, setting: Array) -> Array:
    """Return the largest error in the energy at 20 times. `setting` is the step, or for diffrax the tolerance."""
    y0 = jnp.array([1 - eccentricity, 0]), jnp.array([0, jnp.sqrt((1 + eccentricity) / (1 - eccentricity))])
    times = END * np.sqrt(np.linspace(0, 1, 20))
    if not hasattr(diffrax, name):
        return jaxode.solve(
            _kepler, (0, END), y0, method=name, dt=setting, saveat=times, observe=_energy_error
        ).ys.max()
    options = {"stepsize_controller": diffrax.PIDController(setting, setting), "max_steps": None, "throw": False}
    saved, term = diffrax.SaveAt(ts=times, fn=_energy_error), diffrax.ODETerm(_kepler)
    return diffrax.diffeqsolve(term, getattr(diffrax, name)(), 0, END, None, y0, saveat=saved, **options).ys.max()


def kepler() -> None:
    """100 orbits, to an error of 1e-6 in the energy. diffrax's one symplectic method, of order 1, is far slower."""
    steps, runs = 0.1 * 0.85 ** np.arange(30), {}
    for name, settings in {"symplectic4": steps, "Dopri8": tolerances(14), "Tsit5": tolerances(14)}.items():
        run = partial(jax.jit(jax.vmap(partial(_orbit, name), (0, None))), ECCENTRICITIES)
        runs[name] = partial(run, next(float(x) for x in settings if run(float(x)).max() <= ENERGY_ERROR))
    ours, *theirs = (1e6 * spent / len(ECCENTRICITIES) for spent in in_turn(*runs.values()))
    row("symplectic4", "Dopri8", "Tsit5", "times faster")
    row(ours, *theirs, min(theirs) / ours)


if __name__ == "__main__":
    main(__doc__, transistor, kepler)
