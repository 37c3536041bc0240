"""NVIDIA's assembler and XLA's GPU compiler, with no GPU. `make nvidia` installs them from PyPI.

They go in a folder of their own, since JAX would otherwise look for a GPU in every process.
"""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jaxlib import lapack

FOLDER = Path(sys.prefix, "nvidia")
ARCHITECTURES = ("sm_75", "sm_80", "sm_90")
_CUDA = FOLDER / "nvidia" / "cu13"
_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_core: 167936 shared_memory_per_block_optin: 166912
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: 85100068864
  cuda_compute_capability { major: 8 } registers_per_core_limit: 65536 registers_per_block_limit: 65536
  driver_version: "13.0.0" runtime_version: "13.0.0" compile_time_toolkit_version: "13.0.0"
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "NVIDIA A100-SXM4-80GB"
"""


class Resources(NamedTuple):
    """What a thread needs: registers, bytes stored by spilling them, and bytes of local memory."""

    registers: int
    spills: int
    local: int


def _require() -> None:
    if not _CUDA.exists():
        raise FileNotFoundError(f"NVIDIA's tools are not in {FOLDER}; run `make nvidia`.")


def ptx_of(member: Callable[[jax.Array], jax.Array]) -> str:
    """Return the PTX of the kernel that runs a batch of a function of one number."""
    traced = jax.jit(jax.vmap(member)).trace(jax.ShapeDtypeStruct((64,), jax.dtypes.canonicalize_dtype(float)))
    (ptx,) = re.findall(r'kernel_data = "(.*?)"', traced.lower(lowering_platforms=("cuda",)).as_text())
    return re.sub(r"\\([0-9A-F]{2})", lambda match: chr(int(match[1], 16)), ptx)


def assemble(ptx: str, architecture: str = "sm_80") -> Resources:
    """Run `ptxas`."""
    _require()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [str(_CUDA / "bin" / "ptxas"), "-v", "-arch", architecture, "kernel.ptx"]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(result.stderr)
    units = ("registers", "bytes spill stores", "bytes stack frame")
    return Resources(*(max(map(int, re.findall(rf"(\d+) {unit}", result.stderr))) for unit in units))


def load_compiler() -> None:
    """Add XLA's GPU compiler to this process, which must not have used JAX's devices yet."""
    _require()
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={_CUDA}"
    jax.config.update("jax_platforms", "cpu")
    sys.path.append(str(FOLDER))
    jax.devices()
    # Compiling a call to cuSOLVER's LU needs only that something has its name. The library itself is 1 GB.
    stand_in = next(handler for name, handler, _ in lapack.registrations()["cpu"] if name == "lapack_dgetrf_ffi")
    for name in ("cusolver_getrf_ffi", "cu_lu_pivots_to_permutation"):
        jax.ffi.register_ffi_target(name, stand_in, platform="CUDA")


def a100s(count: int = 1) -> jax.NamedSharding:
    """Return a sharding of the members over so many imaginary GPUs. What has it can be compiled, but not run."""
    devices = topologies.get_topology_desc(platform="cuda", topology=f"1x1x{count}", target_config=_A100).devices
    return jax.NamedSharding(jax.sharding.Mesh(devices, ("members",)), jax.P("members"))


def launches_in_a_step(hlo: str) -> int:
    """Count the launches in one pass of a compiled program's loop of steps, with each branch taken once.

    The loop of steps is the one with the most launches that are not in a loop within it.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) \(.*?\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL))

    def count(name: str) -> int:
        branches = re.findall(r"%([\w.-]+)", " ".join(re.findall(r"branch_computations=\{(.*?)\}", bodies[name])))
        branches += re.findall(r"(?:true_computation|false_computation| call\(.*to_apply)=%([\w.-]+)", bodies[name])
        return len(re.findall(r" (?:fusion|custom-call|copy|sort)\(", bodies[name])) + sum(map(count, branches))

    loops = re.findall(r"condition=%([\w.-]+), body=%([\w.-]+)", hlo)
    return max((count(test) + count(body) for test, body in loops), default=0)
