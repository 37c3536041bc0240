"""Sweeps over random paths."""

import numpy as np
import pytest

import jaxode
from jaxode import Noise, vary
from tests.stochastic.checks import keys, nothing, proportional


def test_a_sweep_varies_keys_in_chunks_and_its_store_knows_the_noise(tmp_path):
    def run(g=proportional, seed=0, **options):
        noise = Noise(g, vary(keys(7, seed), "path"))
        return jaxode.sweep(nothing, (0, 1), 1.0, vary([0.1, 0.4], "sigma"), dt=0.1, noise=noise, **options)

    alone = jaxode.solve(nothing, (0, 1), 1.0, 0.4, dt=0.1, noise=Noise(proportional, keys(7)[5]))
    stored = run(chunk_size=3, store=tmp_path / "paths")
    assert stored.to_xarray()["y"].sel(sigma=0.4)[5] == alone.y
    np.testing.assert_array_equal(run(store=tmp_path / "paths").y, run().y)
    for other in ({"g": lambda t, y, sigma, dw: sigma * y**2 * dw}, {"seed": 1}):
        with pytest.raises(ValueError, match="differ"):
            run(store=tmp_path / "paths", **other)
