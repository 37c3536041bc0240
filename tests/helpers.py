"""What several test files share."""

import os
import subprocess
import sys
import textwrap
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxode
from jaxode.backends.dispatch import run
from jaxode.backends.task import Task
from jaxode.core.program import Program


def on_kernel(function, *batches, looped=False):
    """Evaluate a function of arrays in the kernel's SIMD loop, once for each row of the batches."""

    def start(inputs):
        results = jax.eval_shape(function, *inputs)
        # Passing the arguments through the state keeps the work out of the one-lane start stage.
        return jnp.bool(True), inputs, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), results)

    program = Program(
        start=start,
        running=lambda state: state[0],
        advance=lambda _, state: (jnp.bool(False), state[1], function(*state[1])),
        finish=lambda _, state: state[2],
        length=10**6 if looped else 1,
    )
    batches = tuple(map(jnp.asarray, batches))
    task = Task(lambda _: program, tuple(x[0] for x in batches), "kernel")
    return jax.jit(jax.vmap(partial(run, task)))(batches)


def scipy_solution(f, t_span, y0, args=None, method="LSODA", rtol=1e-12, atol=1e-14, **options):
    """Solve with SciPy, tightly."""
    compiled = jax.jit(f)
    result = solve_ivp(
        lambda t, y: np.asarray(compiled(t, y, args)), t_span, y0, method=method, rtol=rtol, atol=atol, **options
    )
    assert result.success
    return result


def decay(t, y, k):
    return -k * y


def smooth(t, y, k):
    """A nonlinear, non-autonomous system with a closed form."""
    return jnp.array([k * jnp.cos(t) * y[0] ** 2 / 2, -y[1] + k * jnp.cos(t) * y[0] * y[1] / 2])


def smooth_solution(t, k=1.0):
    first = 1 / (1 - k * jnp.sin(t) / 2)
    return jnp.stack([first, jnp.exp(-t) * first], axis=-1)


def measured_order(method, between=False, span=(0.0, 4.0), margin=5):
    """Refine a fixed step, and measure the order on the finest steps whose errors are still clear of rounding.

    The problem is a nonlinear rotation, so that the errors in angle and in radius cannot cancel.
    """

    def f(t, y, args):
        return (y @ y + jnp.cos(t) / 2) * jnp.array([-y[1], y[0]])

    counts, times = np.ceil(2 ** np.arange(1, 12, 0.5)), np.linspace(*span, 24)
    exact = np.stack([g(times + np.sin(times) / 2) for g in (np.cos, np.sin)], axis=1)
    options = {"method": method, "saveat": times, "rtol": 1e-12, "atol": 1e-14}
    sol = jax.vmap(lambda dt: jaxode.solve(f, span, exact[0], dt=dt, **options))((span[1] - span[0]) / counts)
    errors = np.linalg.norm(np.clip(sol.ys - exact, -9, 9), axis=2)
    errors = errors.max(1) if between else errors[:, -1]
    usable = np.flatnonzero(errors > max(1e-12, margin * errors[-3:].max()))[-3:]
    return -np.polyfit(np.log(counts[usable]), np.log(errors[usable]), 1)[0]


def start_python(script, *arguments, **environment):
    """Start a script in a new interpreter that can import the package."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent.parent), "JAX_ENABLE_X64": "1"} | environment
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    return subprocess.Popen(command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def output_of(process):
    """Wait for a script, and return what it printed."""
    try:
        printed, errors = process.communicate(timeout=120)
    finally:
        process.kill()
    assert process.returncode == 0, errors[-3000:]
    return printed


FAMILIES = ("auto", "dop853", "rodas5p", "radau5", "bdf", "taylor", "brown", "irks")  # A method of each family.


def quick_only(quick, cases):
    """Leave all the other cases to the slow suite."""
    return [case if case in quick else slow(case) for case in cases]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def matrix(*values):
    return pytest.param(*values, marks=pytest.mark.matrix)


def by_family(names, quick=FAMILIES):
    """Run one method of each family, some of them quickly, and leave the others to the full matrix."""
    return [name if name in quick else slow(name) if name in FAMILIES else matrix(name) for name in names]
