"""How a solve reaches a GPU: which back end it gets, and what XLA's own compiler makes of it."""

import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import pytest

import jaxode
from benchmarks import nvidia
from jaxode.core.program import Target
from jaxode.problems import SWEEPS
from tests.helpers import decay, output_of, start_python

SCRIPT = r"""
    import re, jax, jax.numpy as jnp, jaxode
    from benchmarks import nvidia

    nvidia.load_compiler()

    def member(k):
        options = dict(saveat=[0.5, 1], sensitivity="adjoint", backend="kernel")
        return jaxode.solve(lambda t, y, k: -k * y, (0, 1), jnp.ones(2), k, **options).ys.sum()

    for devices in (1, 4):
        sharding = nvidia.a100s(devices)
        by_hand = jax.shard_map(jax.vmap(member), mesh=sharding.mesh, in_specs=sharding.spec, out_specs=sharding.spec)
        for run, kernels in (jax.vmap(member), 1), (by_hand, 1), (jax.vmap(jax.value_and_grad(member)), 2):
            hlo = jax.jit(run).lower(jax.ShapeDtypeStruct((4000,), float, sharding=sharding)).compile().as_text()
            calls = re.findall(r'= \((.*?)\) custom-call\((.*?)\), custom_call_target="__gpu\$xla.gpu.ptx"(.*)', hlo)
            assert len(calls) == kernels and not re.search(r" while\(|all-gather|all-reduce|all-to-all", hlo)
            for results, operands, rest in calls:
                name, parameters = re.search(r"\.entry (\w+)\((.*?)\)", rest).groups()
                assert f'name = "{name}"' in rest.replace('\\"', '"') and f",{4000 // devices}]" in results
                assert parameters.count(".param") == results.count("[") + operands.count("%")
                assert not operands.split(", ")[1].startswith("%constant")  # The kernel writes to its counter.
    print("done")
"""


@pytest.mark.slow
@pytest.mark.newest
def test_xla_compiles_a_solve_and_its_gradient_to_kernel_calls():
    assert output_of(start_python(SCRIPT)).strip() == "done"


def test_on_a_gpu_the_kernel_is_opt_in():
    with patch.object(sys.modules["jaxode.solve"], "default_platform", lambda: "cuda"):
        default, asked = (jaxode.explain(decay, (0, 1), 1.0, 1.0, backend=name) for name in ("auto", "kernel"))
    assert default.backend == "xla" and 'backend="kernel"' in default.reason
    assert asked.backend == "kernel" and "NVIDIA" in asked.reason


@pytest.mark.slow
def test_the_command_for_a_gpu_says_when_there_is_none():
    root = Path(__file__).parents[2]
    result = subprocess.run([sys.executable, "-m", "benchmarks.gpu"], cwd=root, capture_output=True, text=True)
    assert result.returncode == 1 and "no NVIDIA GPU" in result.stderr


@pytest.mark.slow
def test_an_accelerators_linear_algebra_gives_the_same_solution():
    sweep, method = SWEEPS["pollution"], "rodas5p"
    parameters = sweep.parameters(3)
    jax.clear_caches()
    with patch("jaxode.backends.task.xla_target", lambda platform: Target.ACCELERATOR):
        sol = jax.vmap(lambda k: sweep.solve(k, 1e-8, method=method, backend="xla"))(parameters)
    kernel = jax.vmap(lambda k: sweep.solve(k, 1e-8, method=method))(parameters)
    assert sweep.error(sol.y, sweep.reference(parameters)) < 1e-6
    np.testing.assert_allclose(sol.stats.steps, kernel.stats.steps, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [("lorenz", "auto"), ("robertson", "auto"), ("hires", "rodas5p")])
def test_the_standard_sweeps_assemble_for_every_architecture_without_spills(name, method):
    ptx = nvidia.ptx_of(lambda k: SWEEPS[name].solve(k, 1e-6, method=method, backend="kernel").y)
    resources = {architecture: nvidia.assemble(ptx, architecture) for architecture in nvidia.ARCHITECTURES}
    assert resources["sm_80"].spills == resources["sm_80"].local == 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method", "registers"), [("lorenz", "tsit5", 64), ("lorenz", "auto", 80)])
def test_float32_needs_few_registers_and_no_float64(name, method, registers):
    with jax.enable_x64(False):
        ptx = nvidia.ptx_of(lambda k: SWEEPS[name].solve(k, 1e-4, method=method, backend="kernel").y)
    assert ".f64" not in ptx and nvidia.assemble(ptx).registers <= registers


@pytest.mark.parametrize("asked, expected", [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_products_in_f_and_its_derivatives_are_at_full_precision_unless_asked(asked, expected):
    matrix = np.float32(np.random.default_rng(0).normal(size=(3, 3)))

    def end(k):
        f = jax.jit(lambda t, y, k: k * matrix @ y)
        return jaxode.solve(f, (0, 1), np.ones(3, np.float32), k, method="euler", dt=0.5, sensitivity="adjoint").y[0]

    with jax.default_matmul_precision(asked):
        text = jax.jit(jax.grad(end)).trace(np.float32(1)).lower(lowering_platforms=("tpu",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line and "3x3xf32" in line]
    assert len(products) > 2 and all(f"precision = [{expected}, {expected}]" in line for line in products)
