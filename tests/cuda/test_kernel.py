"""The CUDA kernel, run by the emulator, against the CPU's kernel and XLA."""

from functools import partial
from itertools import cycle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import special

import jaxode
from benchmarks import nvidia
from jaxode.gpu_check.problems import CHECKS, largest_error
from jaxode.methods import NAMES
from tests.compiler import test_elementary, test_interpret
from tests.compiler.test_interpret import RANDOM_STEPS, VECTORS, assert_agrees, random_program
from tests.cuda.emulator import emulated
from tests.helpers import by_family, decay, on_kernel, smooth, smooth_solution

RATES, TIMES = np.linspace(0.2, 0.9, 70), np.linspace(0.1, 0.9, 5)
looped, _architectures = test_interpret.looped, cycle(nvidia.ARCHITECTURES)


@pytest.fixture(scope="module")
def emulator():
    with emulated() as emulator:
        yield emulator


@pytest.fixture
def assembled(emulator):
    """Afterwards, assemble each kernel that the test built, for the architectures in turn."""
    before = set(emulator.kernels)
    yield
    for ptx in emulator.kernels.keys() - before:
        assert "call" not in ptx and ".func" not in ptx
        nvidia.assemble(ptx, next(_architectures))


def on_both(member, members=RATES, tolerance=1e-10):
    """Check that the kernels agree on `member(k, backend=...)`, and return the result of the CUDA kernel."""
    cuda, cpu = (jax.jit(jax.vmap(partial(member, backend=backend)))(members) for backend in ("kernel", "auto"))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=tolerance, atol=tolerance), cuda, cpu)
    return cuda


def test_a_solve_and_its_gradient(emulator):
    def member(k, **options):
        sol = jaxode.solve(smooth, (0, 1), jnp.ones(2), k, saveat=TIMES, sensitivity="adjoint", **options)
        return sol.ys.sum(), sol.ys

    before = len(emulator.kernels)
    gradient, ys = jax.vmap(jax.grad(partial(member, method="tsit5", backend="kernel"), has_aux=True))(RATES)
    assert len(emulator.kernels) == before + 2
    np.testing.assert_allclose(ys, smooth_solution(TIMES, RATES[:, None]), rtol=1e-5)
    np.testing.assert_allclose(gradient, jax.vmap(jax.grad(lambda k: smooth_solution(TIMES, k).sum()))(RATES), 1e-5)


def test_a_warp_refills_its_threads_in_order_and_keeps_them_busy(emulator, monkeypatch):
    monkeypatch.setattr(emulator, "width", 8)
    ends = np.where(np.arange(200) % 8 == 3, 40.0, 2.0)
    sol = jax.vmap(lambda end: jaxode.solve(decay, (0, end), 1.0, 0.5, method="euler", dt=1.0, backend="kernel"))(ends)
    np.testing.assert_allclose(sol.y, 0.5**ends, rtol=1e-14)
    # A warp that waited for its slowest member would make 25 times 40 passes. There are two votes in a pass.
    passes = sum(warp.votes for warp in emulator.warps) / 2
    assert passes < ends.sum() / (0.75 * 8) + 42 * len(emulator.warps) < 25 * 40


def test_a_system_too_large_for_a_thread_is_refused(emulator):
    with pytest.raises(ValueError, match="too large for a GPU's thread: it needs [0-9,]+ bytes.*32,768"):
        jaxode.solve(decay, (0, 1), np.ones(2000), 1.0, method="tsit5", backend="kernel")


@pytest.mark.slow
@pytest.mark.parametrize("name", by_family(NAMES))
def test_every_method_gives_the_cpus_results(name, assembled):
    def member(k, backend):
        sol = jaxode.solve(smooth, (0, 1), jnp.ones(2), k, method=name, saveat=TIMES, rtol=1e-4, backend=backend)
        return sol.ys, sol.ok, sol.stats.steps

    # Step sizes are chosen in float32, where a fused product can change the last digit.
    assert on_both(member, RATES[::10], tolerance=1e-8)[1].all()


@pytest.mark.slow
@pytest.mark.parametrize("case", CHECKS)
def test_the_checks_of_the_command_for_a_gpu(case, assembled):
    assert largest_error(CHECKS[case], 12 if "subnormal" not in case else 2) <= CHECKS[case].tolerance


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_guard_takes_a_subnormal_number_as_zero_as_on_a_cpu(dtype, emulator):
    def guarded(x, zero):
        small = x * np.finfo(dtype).tiny
        guards = jnp.where(small > 0, jnp.log(small), 0), jnp.where(small > zero, 1 / small, 0)
        return jnp.stack([*guards, jnp.where(-small >= 0, jnp.sqrt(-small), 1), small])

    results = np.asarray(on_kernel(guarded, np.array([0.25, 0], dtype), np.zeros(2, dtype)))
    assert not results[:, :3].any() and results[0, 3].view(f"i{results.itemsize}")


