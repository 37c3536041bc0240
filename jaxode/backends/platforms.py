"""Which compiler runs a solve on each platform."""

from jax.extend.backend import get_backend

from jaxode.core.program import Target


def default_platform() -> str:
    """Name the platform of JAX's default device. JAX itself says "gpu" for NVIDIA's and AMD's alike."""
    client = get_backend()
    return "cuda" if client.platform == "gpu" and "cuda" in client.platform_version.lower() else client.platform


def target_for(backend: str, platform: str, is_approved: bool = False) -> Target:
    """Return what compiles a solve, unless it holds something that the kernel cannot run.

    On a GPU, "auto" takes the kernel only if that `is_approved` by the check.
    """
    if platform == "cpu" and backend != "xla":
        return Target.CPU
    wants_kernel = backend == "kernel" or (backend == "auto" and is_approved)
    return Target.CUDA if platform == "cuda" and wants_kernel else xla_target(platform)


def xla_target(platform: str) -> Target:
    """Return the target for a solve that XLA compiles."""
    return Target.XLA if platform == "cpu" else Target.ACCELERATOR
