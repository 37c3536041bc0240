"""A figure of a solve or a sweep, with a panel for each variable that needs one."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxode.labels import optional, path_name
from jaxode.solution import Solution

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

MOST_CURVES = 64  # Members. More are drawn as bands of quantiles.
MOST_PANELS = 36
_MOST_TOGETHER = 6  # Variables that may share a panel.
_ALIKE = 10  # They do if each one's range is at least the whole panel's over this.
_BANDS = (0.5, 0.9)
DASHES = ("-", "--", ":", "-.")
_PANEL_INCHES = (3.0, 2.1)
_SINGLE_INCHES = (6.4, 4.0)
_TITLE_WIDTH = 34  # Characters, over a small panel.
_FLAT = 1e-9  # A smaller relative change is rounding, which the axis must not magnify.


class Saved(NamedTuple):
    """The times, and each component by its name; all shaped (members, times)."""

    ts: np.ndarray
    components: dict[str, np.ndarray]

    @staticmethod
    def of(solution: Solution, names: Sequence[str] | None = None) -> "Saved":
        """Take the saved values from a solution. `names` replace those of its components."""
        if solution.ts is None:
            raise ValueError("There is nothing to plot: pass saveat to solve.")
        ts = np.asarray(solution.ts)
        components: dict[str, np.ndarray] = {}
        for path, leaf in jax.tree.leaves_with_path(solution.ys):
            for index in np.ndindex(leaf.shape[ts.ndim :]):
                name = (path_name(path) or "y") + "".join(f"[{i}]" for i in index)
                values = np.asarray(leaf)[(..., *index)].reshape(-1, ts.shape[-1])
                is_complex = np.iscomplexobj(values)
                components |= {f"Re {name}": values.real, f"Im {name}": values.imag} if is_complex else {name: values}
        if names is not None and len(names) != len(components):
            count = len(components)
            raise ValueError(f"names must have an entry for each of the {count} components; got {len(names)}.")
        return Saved(ts.reshape(-1, ts.shape[-1]), dict(zip(names or components, components.values(), strict=True)))


class Captions(NamedTuple):
    """The words on a figure.

    Attributes:
        title: The figure's title.
        time: The label of the time's axis.
        units: The unit of each component and each varied parameter that has one.
    """

    title: str
    time: str
    units: Mapping[str, str]

    def with_unit(self, name: str) -> str:
        """Return a name, followed by its unit."""
        return f"{name} ({self.units[name]})" if self.units.get(name) else name


def panels(
    solution: Solution,
    *,
    names: Sequence[str] | None = None,
    units: Mapping[str, str] | None = None,
    title: str = "",
    time: str = "t",
) -> "Figure":
    """Draw what a solve or a sweep saved, and return the figure.

    A few variables of like size share one panel; else each has its own. The members of a sweep are coloured by what
    is varied, with a colour bar. More than 64 are drawn as their median, and bands that hold 50% and 90% of them.

    Args:
        solution: From a solve with `saveat`: alone, under `vmap`, or from `sweep`.
        names: A name for each component.
        units: The units of components and of varied parameters, by name.
        title: The figure's title.
        time: The label of the time's axis.

    Returns:
        The figure.

    Examples:
        >>> import jaxode
        >>> sol = jaxode.solve(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, 2.0, saveat=np.linspace(0, 1, 21))
        >>> figure = panels(sol, title="Decay", time="time (s)")
    """
    ok = np.asarray(solution.ok).ravel()
    return draw(Saved.of(solution, names), ok, varied_in(solution), Captions(title=title, time=time, units=units or {}))


def varied_in(solution: Solution) -> dict[str, np.ndarray]:
    """Return each member's value of each number that a sweep varied."""
    labels = solution.labels
    shape = np.shape(solution.status)
    if labels is None or tuple(labels.sizes.values()) != shape:
        return {}
    places = dict(zip(labels.sizes, np.indices(shape), strict=True))
    scalars = {name: own for name, own in labels.coordinates.items() if len(own[0]) == 1 and np.isrealobj(own[1])}
    return {name: np.asarray(values)[places[dims[0]].ravel()] for name, (dims, values) in scalars.items()}


