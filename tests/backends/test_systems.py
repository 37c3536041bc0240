"""The kernel's code for systems that the tests do not run on, and results that do not depend on the thread."""

import re
from unittest.mock import patch

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import jaxode
from jaxode import host
from jaxode.backends import interrupts, loading, native
from tests.helpers import on_kernel

POSIX = [f"pthread_{name}" for name in ("attr_init", "attr_setstacksize", "attr_destroy", "create", "join")]
SYSTEMS = {
    "Windows with AVX2": ("x86_64-pc-windows-msvc-elf", "haswell", loading.WINDOWS),
    "Windows with SSE2": ("x86_64-pc-windows-msvc-elf", "x86-64", loading.WINDOWS),
    "macOS on ARM": ("arm64-apple-darwin23.0.0", "apple-m1", [*POSIX, "bzero"]),
    "Linux on ARM": ("aarch64-unknown-linux-gnu", "neoverse-n1", POSIX),
}


@pytest.fixture(scope="module")
def modules():
    """The text of a stiff solve that calls the C library, of its adjoint, and of a random path."""

    def f(t, y, k):
        return -k * y + jnp.arctan2(y[::-1], 2.0) + jnp.sin(t) * jax.scipy.special.erf(y) + jnp.abs(y) ** k + t % k

    def member(k):
        path = jaxode.Noise(lambda t, y, k, dw: dw, jax.random.key(0))
        slope = jax.grad(lambda k: jaxode.solve(f, (0, 1), jnp.ones(2), k, method="rodas4", sensitivity="adjoint").y[0])
        return slope(k), jaxode.solve(f, (0, 1), jnp.ones(2, jnp.float32), k, dt=0.1, noise=path, method="euler").y

    with patch.object(native, "compile_text", wraps=native.compile_text) as compile_text:
        jax.jit(jax.vmap(member)).lower(jnp.ones(64))
    assert compile_text.call_count == 3
    return [call.args[0] for call in compile_text.call_args_list]


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_code_for_another_system_compiles_and_needs_only_what_that_has(system, modules):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    triple, processor, own = SYSTEMS[system]
    machine, needed = llvm.Target.from_triple(triple).create_target_machine(processor, opt=2, jit=True), set()
    for text in modules:
        module = llvm.parse_assembly(native.completed(text, triple), llvm.create_context())
        module.triple, module.data_layout = triple, str(machine.target_data)
        module.verify()
        assembly = machine.emit_assembly(module)
        used = re.findall(r"^\s+(?:callq|jmp|bl|b|movabsq)\s+\$?([A-Za-z_][\w.]*)", assembly, re.MULTILINE)
        used += re.findall(r":abs_g0(?:_nc)?:([A-Za-z_][\w.]*)|\b([A-Za-z_][\w.]*)@GOTPAGE", assembly)
        names = {"".join(name) for name in used} - set(re.findall(r"^([\w.]+):", assembly, re.MULTILINE))
        needed |= {name.removeprefix("_") if "darwin" in triple else name for name in names}
    assert {"calloc", "erf", own[0]} <= needed <= {*loading.C_LIBRARY, *own, *interrupts.symbols(), "jaxode_threads"}


def test_every_thread_takes_subnormal_numbers_as_zero():
    try:
        jaxode.set_num_threads(4)
        products = on_kernel(lambda x, y: (x * y) * 1e300, np.full(100_000, 1e-300), np.full(100_000, 1e-10))
    finally:
        jaxode.set_num_threads()
    assert not np.any(products)


def test_a_folder_has_one_lock_at_a_time(tmp_path):
    with host.lock_on(tmp_path) as first, host.lock_on(tmp_path) as second:
        assert (first, second) == (True, False)
    with host.lock_on(tmp_path) as later:
        assert later
