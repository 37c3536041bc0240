"""`python -m jaxode problem.yaml`."""

import argparse
import csv
import sys
import warnings
from pathlib import Path

import numpy as np

from jaxode.fit import Outcome, Result
from jaxode.labels import optional
from jaxode.petab.problem import Problem, load
from jaxode.status import Status

_FILES = ("starts.jsonl", "parameters.tsv", "summary.txt", "waterfall.png", "fit.png", "intervals.tsv", "profiles.png")
_MOST_DRAWN = 144  # Panels in one picture.
_DPI = 150
_INTERRUPTED = 130  # The exit code that shells give to a program which Ctrl-C has ended.


def run(options: argparse.Namespace) -> int:
    """Describe a problem, or fit it. Return 1 if there is no likelihood or no estimate, and 130 after Ctrl-C."""
    if options.starts is None and (options.out or options.intervals or options.seed is not None):
        raise ValueError("Say how many starts to fit from, as in --starts 1000.")
    chosen = {name: getattr(options, name) for name in ("method", "backend", "rtol", "atol", "max_steps")}
    problem = load(options.model, **chosen)
    print(problem, flush=True)
    if options.starts is None:
        return _describe(problem)
    folder = None if options.out is None else _checked_folder(problem, Path(options.out))
    store = None if folder is None else folder / "starts.jsonl"
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(message, file=sys.stderr)
        result = problem.fit(options.starts, options.seed or 0, store=store)
        print(f"\n{result}", flush=True)
        if np.isinf(result.values[0]):
            return 1
        if folder is not None:
            _write(folder, problem, result)
        if Outcome.INTERRUPTED in result.outcomes or len(result.values) < options.starts:
            return _INTERRUPTED
        if options.intervals:
            _report_intervals(folder, result)
    return 0


def _describe(problem: Problem) -> int:
    """Print the likelihood at the nominal values, or why there is none. Return the exit code."""
    if missing := [name for name, value in problem.nominal.items() if np.isnan(value)]:
        print(f"There is no likelihood to give: {missing[0]} has no nominal value. To fit, give --starts 1000.")
        return 0
    evaluation = problem._evaluate(problem._space.pack(problem.nominal))
    if status := Status(int(evaluation.status)):  # Any status but 0 is a failure.
        print(f"At the nominal values a solve fails, with {status.name}. {status.advice}", file=sys.stderr)
        return 1
    log_likelihood = float(problem.log_likelihood(problem.nominal))
    figures = {"log-likelihood": log_likelihood, "chi2": evaluation.chi2, "objective": evaluation.objective}
    print("At the nominal values:", *(f"  {name:14} {float(x):.10g}" for name, x in figures.items()), sep="\n")
    if not np.isfinite(log_likelihood):
        print(
            "An observable is not finite, or is not above 0 on a log scale; or a noise is not above 0.", file=sys.stderr
        )
        return 1
    print("To fit it, give the number of starts, as in --starts 1000 --out result.")
    return 0


def _checked_folder(problem: Problem, folder: Path) -> Path:
    """Return the folder for the results. Refuse now what would otherwise fail after the work is done."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder; {str(folder)!r} is a file.")
    for name in _FILES:
        problem._refuse_to_replace(folder / name)
        if (folder / name).exists() and not (folder / "starts.jsonl").exists():
            raise ValueError(
                f"{str(folder / name)!r} is not from a fit, and would be replaced. Give --out another folder."
            )
    optional("matplotlib", "petab").use("agg")
    return folder


def _write(folder: Path, problem: Problem, result: Result) -> None:
    """Write a fit's parameter table, summary and pictures."""
    from jaxode import plot

    problem.write_parameters(folder / "parameters.tsv", result.best)
    (folder / "summary.txt").write_text(f"{result}\n", encoding="utf-8")
    names = list(dict.fromkeys(series.quantity for series in problem._series()))[:_MOST_DRAWN]
    plot.waterfall(result).figure.savefig(folder / "waterfall.png", dpi=_DPI)  # type: ignore[union-attr]
    plot.fit(result, names=names)[0].figure.savefig(folder / "fit.png", dpi=_DPI)  # type: ignore[union-attr]
    for name in ("intervals.tsv", "profiles.png"):  # They would be those of an earlier estimate.
        (folder / name).unlink(missing_ok=True)


def _report_intervals(folder: Path | None, result: Result) -> None:
    """Print each parameter's interval from its profile; and with a folder, write those and draw the profiles."""
    profiles = result.profiles()
    rows = [(name, profile.estimate, *profile.interval()) for name, profile in profiles.items()]
    width = max(map(len, profiles))
    print("\n95% intervals:", *(f"{name:{width}}  {low:12.6g}  {high:12.6g}" for name, _, low, high in rows), sep="\n")
    if folder is not None:
        from jaxode import plot

        with (folder / "intervals.tsv").open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            writer.writerows([("parameterId", "estimate", "low", "high"), *rows])
        panels = plot.profiles(list(profiles.values())[:_MOST_DRAWN])
        panels[0].figure.savefig(folder / "profiles.png", dpi=_DPI)  # type: ignore[union-attr]