@pytest.mark.slow
def test_complex_states_dense_output_a_mass_matrix_and_a_symplectic_method(assembled):
    def member(k, backend):
        solve = partial(jaxode.solve, backend=backend)
        wave = solve(decay, (0, 1), jnp.ones(30) + 0j, 1j * k, method="tsit5", saveat=TIMES, dense=True, max_steps=20)
        algebraic = solve(
            lambda t, y, k: jnp.array([-k * y[1], y[0] - y[1]]), (0, 1), jnp.ones(2), k, mass=np.diag([1, 0])
        )
        spring = solve(lambda t, y, k: (y[1], -k * k * y[0]), (0, 1), (1.0, 0.0), k, method="symplectic6", dt=0.1)
        return wave.ys[:, 7], wave.evaluate(0.3)[7], algebraic.y[1], spring.y[0]

    exact = np.exp(-1j * np.outer(RATES, TIMES)), np.exp(-0.3j * RATES), np.exp(-RATES), np.cos(RATES)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5), on_both(member), exact)


@pytest.mark.slow
def test_a_sweep_and_a_gradient_that_outgrows_its_tape(assembled):
    def member(k):
        options = {"method": "tsit5", "max_step": 1e-3, "sensitivity": "adjoint", "backend": "kernel"}
        return jaxode.solve(decay, (0, 1), jnp.ones(8), k, **options).y[0]

    np.testing.assert_allclose(jax.vmap(jax.grad(member))(RATES[:5]), -np.exp(-RATES[:5]), rtol=1e-8)
    result = jaxode.sweep(decay, (0, 1), 1.0, jaxode.vary(RATES), method="tsit5", backend="kernel", progress=False)
    np.testing.assert_allclose(result.y, np.exp(-RATES), rtol=1e-5)


@pytest.mark.slow
def test_every_operation(looped, emulator):
    test_interpret.test_every_operation(*((np.float32, 2e-5) if looped else (np.float64, 1e-12)), looped)


@pytest.mark.slow
@settings(max_examples=8)
@given(steps=RANDOM_STEPS)
def test_random_programs(looped, emulator, steps):
    assert_agrees(partial(random_program, steps), *VECTORS, tolerance=1e-9, looped=looped)


@pytest.mark.slow
def test_wild_indices_stay_within_their_arrays(assembled):
    test_interpret.test_wild_indices_and_divisions_behave_as_in_xla()


@pytest.mark.slow
def test_the_functions_that_stand_in_for_the_c_library(assembled):
    sizes = np.concatenate([10 ** np.linspace(-300, 300, 301), np.linspace(0.01, 26, 400), 1 - 0.5 ** np.arange(53)])
    x = np.concatenate([sizes, -sizes, test_elementary.SPECIAL])
    names = ["arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "cbrt", "sin", "cos"]
    single = {getattr(jnp, name): getattr(np, name) for name in names}
    single |= {jax.scipy.special.erf: special.erf, jax.lax.erfc: special.erfc}
    pairs = {jnp.arctan2: np.arctan2, jax.lax.rem: np.fmod, jnp.power: np.power}
    a, b = (
        grid.ravel() for grid in np.meshgrid(*[[*test_elementary.SPECIAL, 0.3, 1.1, 37.0, -13.5, 1e-200, 7e250]] * 2)
    )
    for functions, arguments in (single, (x,)), (pairs, (a, b)):
        results = on_kernel(lambda *arguments, functions=functions: [f(*arguments) for f in functions], *arguments)
        for result, (_, reference) in zip(results, functions.items(), strict=True):
            with np.errstate(all="ignore"):
                expected = reference(*arguments)
            # SciPy's erfc rounds the square in its exponent, and the sine of a huge angle is right in absolute terms.
            rtol, atol = 1e-13 if reference is special.erfc else 5e-15, 1e-15 * (reference in (np.sin, np.cos))
            np.testing.assert_allclose(result, expected, rtol, atol, err_msg=reference.__name__)


@pytest.mark.slow
def test_random_paths_and_their_gradients(assembled):
    def path(k, **options):
        noise = jaxode.Noise(lambda t, y, k, dw: k * y * dw, jnp.array([0, 1000 * k]).astype(jnp.uint32))
        return jaxode.solve(decay, (0, 1), jnp.ones(2), k, dt=0.03, noise=noise, saveat=TIMES, **options).ys

    def run(k, **options):
        key = jnp.array([0, 1000 * k]).astype(jnp.uint32)
        return jaxode.gillespie(lambda t, y, k: k * y, [[-1]], (0, 1), [50], k, key=key, saveat=TIMES, **options).ys

    on_both(partial(path, events=jaxode.Event(lambda t, y, k: y[0] - 0.7)))
    on_both(jax.grad(lambda k, **options: path(k, sensitivity="adjoint", **options).sum()))
    on_both(run)
