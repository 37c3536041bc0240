"""Run the stochastic reaction models of the SBML Test Suite, and judge them by the suite's own rule.

Over n runs, sqrt(n) (mean - mu) / sigma must lie within 3 at each time, and sqrt(n / 2) (s^2 / sigma^2 - 1) within 5. A
right simulator misses about once in a case, and neighbouring times miss together. So as the suite advises, a case with
more misses is run again on new keys; it fails if that happens each time.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

from benchmarks.conformance import fields_of
from benchmarks.suites import add_options, run_all
from jaxode import sbml

LAST_REACTION_MODEL = 39  # The later cases draw from the distrib package.
RUNS, TRIES, MISSES_ALLOWED = 10_000, 3, 1
SECONDS = 1800  # For one case.


def count_misses(samples: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> int:
    """Count the times at which the mean or the variance of some runs is out of bounds."""
    runs, is_random = len(samples), deviation > 0
    sigma = np.where(is_random, deviation, 1)
    z = np.sqrt(runs) * (samples.mean(axis=0) - mean) / sigma
    y = np.sqrt(runs / 2) * (np.mean((samples - mean) ** 2, axis=0) / sigma**2 - 1)
    return int(np.sum(np.where(is_random, (np.abs(z) > 3) * 1 + (np.abs(y) > 5), np.any(samples != mean, axis=0))))


def misses_in_file(case: Path, file: Path) -> list[int]:
    """Return the most misses of any variable, for each try that one level of a case takes."""
    model, settings = sbml.load(file), fields_of(case / f"{case.name}-settings.txt")
    expected = np.genfromtxt(case / f"{case.name}-results.csv", delimiter=",", names=True, deletechars="")
    names, times = settings["variables"], expected["time"]
    run = jax.jit(jax.vmap(lambda key: model.gillespie((0.0, times[-1]), key=key, saveat=times, select=names)))
    misses: list[int] = []
    while len(misses) < TRIES and (not misses or misses[-1] > MISSES_ALLOWED):
        key = jax.random.fold_in(jax.random.key(int(case.name)), len(misses))
        ys = run(jax.random.split(key, RUNS)).check().ys
        misses.append(max(count_misses(np.asarray(ys[x]), expected[f"{x}-mean"], expected[f"{x}-sd"]) for x in names))
    return misses


def run_case(case: Path) -> tuple[str, str]:
    """Run each level of a case, and return the verdict with the misses behind it."""
    jax.config.update("jax_enable_x64", True)
    levels = list(map(partial(misses_in_file, case), sorted(case.glob(f"{case.name}-sbml-l*.xml"))))
    return "passed" if all(misses[-1] <= MISSES_ALLOWED for misses in levels) else "wrong", f"misses {levels}"


def main() -> int:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path, help="the folder that holds cases/stochastic")
    add_options(parser, log="build/stochastic.jsonl")
    options = parser.parse_args()
    found = sorted(path for path in options.suite.glob("cases/stochastic/*") if path.name.isdigit())
    cases = {case.name: case for case in found[:: options.every] if int(case.name) <= LAST_REACTION_MODEL}
    if not cases:
        parser.error(f"there are no cases in {options.suite / 'cases/stochastic'}")
    rows = run_all(run_case, cases, options.log, options.jobs, SECONDS)
    for name, row in rows.items():
        print(name, row if isinstance(row, str) else ": ".join(row))
    passed = sum(row[0] == "passed" for row in rows.values())
    print(f"{passed} of {len(rows)} passed")
    return int(passed < len(rows))


if __name__ == "__main__":
    sys.exit(main())
