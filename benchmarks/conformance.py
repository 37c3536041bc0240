"""Run the semantic cases of the SBML Test Suite, and print passes, refusals and wrong answers by tag.

Get the suite from github.com/sbmlteam/sbml-test-suite. Each case is run at every level that the folder holds.
"""

import argparse
import csv
import re
import sys
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxode
from benchmarks.suites import add_options, run_all
from jaxode import sbml
from jaxode.sbml.errors import NotSupported

VERDICTS = ("passed", "refused", "failed", "wrong")  # A case gets the last that any of its files does.
# What a case may be refused for. Random orders are run, but with one seed, which may be an unlucky one.
OUT_OF_SCOPE = {"fbc", "CSymbolDelay", "FastReaction", "RandomEventExecution"}
SECONDS = 1800  # For one case.


class Outcome(NamedTuple):
    """How a case went. "failed" means an error or a failing status, and "wrong" a success with other values."""

    case: str
    verdict: str
    detail: str


def fields_of(path: Path) -> dict[str, list[str]]:
    """Read lines of the form `name: a, b`."""
    pairs = re.findall(r"^(\w+):(.*)$", path.read_text(errors="replace"), re.MULTILINE)
    return {name: [item.strip() for item in items.split(",") if item.strip()] for name, items in reversed(pairs)}


def tags_of(case: Path) -> set[str]:
    """Return a case's tags."""
    fields = fields_of(case / f"{case.name}-model.m")
    return {tag for name in ("componentTags", "testTags", "packagesPresent") for tag in fields.get(name, ())}


def run_file(case: Path, file: Path) -> tuple[str, str]:
    """Return the verdict on one level of a case, and why."""
    model, settings = sbml.load(file), fields_of(case / f"{case.name}-settings.txt")
    start, duration, steps, absolute, relative = (
        float(settings[name][0]) for name in ("start", "duration", "steps", "absolute", "relative")
    )
    known = file.read_text(errors="replace")
    is_species = {name: name in settings["concentration"] and "<species " in known for name in settings["variables"]}
    names = [f"[{name}]" if flag else name for name, flag in is_species.items()]
    times = start + duration * np.arange(steps + 1) / steps
    solution = model.solve((0.0, times[-1]), saveat=times, select=names, rtol=1e-9, max_steps=10**6)
    if not solution.ok:
        return "failed", f"{jaxode.Status(int(solution.status)).name} at t = {solution.t}"
    with (case / f"{case.name}-results.csv").open() as results:
        expected = np.array([row for row in csv.reader(results) if row][1:], float)[:, 1:]
    got = np.stack([solution.ys[name] for name in names], axis=1)
    agrees = np.isclose(got, expected, relative, absolute, equal_nan=True)
    if agrees.all():
        return "passed", ""
    row, column = np.argwhere(~agrees)[0]
    return "wrong", f"{names[column]} is {got[row, column]} at t = {times[row]}, not {expected[row, column]}"


def run_case(case: Path) -> Outcome:
    """Run each level of a case."""
    jax.config.update("jax_enable_x64", True)
    outcomes = []
    for file in sorted(case.glob(f"{case.name}-sbml-l*.xml")):
        try:
            verdict, detail = run_file(case, file)
        except Exception as error:
            verdict, detail = "refused" if isinstance(error, NotSupported) else "failed", repr(error)[:300]
        outcomes.append(Outcome(case.name, verdict, f"{file.name}: {detail}"))
    return max(outcomes, key=lambda outcome: VERDICTS.index(outcome.verdict))


def report(cases: list[Path], outcomes: list[Outcome]) -> bool:
    """Print the table, and tell whether no answer is wrong and 99% of the cases in scope pass."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for case, outcome in zip(cases, outcomes, strict=True):
        tags = tags_of(case)
        for tag in [*tags, "(all)", *(() if tags & OUT_OF_SCOPE else ["(in scope)"])]:
            counts[tag][outcome.verdict] += 1
        if outcome.verdict in ("failed", "wrong") or outcome.verdict == "refused" and not tags & OUT_OF_SCOPE:
            print(f"{outcome.verdict}: {outcome.detail}")
    print(f"{'tag':32}", *(f"{verdict:>8}" for verdict in VERDICTS))
    for tag in sorted(counts, key=lambda tag: (tag.startswith("("), tag)):
        print(f"{tag:32}", *(f"{counts[tag][verdict]:8}" for verdict in VERDICTS))
    return not counts["(all)"]["wrong"] and counts["(in scope)"]["passed"] >= 0.99 * counts["(in scope)"].total()


def main() -> int:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path, help="the folder that holds cases/semantic")
    parser.add_argument("names", nargs="*", metavar="case", help="run only these, such as 00026")
    add_options(parser, log="build/conformance.jsonl")
    options = parser.parse_intermixed_args()
    cases = sorted(path for path in options.suite.glob("cases/semantic/*") if path.is_dir())
    cases = [case for case in cases if not options.names or case.name in options.names][:: options.every]
    if not cases:
        parser.error(f"there are no cases in {options.suite / 'cases/semantic'}")
    rows = run_all(run_case, {case.name: case for case in cases}, options.log, options.jobs, SECONDS)
    outcomes = [
        Outcome(name, "failed", f"{name}: {x}") if isinstance(x, str) else Outcome(*x) for name, x in rows.items()
    ]
    return int(not report(cases, outcomes))


if __name__ == "__main__":
    sys.exit(main())
