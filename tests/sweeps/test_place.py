"""A store touches nothing but its own files, whatever its URL, its names and its file system."""

import json
import zipfile
from pathlib import Path

import fsspec
import jax
import numpy as np
import pytest
import xarray

from jaxode.sweeps.place import Remote
from tests.sweeps.test_run import EXPECTED, grid


@pytest.fixture(params=["memory", "local"])
def root(request, tmp_path, monkeypatch):
    """A URL. Sent through fsspec as any other would be, `local://` stands for the file systems with real folders."""
    monkeypatch.setattr("jaxode.sweeps.store.place_of", Remote)
    return f"{request.param}://{tmp_path}"


def files_at(url):
    files, path = fsspec.url_to_fs(url)
    return {name.removeprefix(f"{path}/"): files.cat_file(name) for name in files.find(path)}


def write(url, contents):
    files, path = fsspec.url_to_fs(url)
    for name, data in contents.items():
        files.makedirs(f"{path}/{name}".rpartition("/")[0], exist_ok=True)
        files.pipe_file(f"{path}/{name}", data)


@pytest.mark.parametrize("name", ["run[1].zarr", "run?.zarr", "*"])
def test_a_url_is_not_a_pattern(root, name):
    beside = {f"run1.zarr/{file}": b"another's" for file in ("zarr.json", "y/zarr.json", "y/c/0/0", "status/c/0/1")}
    write(root, beside)
    np.testing.assert_allclose(grid(store=f"{root}/{name}").check().to_xarray().y, EXPECTED, rtol=1e-6)
    assert {file: data for file, data in files_at(root).items() if not file.startswith(f"{name}/")} == beside


def bracketed(sol):
    """Reduce a solution to results whose names, read as patterns, would match one another."""
    return {"A": sol.y, "AB": 2 * sol.y, "[A]": 3 * sol.y, "[AB]": 4 * sol.y, "*": 5 * sol.y, "?": 6 * sol.y}


def test_a_name_is_not_a_pattern_when_written_or_made_anew(root):
    url = f"{root}/new/folders/run.zarr"
    stored = grid(store=url, reduce=bracketed).check()
    xarray.testing.assert_equal(stored.to_xarray(), grid(reduce=bracketed).to_xarray())
    whole = files_at(url)
    write(url, {"reduced.[A]/zarr.json": b"", "reduced.[A]/c/9/9": b"stale"})
    np.testing.assert_allclose(grid(store=url, reduce=bracketed).check().reduced["[A]"], 3 * EXPECTED, rtol=1e-6)
    assert files_at(url) == whole


@pytest.mark.parametrize("version", [1, 2])
def test_a_store_of_each_format_resumes_at_a_url(root, version):
    url = f"{root}/old[{version}].zarr"
    with zipfile.ZipFile(Path(__file__).with_name(f"format_{version}.zip")) as archive:
        write(url, {name: archive.read(name) for name in archive.namelist() if not name.endswith("/")})
    if json.loads(files_at(url)["zarr.json"])["attributes"]["jaxode"]["jax"] != jax.__version__:
        pytest.skip("Another version of JAX may trace the model differently.")
    sol = grid(store=url, saveat=[0.5]).check()
    np.testing.assert_allclose(sol.y, EXPECTED, rtol=1e-6)
    assert sol.to_xarray().attrs["jaxode"]["format_version"] == version


@pytest.mark.parametrize("scheme", ["file", "memory"])
def test_litter_is_left_alone_and_anything_else_is_refused(tmp_path, scheme):
    root = f"{scheme}://{tmp_path}"
    litter = dict.fromkeys([".DS_Store", "._run", "Thumbs.db", "desktop.ini"], b"litter")
    write(f"{root}/run[1]", litter)
    np.testing.assert_allclose(grid(store=f"{root}/run[1]").check().y, EXPECTED, rtol=1e-6)
    assert litter.items() <= files_at(f"{root}/run[1]").items()
    used = litter | {".notes": b"mine"}
    write(f"{root}/used", used)
    with pytest.raises(ValueError, match="not a jaxode sweep"):
        grid(store=f"{root}/used")
    with pytest.raises(ValueError, match="is a file"):
        grid(store=f"{root}/used/.notes")
    assert files_at(f"{root}/used") == used
