import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxode
from jaxode.problems import SWEEPS
from tests.helpers import decay, output_of, slow, start_python


@pytest.mark.parametrize("size", [0, 1, 7, 1001])
def test_any_number_of_members(size, backend):
    rates = np.random.default_rng(0).uniform(0, 9, size)
    sol = jax.vmap(lambda k: jaxode.solve(decay, (0, 1), 1.0, k, method="tsit5", saveat=[0.5, 1], backend=backend))(
        rates
    )
    np.testing.assert_allclose(sol.ys, np.exp(-np.outer(rates, [0.5, 1])), rtol=1e-5, atol=1e-8)


def test_vmap_inside_vmap(backend):
    starts, rates, ends = jnp.arange(6.0).reshape(2, 3), jnp.arange(4.0), jnp.arange(12.0).reshape(3, 4) / 10
    inner = jax.vmap(lambda y0, k, end: jaxode.solve(decay, (0, end), y0, k, backend=backend).y, (None, 0, 0))
    expected = starts.T[:, None] * np.exp(-rates * ends)[..., None]
    np.testing.assert_allclose(jax.vmap(inner, (1, None, 0))(starts, rates, ends), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["robertson", slow("hires")])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_default_lowers_for_accelerators_without_any_call_out(platform, name):
    run = jax.jit(jax.vmap(lambda k: SWEEPS[name].solve(k, 1e-4)))
    text = export.export(run, platforms=[platform])(jax.ShapeDtypeStruct((10**6,), float)).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text


@pytest.mark.parametrize(
    ("f", "size", "reason"),
    [
        (lambda t, y, k: -jnp.linalg.eigvalsh(jnp.diag(k * y)) * np.log(2), 2, "no rule for the primitive 'eigh'"),
        slow(lambda t, y, k: -y * np.log(2), 30_000, "too large"),
        (
            lambda t, y, k: jax.pure_callback(lambda y: -y * np.log(2), y, y, vmap_method="expand_dims"),
            2,
            "pure_callback",
        ),
    ],
)
def test_where_the_kernel_cannot_apply(f, size, reason):
    call = f, (0, 1), np.ones(size), np.float64(1)
    explanation = jaxode.explain(*call)
    assert explanation.backend == "xla" and reason in explanation.reason
    with pytest.warns(RuntimeWarning, match=reason):
        np.testing.assert_allclose(jaxode.solve(*call).y, 0.5, rtol=1e-5)
    if size == 2 and reason != "pure_callback":  # Each trace of that f makes a new callback, and so a new model.
        with warnings.catch_warnings(action="error"):  # It is said once.
            jax.vmap(lambda k: jaxode.solve(*call[:3], k))(np.ones(2))
    with pytest.raises(ValueError, match=f'backend="kernel" cannot apply.*{reason}'):
        jaxode.solve(*call, backend="kernel")


def test_the_kernel_is_the_default_and_refuses_other_platforms():
    assert jaxode.explain(decay, (0, 1), 1.0, 1.0).backend == "kernel"
    assert "@jaxode_" in jax.jit(lambda k: jaxode.solve(decay, (0, 1), 1.0, k)).lower(1.0).as_text()
    with pytest.raises(ValueError, match="CPUs and NVIDIA's GPUs only"):
        export.export(jax.jit(lambda k: jaxode.solve(decay, (0, 1), 1.0, k, backend="kernel")), platforms=["tpu"])(1.0)


def test_tables_that_differ_by_member(backend):
    knots, rows = jnp.linspace(0, 1, 101), jnp.array([[1.0], [2.0], [3.0]]) * jnp.linspace(0, 1, 101)
    run = jax.vmap(
        lambda row: jaxode.solve(
            lambda t, y, row: jnp.interp(t, knots, row) + jnp.interp(t, knots, 2 * row),
            (0, 1),
            0.0,
            row,
            backend=backend,
        )
    )
    np.testing.assert_allclose(run(rows).y, [1.5, 3, 4.5])


def test_results_do_not_depend_on_threads_neighbours_or_concurrent_calls():
    sweep = SWEEPS["robertson"]
    run, parameters = jax.jit(jax.vmap(lambda k: sweep.solve(k, 1e-5).y)), sweep.parameters(3000)
    orders = [np.random.default_rng(seed).permutation(3000) for seed in range(12)]
    try:
        jaxode.set_num_threads(1)
        expected = np.asarray(run(parameters))
        jaxode.set_num_threads(7)
        with ThreadPoolExecutor(4) as pool:
            for order, result in zip(
                orders, pool.map(lambda order: np.asarray(run(parameters[order])), orders), strict=True
            ):
                np.testing.assert_array_equal(result, expected[order])
    finally:
        jaxode.set_num_threads()
    with pytest.raises(ValueError, match="positive whole number"):
        jaxode.set_num_threads(0)


@pytest.mark.slow
def test_a_large_kernel_called_from_a_small_stack():
    script = """
        import threading, jax, numpy as np, jaxode
        matrix = np.random.default_rng(0).normal(size=(30, 30)) / 30 - np.eye(30)
        options = dict(method="tsit5", backend="kernel")
        run = jax.jit(jax.vmap(lambda y0: jaxode.solve(lambda t, y, a: a @ y, (0, 1), y0, matrix, **options).ok))
        run = run.lower(matrix).compile()
        threading.stack_size(256 * 1024)
        thread = threading.Thread(target=lambda: print(run(matrix).all()))
        thread.start()
    """
    assert output_of(start_python(script)).strip() == "True"


@pytest.mark.slow
def test_the_gradient_of_a_mean_stays_in_the_kernel():
    call = lambda t, y, p: -jnp.mean(p) * y, (0, 1), 1.0  # noqa: E731
    assert jaxode.explain(*call, np.ones(65), derivative="grad").backend == "kernel"
    gradient = jax.grad(lambda p: jaxode.solve(*call, p, backend="kernel").y)(np.ones(65))
    np.testing.assert_allclose(gradient, -np.exp(-1) / 65, rtol=1e-5)


def test_a_key_that_only_sits_in_args():
    args = {"key": jax.random.key(0), "k": 2.0}
    sol = jaxode.solve(lambda t, y, args: -args["k"] * y, (0, 1), 1.0, args, method="tsit5", backend="kernel")
    np.testing.assert_allclose(sol.y, np.exp(-2), rtol=1e-5)


def test_explain_gives_the_back_end_of_the_derivative():
    call = lambda t, y, k: -jnp.linalg.eigvalsh(k * y * jnp.eye(2))[0], (0, 1), 1.0, 1.0  # noqa: E731
    smooth = jaxode.explain(decay, *call[1:], derivative="jvp")
    assert smooth.backend == "kernel" and jaxode.explain(*call, derivative="grad").backend == "xla"
    with pytest.raises(ValueError, match="derivative"):
        jaxode.explain(*call, derivative="hessian")


def test_a_system_past_the_limit_is_told_the_limit():
    call = lambda t, y, _: jnp.diff(jnp.pad(y, 1), 2), (0, 1), np.ones(50_000)  # noqa: E731
    with pytest.raises(ValueError, match="50,000.*20,000"):
        jaxode.solve(*call, method="bdf", backend="kernel")
