import os

import numpy as np
import pytest

import jaxode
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


KEYS = [f"{k:064x}" for k in range(40)]


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXODE_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxode"


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_a_second_process_builds_only_what_is_new_or_damaged(tmp_path, variable):
    def builds(*rates):
        options = {variable: str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0", "JAXODE_CACHE": ""}
        y, built = np.array(output_of(start_python(SCRIPT, *rates, **options)).split(), float).reshape(-1, 2).T
        np.testing.assert_allclose(y, np.exp(-np.array(rates)), rtol=1e-5)
        return built.tolist()

    assert builds(1, 2) == [1, 1]
    assert builds(2, 3, 1) == [0, 1, 0]
    for entry in (tmp_path / "jaxode").iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert builds(2) == [1]


def test_an_entry_under_another_name_counts_as_missing(place):
    cache.write("first", b"code")
    (place / "second").write_bytes((place / "first").read_bytes())
    assert (cache.read("first"), cache.read("second"), cache.read("third")) == (b"code", None, None)


@pytest.mark.skipif(os.name != "posix", reason="Windows has access lists in place of modes")
def test_the_folder_is_private_and_is_not_used_while_others_can_write_to_it(place, monkeypatch):
    place.mkdir(0o755)
    cache.write(KEYS[0], b"code")
    assert [x.stat().st_mode & 0o777 for x in (place, *place.iterdir())] == [0o700, 0o600]
    for path in (place / KEYS[0], place):
        assert cache.read(KEYS[0]) == b"code"
        path.chmod(0o777)
        assert cache.read(KEYS[0]) is None
        (place / KEYS[0]).chmod(0o600)
    cache.write(KEYS[1], b"code")
    place.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: place.stat().st_uid + 1)
    cache.write(KEYS[2], b"code")
    assert cache.read(KEYS[0]) is None and [x.name for x in place.iterdir()] == KEYS[:1]


def test_what_has_gone_unused_for_longest_makes_room(place, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 10**6)
    place.mkdir(0o700)
    (place / "notes.txt").write_text("Not an entry.")
    for age, key in enumerate(KEYS):
        cache.write(key, bytes(50_000))
        os.utime(place / key, (age, age))
        assert cache.read(KEYS[0]) and sum(x.stat().st_size for x in place.iterdir()) <= cache.MOST_BYTES
    assert cache.read(KEYS[-10]) and not cache.read(KEYS[1]) and (place / "notes.txt").exists()


def test_one_variable_turns_it_off(place, monkeypatch):
    monkeypatch.setenv("JAXODE_CACHE", "0")
    cache.write(KEYS[0], b"code")
    assert not place.exists()
    monkeypatch.setenv("JAXODE_CACHE", "/some/folder")
    with pytest.raises(ValueError, match="JAXODE_CACHE must be 0 or 1"):
        cache.folder()


def test_a_folder_that_cannot_be_made_costs_only_time(place):
    place.write_text("A file is in the way.")
    solution = jaxode.solve(lambda t, y, _: -0.375 * y, (0, 1), 1.0, method="tsit5")
    np.testing.assert_allclose(solution.y, np.exp(-0.375), rtol=1e-6)


EAGER_SCRIPT = """
    import sys, jax, jaxode, numpy as np
    jax.config.update("jax_enable_x64", True)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
    for saves in map(int, sys.argv[1:]):
        compiled.clear()
        sol = jaxode.solve(lambda t, y, k: {"a": -k * y["a"]}, (0, 1), {"a": 1.0}, 2, saveat=np.linspace(0, 1, saves))
        print(np.asarray(sol.ys["a"])[-1], sum("backend_compile" in name for name in compiled))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_for_an_eager_solve(tmp_path):
    def compilations(*saves):
        output = output_of(start_python(EAGER_SCRIPT, *saves, XDG_CACHE_HOME=str(tmp_path), JAXODE_CACHE="1"))
        y, counts = np.array(output.split(), float).reshape(-1, 2).T
        np.testing.assert_allclose(y, np.exp(-2), rtol=1e-5)
        return counts.tolist()

    assert compilations(3, 3) == [1, 0]
    written = {entry: entry.stat().st_ino for entry in (tmp_path / "jaxode").iterdir()}
    assert compilations(3, 4) == [0, 1]
    assert all(entry.stat().st_ino == inode for entry, inode in written.items())
