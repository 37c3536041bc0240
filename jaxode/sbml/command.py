"""`python -m jaxode model.xml`."""

import argparse
import csv
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from jaxode.labels import optional
from jaxode.sbml.inventory import listed
from jaxode.sbml.model import Model, load
from jaxode.sbml.picture import save_picture
from jaxode.solution import Solution, SolveError
from jaxode.status import Status
from jaxode.sweeps.grid import is_free_name, vary

_POINTS = 101  # Saved times, unless --points is given: a hundred equal intervals.
_SOLVE_OPTIONS = ("method", "backend", "rtol", "atol", "max_steps")


def _assignments(flag: str, items: list[str] | None) -> Iterator[tuple[str, str]]:
    """Yield the id and the text of the value in each ID=VALUE that was given to a flag."""
    for item in items or ():
        name, equals, value = (part.strip() for part in item.rpartition("="))
        if not name or not equals:
            raise ValueError(f"{flag} takes ID=VALUE; got {item!r}.")
        yield name, value


def _number(name: str, text: str) -> float:
    """Read a number that was given for the parameter `name`."""
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"The value for {name} must be a number, such as 1.5e-3; got {text!r}.") from None


def _values(name: str, text: str) -> np.ndarray:
    """Read the values that `--vary` gives a parameter: A,B,... or FROM:TO:COUNT, which may end in :log or :lin."""
    if ":" not in text:
        return np.array([_number(name, item) for item in text.split(",")])
    first, last, *rest = text.split(":")
    count = rest[0] if rest else ""
    spacing = rest[1:]
    if not count.isdigit() or int(count) < 1 or spacing not in ([], ["log"], ["lin"]):
        raise ValueError(f"--vary takes ID=FROM:TO:COUNT, with :log for equal ratios, or ID=A,B,...; got {text!r}.")
    start = _number(name, first)
    stop = _number(name, last)
    if spacing != ["log"]:
        return np.linspace(start, stop, int(count))
    if start * stop <= 0:
        raise ValueError(f"With :log, both ends must have the same sign, and not be 0; got {text!r}.")
    return np.geomspace(start, stop, int(count))


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after the work is done."""
    if options.out is not None and Path(options.out).suffix.lower() not in (".csv", ".zarr"):
        raise ValueError(f"--out must end in .csv or .zarr; got {options.out!r}.")
    if options.plot is not None:
        kinds = optional("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
        if Path(options.plot).suffix.lower()[1:] not in kinds:
            raise ValueError(f"--plot must end in .png, .svg or .pdf; got {options.plot!r}.")
    for path in (Path(name) for name in (options.out, options.plot) if name is not None):
        if not path.parent.is_dir():
            raise ValueError(f"There is no folder {str(path.parent)!r} to write {path.name!r} in.")


def _write_csv(
    file: TextIO, solution: Solution, times: np.ndarray, varied: dict[str, np.ndarray], names: list[str]
) -> None:
    """Write a row for each time of each member. The header holds ids, or the names that the user typed."""
    writer = csv.writer(file, lineterminator="\n")
    status = np.asarray(solution.status).reshape([len(x) for x in varied.values()])
    columns = [np.asarray(solution.ys[name]).reshape(*status.shape, len(times)) for name in names]
    writer.writerow([*varied, "time", *names, *(["status"] if varied else [])])
    for index in np.ndindex(status.shape):
        given = [float(values[k]) for values, k in zip(varied.values(), index, strict=True)]
        outcome = [Status(int(status[index])).name] if varied else []
        table = np.column_stack([times, *(column[index] for column in columns)])
        writer.writerows([*given, *row, *outcome] for row in table.tolist())


def _selection(model: Model, items: list[str] | None) -> list[str]:
    """Return the keys that `--select` asks for. A name may hold a comma itself."""
    names = set(model.names.values())
    keys = []
    for item in items or ():
        parts = [item] if item.strip() in names else item.split(",")
        keys += [part.strip() for part in parts]
    if not keys and (left_out := model._inventory.left_out):
        print(f"Not saved: {listed(left_out)}. To save all that changes, add --select all.", file=sys.stderr)
    return list(model._inventory.checked_selection(keys or None))


def _parameters(options: argparse.Namespace) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Return the values from `--set`, and those from `--vary` in the order of their ids."""
    set_items = list(_assignments("--set", options.set))
    vary_items = list(_assignments("--vary", options.vary))
    if len(dict(set_items + vary_items)) < len(set_items + vary_items):
        raise ValueError("An id is given more than once in --set and --vary.")
    fixed = {name: _number(name, text) for name, text in set_items}
    varied = {name: _values(name, text) for name, text in sorted(vary_items)}
    return fixed, varied


def _sweep(
    model: Model,
    span: tuple[float, float],
    fixed: dict[str, float],
    varied: dict[str, np.ndarray],
    **options: Any,
) -> Solution:
    """Sweep over the `varied` parameters. If there are none, the end is varied over its one value, to fill a store."""
    swept = {name: vary(values, name if is_free_name(name) else f"varied {name}") for name, values in varied.items()}
    start, end = span
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* members failed")  # `run` describes them.
        return model.sweep(span if varied else (start, vary([end])), fixed | swept, **options)


def run(options: argparse.Namespace) -> int:
    """Solve, and write what was asked for. Return 1 if any member failed."""
    model = load(Path(options.model))
    if options.until is None:
        if options.out or options.plot or options.vary or options.set:
            raise ValueError("Give the end of the span, as in --until 100.")
        print(f"{model.describe()}\n\nTo solve it, give the end of the span, as in --until 100.")
        return 0
    _check_outputs(options)
    span = (options.start or 0.0, options.until)
    points = _POINTS if options.points is None else options.points
    if points < 2 or not np.isfinite(span).all():
        raise ValueError(f"--points must be at least 2, and the span finite; got {points} and {span}.")
    fixed, varied = _parameters(options)
    names = _selection(model, options.select)
    times = np.linspace(*span, points)
    is_zarr = options.out is not None and options.out.lower().rstrip("/").endswith(".zarr")
    chosen = {name: getattr(options, name) for name in _SOLVE_OPTIONS}
    chosen["select"] = names
    if varied or is_zarr:
        solution = _sweep(model, span, fixed, varied, store=options.out if is_zarr else None, saveat=times, **chosen)
    else:
        solution = model.solve(span, fixed, saveat=times, **chosen)
    if options.out is None:
        _write_csv(sys.stdout, solution, times, varied, names)
    elif not is_zarr:
        partial = Path(f"{options.out}.partial")
        with partial.open("w", encoding="utf-8", newline="") as file:
            _write_csv(file, solution, times, varied, names)
        os.replace(partial, options.out)
    if options.plot is not None:
        save_picture(options.plot, model, span, fixed, varied, steps=int(np.max(solution.stats.steps)), options=chosen)
    try:
        solution.check()
    except SolveError as error:
        print(error, file=sys.stderr)
        return 1
    return 0
