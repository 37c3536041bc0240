"""Pictures of solutions, methods and fits. All but `panels` draw on `ax`, or on a new figure, and return the axes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxode import analysis
from jaxode.fit.plots import fit, profiles, waterfall
from jaxode.labels import optional
from jaxode.methods.base import Method
from jaxode.panels import DASHES, Saved, draw_quantiles, panels
from jaxode.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "fit",
    "panels",
    "profiles",
    "quantiles",
    "stability_region",
    "steps",
    "trajectories",
    "waterfall",
    "work_precision",
]

_pyplot = optional("matplotlib.pyplot", "plot")
_COLOURS = 10  # In Matplotlib's default cycle.
_MOST_IN_A_COLUMN = 20  # Of a legend.
_MOST_IN_LEGEND = _COLOURS * len(DASHES)  # No more can be told apart.
_NAMED = "component"  # Marks a line that belongs in the legend, whatever its label.


def _axes(ax: Axes | None) -> Axes:
    return ax or _pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]


def _finish(ax: Axes, **labels: str) -> Axes:
    """Label the axes, and add a legend: inside them if it is short, and else beside them."""
    ax.set(**labels)
    # Matplotlib would leave out a name that begins with an underscore, as ids in SBML often do, unless it is given.
    named = [line for line in ax.get_lines() if line.get_gid() == _NAMED]
    handles = list(dict.fromkeys([*ax.get_legend_handles_labels()[0], *named]))
    if not 0 < len(handles) <= _MOST_IN_LEGEND:
        return ax
    placeholders = ["-"] * len(handles)
    if len(handles) <= _COLOURS:
        legend = ax.legend(handles, placeholders, fontsize="small")
    else:
        columns = math.ceil(len(handles) / _MOST_IN_A_COLUMN)
        legend = ax.legend(
            handles, placeholders, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), ncols=columns
        )
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())
    return ax


def _style(component: int) -> dict[str, Any]:
    """Once the colours are used up, they come again with other dashes."""
    return {"color": f"C{component}", "linestyle": DASHES[component // _COLOURS % len(DASHES)]}


def trajectories(
    solution: Solution, *, names: Sequence[str] | None = None, members: int = 50, ax: Axes | None = None
) -> Axes:
    """Draw each saved component against time, for up to so many members. For many components, see `panels`.

    Args:
        solution: From a solve with `saveat`: alone, under `vmap`, or from a sweep.
        names: A label for each saved component.
        members: The most members to draw.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxode
        >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, saveat=np.linspace(0, 1, 21))
        >>> ax = trajectories(sol, names=["A"])
    """
    ax = _axes(ax)
    ts, components = Saved.of(solution, names)
    shown = np.unique(np.linspace(0, len(ts) - 1, members).astype(int))
    for k, (name, values) in enumerate(components.items()):
        ax.plot(ts[shown].T, values[shown].T, alpha=max(0.2, len(shown) ** -0.5), **_style(k))
        ax.plot([], [], label=name, gid=_NAMED, **_style(k))
    return _finish(ax, xlabel="t")


def quantiles(
    solution: Solution,
    *,
    names: Sequence[str] | None = None,
    bands: Sequence[float] = (0.5, 0.9),
    ax: Axes | None = None,
) -> Axes:
    """Draw an ensemble's median, and bands that hold these fractions of it. Failed members are left out.

    Args:
        solution: From an ensemble with `saveat`.
        names: A label for each saved component.
        bands: The share of the members that each band holds.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> import jaxode
        >>> rates, times = jaxode.vary(np.linspace(1, 3, 50)), np.linspace(0, 1, 21)
        >>> ax = quantiles(jaxode.sweep(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, rates, saveat=times))
    """
    ax = _axes(ax)
    ts, components = Saved.of(solution, names)
    for k, (name, values) in enumerate(components.items()):
        draw_quantiles(ax, ts, values, np.asarray(solution.ok).ravel(), bands, f"C{k}")
        ax.lines[-1].set(label=name, gid=_NAMED, **_style(k))
    return _finish(ax, xlabel="t")


def steps(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Draw one member's step size, and on a second axis its order if that varies.

    Args:
        solution: From one solve with `dense=True`.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes of the step size.

    Examples:
        >>> import jaxode
        >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, dense=True)
        >>> ax = steps(sol)
    """
    if solution.dense is None or np.ndim(solution.t):
        raise ValueError("steps needs one member's solution, from a solve with dense=True.")
    ax = _axes(ax)
    dense = solution.dense
    count = int(solution.stats.steps)
    edges = dense.t0 + np.append(0, dense.end[:count])
    orders = np.asarray(dense.order[:count])
    ax.stairs(np.abs(dense.h[:count]), edges, baseline=None, color="C0")
    ax.set(xlabel="t", yscale="log")
    ax.set_ylabel("step size", color="C0")
    if len(set(orders.tolist())) > 1:
        twin = ax.twinx()
        twin.stairs(orders, edges, baseline=None, color="C1", alpha=0.7)
        twin.set_yticks(range(1, orders.max() + 1))
        twin.set_ylabel("order", color="C1")
    return ax


def stability_region(
    methods: str | Method | Sequence[str | Method] | Mapping[str, str | Method],
    *,
    window: Sequence[float] = (-6, 3, -4.5, 4.5),
    ax: Axes | None = None,
) -> Axes:
    """Shade where a method is stable; or each of a list of them, or of a dict by label.

    Args:
        methods: Names of methods, or method objects.
        window: The left, right, bottom and top of the picture.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> ax = stability_region(["euler", "rk4"])
    """
    if not isinstance(methods, Mapping):
        listed = methods if isinstance(methods, Sequence) and not isinstance(methods, str) else [methods]
        methods = {m if isinstance(m, str) else f"{type(m).__name__}, order {m.order}": m for m in listed}
    ax = _axes(ax)
    x, y = np.meshgrid(np.linspace(window[0], window[1], 240), np.linspace(window[2], window[3], 240))
    for colour, (label, method) in enumerate(methods.items()):
        growth = np.minimum(analysis.amplification(method, x + 1j * y), 2)
        ax.contourf(x, y, growth, [-1, 1], colors=f"C{colour}", alpha=0.3 / len(methods) ** 0.8)
        ax.contour(x, y, growth, [1], colors=f"C{colour}")
        ax.plot([], [], color=f"C{colour}", label=label)
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.5", linewidth=0.6)
    return _finish(ax, xlabel="Re hλ", ylabel="Im hλ", aspect="equal")


def work_precision(curves: Mapping[str, tuple[ArrayLike, ArrayLike]], *, ax: Axes | None = None) -> Axes:
    """Draw work against error, given (errors, work) by label. Lower is better.

    Args:
        curves: For each label, some errors and the work that each took.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> ax = work_precision({"tsit5": ([1e-3, 1e-6], [40, 130])})
    """
    ax = _axes(ax)
    for (label, (errors, work)), marker in zip(curves.items(), "os^vDP*Xhp" * len(curves), strict=False):
        ax.loglog(errors, work, marker=marker, markersize=4, label=label)
    ax.xaxis.set_inverted(True)
    ax.grid(alpha=0.3)
    return _finish(ax, xlabel="error", ylabel="work")
