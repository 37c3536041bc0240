"""Stores on disks that ignore case, lose files or are far away."""

import asyncio
import shutil
from pathlib import Path

import fsspec
import jax
import numpy as np
import pytest
import xarray
from hypothesis import example, given, settings
from hypothesis import strategies as st
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype

from jaxode import SolveError, methods, sweep, vary
from jaxode.sweeps import identity
from jaxode.sweeps.place import Remote
from jaxode.sweeps.remote import LiteralStore
from tests.helpers import quick_only
from tests.sweeps.test_run import EXPECTED, contents, grid

AWKWARD = ["V", "v", "T", "\\theta", "rate a", "a/b", "a_b", "con", "zarr.json", "..", "é", "e\u0301", "x" * 300, "a:b"]
NAMES = st.sampled_from(AWKWARD) | st.text(min_size=1, max_size=3)


@pytest.mark.slow
@settings(max_examples=3)
@given(keys=st.lists(NAMES, min_size=4, max_size=4, unique=True), dim=st.sampled_from(["T", "Y", "a b", "\\k", "nul"]))
@example(keys=["V", "v", "a/b", "a_b"], dim="T")
def test_any_name_comes_back(tmp_path_factory, keys, dim):
    def run(**options):
        y0 = dict(zip(keys, np.arange(1.0, 5), strict=True))
        rates = vary([1.0, 2, 3], dim)
        return sweep(lambda t, y, k: jax.tree.map(lambda x: -k * x, y), (0, 1), y0, rates, method="bs3", **options)

    store = tmp_path_factory.mktemp("store")
    stored = run(store=store)
    xarray.testing.assert_equal(stored.to_xarray(), run().to_xarray())
    np.testing.assert_allclose([stored.y[key][0] for key in keys], np.arange(1, 5) / np.e, rtol=1e-5)
    names = [path.name for path in store.iterdir()]
    assert len({name.lower() for name in names}) == len(names) == len(stored.to_xarray().variables) + 1
    assert all(name.isascii() and not set(name) & set(' \\/:*?"<>|') for name in names)


DAMAGE = {
    "missing": Path.unlink,
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "one bit": lambda file: file.write_bytes((data := file.read_bytes())[:-6] + bytes([data[-6] ^ 1]) + data[-5:]),
}


@pytest.mark.parametrize("damage", quick_only(["missing", "cut"], DAMAGE))
def test_lost_data_is_noticed_and_solved_again(tmp_path, damage):
    sol = grid(store=tmp_path)
    whole = contents(tmp_path)
    untouched = (tmp_path / "y/c/0/0").stat().st_mtime_ns
    for file in ("y/c/1/1", "stats.rejected/c/2/0", "rate/c/0"):
        DAMAGE[damage](tmp_path / file)
    with pytest.raises(SolveError, match="lost data in 2 of its 6 chunks"):
        sol.check()
    for read in (lambda: sol.y[1], lambda: sol.y[..., -1], lambda: sol.to_xarray().load()):
        with pytest.raises(OSError, match="lost data"):
            read()
    np.testing.assert_allclose(sol.y[0], EXPECTED[0], rtol=1e-6)
    grid(store=tmp_path).check()
    assert contents(tmp_path) == whole and (tmp_path / "y/c/0/0").stat().st_mtime_ns == untouched


def test_an_array_that_is_lost_whole(tmp_path):
    grid(store=tmp_path)
    shutil.rmtree(tmp_path / "y")
    (tmp_path / "t/zarr.json").write_text("")
    np.testing.assert_allclose(grid(store=tmp_path).check().y, EXPECTED, rtol=1e-6)


@pytest.mark.parametrize("version", [1, 2])
def test_a_damaged_store_of_each_format_resumes(tmp_path, version):
    """Each archive holds a sweep that was stopped after three of its six chunks. Never write one again."""
    shutil.unpack_archive(Path(__file__).with_name(f"format_{version}.zip"), tmp_path)
    data = xarray.open_zarr(tmp_path, consolidated=False).load()
    assert data.attrs["jaxode"]["format_version"] == version
    np.testing.assert_allclose(data.y[0], EXPECTED[0], rtol=1e-6)
    (tmp_path / "y/c/0/1").unlink()
    if data.attrs["jaxode"]["jax"] == jax.__version__:  # Another version may trace the model differently.
        np.testing.assert_allclose(grid(store=tmp_path, saveat=[0.5]).check().y, EXPECTED, rtol=1e-6)


def test_method_objects_keep_the_digests_that_released_stores_hold():
    digest = identity._digest([methods.named(name) for name in methods.NAMES])
    assert digest == "8a3be8f67324518542544f7a265b7d847106984ac714251f211adf370e2c62f3"


@pytest.mark.parametrize("scheme", ["memory", "file", "local"])
def test_a_store_at_a_url(tmp_path, monkeypatch, scheme):
    monkeypatch.chdir(tmp_path)
    url = f"{scheme}://{tmp_path}/store"
    xarray.testing.assert_equal(grid(store=url).to_xarray(), xarray.open_zarr(url, consolidated=False))
    fsspec.filesystem(scheme).rm_file(f"{tmp_path}/store/y/c/1/0")
    np.testing.assert_allclose(grid(store=url).check().y, EXPECTED, rtol=1e-6)
    assert [path.name for path in tmp_path.iterdir()] == ["store"] * (scheme != "memory")
    with pytest.raises(ValueError, match="differs in its options"):
        grid(store=url, rtol=1e-4)


def test_a_masked_array_is_refused():
    with pytest.raises(ValueError, match="masked entries"):
        vary(np.ma.masked_equal([1.0, -999.0], -999.0))


def test_a_store_at_a_url_lists_its_files_and_reads_parts_of_them(tmp_path):
    place = Remote(f"memory://{tmp_path}/parts")
    place.replace("y/c/0", b"abcdef")
    store = LiteralStore(place)
    ranges = [RangeByteRequest(1, 3), OffsetByteRequest(4), SuffixByteRequest(3), None]

    async def use():
        parts = await store.get_partial_values(default_buffer_prototype(), [("y/c/0", each) for each in ranges])
        return [x.to_bytes() for x in parts], [x async for x in store.list()], [x async for x in store.list_dir("y")]

    assert asyncio.run(use()) == ([b"bc", b"ef", b"def", b"abcdef"], ["y/c/0"], ["c"])
    assert store == LiteralStore(place) != store.with_read_only(True)


def test_a_stored_array_tells_its_length_and_shape(tmp_path):
    y = grid(store=tmp_path).y
    assert len(y) == len(EXPECTED) and str(EXPECTED.shape) in repr(y)
