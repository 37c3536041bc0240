import jax
import matplotlib
import numpy as np
import pytest

import jaxode
from jaxode import plot
from tests.helpers import decay

matplotlib.use("agg")
TIMES, RATES = np.linspace(0, 1, 5), np.linspace(1, 2, 11)


@pytest.fixture(scope="module")
def ensemble():
    return jax.vmap(lambda k: jaxode.solve(decay, (0, 1), 1.0, k, saveat=TIMES))(np.append(RATES, np.nan))


def test_trajectories(ensemble):
    ax = plot.trajectories(ensemble, names=["amount"])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp(-TIMES), rtol=1e-5)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["amount"]


def test_quantiles_leave_out_failures(ensemble):
    ax = plot.quantiles(ensemble, bands=[0.8])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp(-1.5 * TIMES), rtol=1e-5)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(np.exp(-1.9), rel=1e-5)


def test_steps_and_orders(ensemble):
    ax = plot.steps(jaxode.solve(decay, (0, 3), 1.0, 1.0, method="bdf", dense=True))
    sizes, orders = (axes.patches[0].get_data().values for axes in ax.figure.axes)
    assert sizes.sum() == pytest.approx(3) and (orders[0], orders.max()) == (1, 5)
    with pytest.raises(ValueError, match="dense=True"):
        plot.steps(ensemble)


def test_the_stability_region_of_euler_is_a_circle():
    x, y = plot.stability_region("euler").collections[1].get_paths()[0].vertices.T
    np.testing.assert_allclose(np.hypot(x + 1, y), 1, atol=1e-3)


def test_work_precision():
    ax = plot.work_precision({"a": ([1e-3, 1e-6], [1, 4])})
    assert ax.xaxis_inverted() and ax.get_yscale() == "log" and list(ax.lines[0].get_ydata()) == [1, 4]
