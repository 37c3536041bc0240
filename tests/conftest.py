import gc
import os

import jax
import pytest
from hypothesis import settings

from jaxode.compiler import passes
from jaxode.compiler.graph.checking import check

# The tests spend most of their time compiling, and these flags halve XLA's share. Later versions lack the second.
_OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * jax.__version__.startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + _OLD_EMITTERS)
os.environ["JAXODE_CACHE"] = "0"  # A test must not depend on what earlier runs have left.
gc.set_threshold(50_000)  # Traces and graphs are millions of objects that live long.
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
passes.OBSERVERS.append(check)


@pytest.fixture(params=["kernel", pytest.param("xla", marks=pytest.mark.slow)])
def backend(request):
    """XLA takes three times as long to compile. The quick tests meet it where a test names it."""
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A case that is slow in two respects, such as its method and its back end, is left to the full matrix.

    Each of the two is then still tested along with the quick choice of the other.
    """
    for item in items:
        if len(list(item.iter_markers("slow"))) > 1:
            item.add_marker(pytest.mark.matrix)
