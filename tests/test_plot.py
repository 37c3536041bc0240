from dataclasses import replace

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


def test_trajectories_are_drawn_with_their_names(ensemble):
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


def made_of(ensemble, ys):
    """Return one member's solution, with other values saved."""
    return replace(jax.tree.map(lambda x: x[0], ensemble), ys=ys)


def test_variables_share_a_panel_only_if_they_are_few_and_alike(ensemble):
    alike = made_of(ensemble, {"_a": TIMES, "b": 2 - TIMES})
    figure = plot.panels(alike, title="Two", units={"_a": "m", "b": "m"})
    assert len(figure.axes) == 1 and [text.get_text() for text in figure.legends[0].get_texts()] == ["_a", "b"]
    assert figure.get_suptitle() == "Two" and figure.axes[0].get_ylabel() == "m"
    assert len(plot.panels(alike, units={"_a": "m", "b": "s"}).axes) == 2
    assert [ax.get_title() for ax in plot.panels(made_of(ensemble, {"a": TIMES, "b": 1e3 * TIMES})).axes] == ["a", "b"]


def test_of_very_many_variables_those_that_change_most_are_drawn(ensemble):
    many = made_of(ensemble, np.column_stack([np.ones((5, 10)), np.outer(TIMES, np.arange(1, 37))]))
    figure = plot.panels(many)
    assert [ax.get_title() for ax in figure.axes] == [f"y[{k}]" for k in range(10, 46)]
    assert "36 of 46" in figure.get_suptitle()
    assert len(plot.trajectories(replace(many, ys=many.ys[:, :25])).get_legend().get_texts()) == 25


def test_a_large_ensemble_is_drawn_as_bands_without_its_failures(ensemble):
    large = jax.tree.map(lambda x: np.concatenate([x] * 10), ensemble)
    (ax,) = (figure := plot.panels(large)).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp(-1.5 * TIMES), rtol=1e-5)
    assert len(ax.collections) == 2 and "10 of 120 members failed" in figure.get_suptitle()
