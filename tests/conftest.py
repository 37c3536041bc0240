import jax
import pytest
from hypothesis import settings

from jaxode.compiler import passes
from jaxode.compiler.graph.checking import check

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
passes.OBSERVERS.append(check)


@pytest.fixture(params=["kernel", pytest.param("xla", marks=pytest.mark.slow)])
def backend(request):
    """XLA takes three times as long to compile. The quick tests meet it where a test names it."""
    return request.param