def draw(saved: Saved, ok: np.ndarray, varied: Mapping[str, np.ndarray], captions: Captions) -> "Figure":
    """Do the work of `panels`, given which members succeeded and what was varied."""
    if not saved.components:
        raise ValueError("There is nothing to plot: no variable was saved.")
    shown = most_changing(saved.components)
    groups = [shown] if len(ok) == 1 and _are_alike(saved, captions) else [[name] for name in shown]
    figure, axes = _grid(len(groups), captions.time)
    notes = []
    if len(shown) < len(saved.components):
        notes.append(f"the {len(shown)} of {len(saved.components):,} variables that change most")
    if not ok.all():
        notes.append("the solve failed" if len(ok) == 1 else f"{np.sum(~ok):,} of {len(ok):,} members failed")
    if len(ok) == 1:
        for ax, group in zip(axes, groups, strict=True):
            _draw_one_member(figure, ax, saved, group)
    elif len(ok) > MOST_CURVES and ok.any():
        _draw_bands(figure, dict(zip(shown, axes, strict=True)), saved, ok)
        notes += [f"{captions.with_unit(name)} from {x.min():.3g} to {x.max():.3g}" for name, x in varied.items()]
    else:
        _draw_members(figure, dict(zip(shown, axes, strict=True)), saved, varied, captions)
    for ax, group in zip(axes, groups, strict=True):
        _label(ax, group, captions)
    width = int(10 * figure.get_figwidth())
    heading = [*textwrap.wrap(captions.title, width, max_lines=2), *textwrap.wrap("; ".join(notes), width)]
    if heading:
        figure.suptitle("\n".join(heading), fontsize="medium", parse_math=False)
    return figure


def most_changing(components: Mapping[str, np.ndarray]) -> list[str]:
    """List the variables that get a panel, in their own order: those whose range is largest beside their size."""

    def change(name: str) -> float:
        low, high = _extremes(components[name])
        return round((high - low) / (max(abs(low), abs(high)) or 1), 2)

    chosen = set(sorted(components, key=change, reverse=True)[:MOST_PANELS])
    return [name for name in components if name in chosen]


