"""The time to a first result on curated BioModels, beside RoadRunner. Each is timed in a new process.

Set JAXODE_BIOMODELS to the folder `biomodels` of github.com/sys-bio/BiomodelsStore.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import libsbml
import numpy as np

from benchmarks.harness import main, row

SAMPLE, WITH_EVENTS, ROUNDS = 30, 12, 7

_OURS = """
import sys, time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
from jaxode import sbml
import libsbml
began = time.perf_counter()
solution = jax.block_until_ready(sbml.load(sys.argv[1]).solve((0, 100), saveat=np.linspace(0, 100, 101)))
print(time.perf_counter() - began)
"""
_ROADRUNNER = """
import sys, time, roadrunner
began = time.perf_counter()
roadrunner.RoadRunner(sys.argv[1]).simulate(0, 100, 101)
print(time.perf_counter() - began)
"""
_IMPORTS = """
import time
clock = [time.perf_counter()]
for statement in ("import jax", "import jaxode", "jaxode.solve"):
    exec(statement)
    clock.append(time.perf_counter())
print(*(later - earlier for earlier, later in zip(clock, clock[1:])))
"""


def _seconds(script: str, *paths: Path, **environment: str) -> np.ndarray:
    """Return what a script prints last, or NaN if it fails."""
    command = [sys.executable, "-c", script, *map(str, paths)]
    process = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    return np.array([np.nan] if process.returncode else process.stdout.splitlines()[-1].split(), float)


def _shuffled_models() -> list[Path]:
    if "JAXODE_BIOMODELS" not in os.environ:
        raise SystemExit(__doc__)
    paths = sorted(Path(os.environ["JAXODE_BIOMODELS"]).glob("*/*.xml"))
    return [paths[k] for k in np.random.default_rng(0).permutation(len(paths))]


def models() -> None:
    """Seconds to load a model and solve it to t = 100, with an empty cache and then again; imports are left out."""
    row("model", "RoadRunner", "ours", "over RoadRunner's", "second process", "over the first")
    rows = []
    for path in _shuffled_models()[:SAMPLE]:
        with tempfile.TemporaryDirectory() as folder:
            (theirs,) = _seconds(_ROADRUNNER, path)
            (first,), (second,) = (_seconds(_OURS, path, JAXODE_CACHE="1", XDG_CACHE_HOME=folder) for _ in range(2))
        rows.append([theirs, first, first / theirs, second, second / first])
        row(path.parent.name, *rows[-1])
    row("median", *np.nanmedian(rows, axis=0))


def events() -> None:
    """Seconds to the first result for models with events, and for the same with their events taken out."""
    row("model", "events", "with them", "without", "ratio")
    rows: list[list[float]] = []
    for path in _shuffled_models():
        document = libsbml.readSBMLFromFile(str(path))
        if len(rows) == WITH_EVENTS:
            break
        if not (count := document.getModel().getNumEvents()):
            continue
        document.getModel().getListOfEvents().clear()
        with tempfile.TemporaryDirectory() as folder:
            libsbml.writeSBMLToFile(document, str(plain := Path(folder, "plain.xml")))
            (whole,), (without,) = (_seconds(_OURS, x) for x in (path, plain))
        rows.append([whole, without, whole / without])
        row(path.parent.name, count, *rows[-1])
    row("median", "", *np.nanmedian(rows, axis=0))


def imports() -> None:
    """Seconds for each statement in turn. The solver itself is imported when it is first named."""
    row("import jax", "import jaxode", "over jax's", "jaxode.solve", "over jax's")
    jax, package, solver = np.min([_seconds(_IMPORTS) for _ in range(ROUNDS)], axis=0)
    row(jax, package, package / jax, solver, solver / jax)


if __name__ == "__main__":
    main(__doc__, models, events, imports)
