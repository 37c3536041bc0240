import numpy as np
import pytest

from jaxode.backends import cache
from tests.helpers import output_of, start_python

SCRIPT = """
    import sys, jax, jaxode
    from jaxode.compiler import passes
    built = []
    passes.OBSERVERS.append(built.append)
    for rate in map(float, sys.argv[1:]):
        before = len(built)
        f = lambda t, y, _: -rate * jax.numpy.where(t < 9, y, 0)
        y = jax.jit(lambda y0: jaxode.solve(f, (0, 1), y0, method="tsit5").y)(1.0)
        print(y, int(len(built) > before))
"""


@pytest.mark.slow
def test_a_second_process_builds_only_what_is_new_or_damaged(tmp_path):
    def builds(*rates):
        options = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        y, built = np.array(output_of(start_python(SCRIPT, *rates, **options)).split(), float).reshape(-1, 2).T
        np.testing.assert_allclose(y, np.exp(-np.array(rates)), rtol=1e-5)
        return built.tolist()

    assert builds(1, 2) == [1, 1]
    assert builds(2, 3, 1) == [0, 1, 0]
    for entry in (tmp_path / "jaxode").iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert builds(2) == [1]


def test_an_entry_under_another_name_counts_as_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    cache.write("first", b"code")
    (tmp_path / "second").write_bytes((tmp_path / "first").read_bytes())
    assert (cache.read("first"), cache.read("second"), cache.read("third")) == (b"code", None, None)