def _extremes(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def _are_alike(saved: Saved, captions: Captions) -> bool:
    """Tell whether the variables can share a panel: they are few, have one unit, and none would look flat."""
    lows, highs = np.array(list(map(_extremes, saved.components.values()))).T
    have_one_unit = len({captions.units.get(name, "") for name in saved.components}) == 1
    return len(lows) <= _MOST_TOGETHER and have_one_unit and _ALIKE * min(highs - lows) >= max(highs) - min(lows)


def _grid(count: int, time: str) -> tuple["Figure", list["Axes"]]:
    """Make a figure with so many panels, in a grid that is nearly square. The lowest row gets the label `time`."""
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = _SINGLE_INCHES if count == 1 else (columns * _PANEL_INCHES[0] + 0.8, rows * _PANEL_INCHES[1] + 0.9)
    figure = optional("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for ax in axes[-columns:]:
        ax.set_xlabel(time, parse_math=False)
    return figure, axes


def _draw_one_member(figure: "Figure", ax: "Axes", saved: Saved, group: Sequence[str]) -> None:
    lines = [ax.plot(saved.ts[0], saved.components[name][0], linewidth=1.3)[0] for name in group]
    if len(group) > 1:
        _legend(figure, lines, [textwrap.fill(name, _TITLE_WIDTH) for name in group], is_below=False)


def _draw_bands(figure: "Figure", axes: Mapping[str, "Axes"], saved: Saved, ok: np.ndarray) -> None:
    for name, ax in axes.items():
        draw_quantiles(ax, saved.ts, saved.components[name], ok, _BANDS, "C0")
    patch = optional("matplotlib.patches", "plot").Patch
    shades = [patch(color="C0", alpha=alpha, linewidth=0) for alpha in (0.36, 0.2)]  # The inner band lies on the outer.
    names = [f"median of {ok.sum():,} members", *(f"middle {band:.0%}" for band in _BANDS)]
    _legend(figure, [ax.lines[0], *shades], names, is_below=True)


def draw_quantiles(
    ax: "Axes", ts: np.ndarray, values: np.ndarray, ok: np.ndarray, bands: Sequence[float], colour: str
) -> None:
    """Draw the median of the members that succeeded, and bands that hold some fractions of them."""
    times = np.fmax.reduce(ts, axis=0)
    if not ok.any() or np.any(np.abs(ts - times) > 0):
        raise ValueError("Quantiles need members that succeeded, and that share their save times.")
    reached = ~np.isnan(values[ok]).all(0)
    values = values[ok][:, reached]
    quantile = np.nanquantile if np.isnan(values).any() else np.quantile  # The first is many times slower.
    ax.plot(times[reached], quantile(values, 0.5, axis=0), color=colour)
    for band in bands:
        edges = quantile(values, [(1 - band) / 2, (1 + band) / 2], axis=0)
        ax.fill_between(times[reached], *edges, color=colour, alpha=0.2, linewidth=0)


def _draw_members(
    figure: "Figure", axes: Mapping[str, "Axes"], saved: Saved, varied: Mapping[str, np.ndarray], captions: Captions
) -> None:
    """Colour the members by the parameter that takes the most values, and dash them by any others, if those are few."""
    members = np.unique(np.linspace(0, len(saved.ts) - 1, MOST_CURVES).astype(int))
    varied = varied or {"member": np.arange(len(saved.ts))}
    coloured = max(varied, key=lambda name: len(np.unique(varied[name])))
    scale = colour_bar(figure, list(axes.values()), varied[coloured], captions.with_unit(coloured))
    # What else is varied, as the legend would give it for each member.
    others = [", ".join(f"{name} = {x[k]:.3g}" for name, x in varied.items() if name != coloured) for k in members]
    dashes = dict(zip(dict.fromkeys(others), DASHES, strict=False)) if 1 < len(set(others)) <= len(DASHES) else {}
    for name, ax in axes.items():
        for k, other in zip(members, others, strict=True):
            colour = scale.to_rgba(varied[coloured][k])
            dash = dashes.get(other, "-")
            ax.plot(saved.ts[k], saved.components[name][k], color=colour, linestyle=dash, linewidth=1.1)
    if dashes:
        line = optional("matplotlib.lines", "plot").Line2D
        samples = [line([], [], color="0.3", linestyle=dash) for dash in dashes.values()]
        _legend(figure, samples, list(dashes), is_below=True)


def colour_bar(figure: "Figure", axes: Sequence["Axes"], values: np.ndarray, label: str) -> "ScalarMappable":
    """Add a bar for some values, and return what gives their colours. It is logarithmic if they are spaced that way."""
    matplotlib = optional("matplotlib", "plot")
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    low, high = _extremes(distinct)
    middle = np.median(distinct) if len(distinct) else 0
    # Logarithmic values span a decade, and their median is nearer the geometric mean of the ends than the arithmetic.
    is_logarithmic = low > 0 and high > 10 * low and middle < (math.sqrt(low * high) + (low + high) / 2) / 2
    norm = (matplotlib.colors.LogNorm if is_logarithmic else matplotlib.colors.Normalize)(low, high)
    colours = matplotlib.colors.ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.92, 256)))
    scale = optional("matplotlib.cm", "plot").ScalarMappable(norm, colours)
    shrink = min(1, _SINGLE_INCHES[1] / figure.get_figheight())
    figure.colorbar(scale, ax=axes, shrink=shrink, pad=0.02).set_label(label, parse_math=False)
    return scale


def _legend(figure: "Figure", handles: Sequence["Artist"], names: Sequence[str], is_below: bool) -> None:
    """Add a legend. Its texts are set afterwards, since Matplotlib leaves out a name that begins with an underscore."""
    legend = figure.legend(
        handles,
        ["-"] * len(names),
        loc="outside lower center" if is_below else "outside right center",
        ncols=len(names) if is_below else 1,
        frameon=False,
        fontsize="small",
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def _label(ax: "Axes", group: Sequence[str], captions: Captions) -> None:
    """Give the panel of a group of variables its title, its unit and its ticks."""
    if len(group) == 1:
        ax.set_title(textwrap.fill(group[0], _TITLE_WIDTH, max_lines=2), fontsize="medium", parse_math=False)
    ax.set_ylabel(captions.units.get(group[0], ""), fontsize="small", parse_math=False)
    ax.tick_params(labelsize="small")
    ax.margins(x=0.01)
    low, high = ax.get_ylim()
    if high - low < _FLAT * abs(high):
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    # An offset or a power of ten would be written where the title is, so each tick carries its whole number.
    low, high = ax.get_ylim()
    digits = 2 + math.ceil(math.log10(max(abs(low), abs(high)) / (high - low) + 1))
    ax.yaxis.set_major_formatter(lambda value, _: f"{0 if abs(value) < _FLAT * (high - low) else value:.{digits + 1}g}")
