"""Reaction networks from github.com/Benchmarking-Initiative/Benchmark-Models-PEtab, beside RoadRunner.

Set JAXODE_MODELS to the folder that holds its Benchmark-Models. Each network has its fitted parameters and one
condition, with no pre-equilibration, and is saved at up to 50 of the times of that condition's measurements.
"""

import csv
import os
import time
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.workloads.base import Peer, Workload
from jaxode import Solution, sbml
from jaxode.backends.splitting import split

CONDITIONS = {
    "Borghans": "model1_data1",
    "Boehm": "model1_data1",
    "Fujita": "condition_step_03_0",
    "Brannmark": "TwoSteps",
    "Zheng": "simCondition",
    "Bachmann": "model1_data1",
    "Isensee": "model1_data111",
    "Lang": "wt",
    "Smith": "figure3B__60_0__0_0",
    "Chen": "model1_data1",
}
FLOOR, MEMBERS, SPREAD, MOST_TIMES = 1e-4, 64, 0.3, 50
FEWER_MEMBERS = {"Lang": 16, "Chen": 8}  # RoadRunner takes about a second for each.
TIGHTEST_RTOL = {"Chen": 1e-10}  # For RoadRunner's reference, if not 1e-13. At that, it takes minutes on Chen.


def folder_of(name: str) -> Path:
    """Return the folder of a problem, by its first author."""
    if "JAXODE_MODELS" not in os.environ:
        raise SystemExit(__doc__)
    return next(Path(os.environ["JAXODE_MODELS"], "Benchmark-Models").glob(f"{name}_*"))


def _rows(folder: Path, prefix: str) -> list[dict[str, str]]:
    with min(folder.glob(f"{prefix}*.tsv"), key=lambda path: len(path.name)).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, delimiter="\t"))


class Network:
    """One model and condition.

    Attributes:
        estimated: The ids of the fitted parameters that the model itself holds or the condition refers to.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        folder = folder_of(name)
        self.path = next(folder.glob("model_*.xml"))
        self.model, table = sbml.load(self.path), {row["parameterId"]: row for row in _rows(folder, "parameters")}
        conditions = _rows(folder, "experimentalCondition")
        condition = next(row for row in conditions if row["conditionId"] == CONDITIONS.get(name, row["conditionId"]))
        ids = {symbol.strip("[]"): symbol for symbol in self.model.parameters}
        sources = {ids[key]: key for key in table if key in ids}
        sources |= {ids.get(key, key): x for key, x in condition.items() if x and not key.startswith("condition")}
        self._sources = {symbol: x for symbol, x in sources.items() if x.lower() != "nan"}
        self.estimated = [key for key in table if table[key]["estimate"] == "1" and key in self._sources.values()]
        self._nominal = {key: float(row["nominalValue"] or "nan") for key, row in table.items()}
        self.bounds = np.array(
            [[float(table[key][f"{end}Bound"]) for key in self.estimated] for end in ("lower", "upper")]
        )
        measured = _rows(folder, "measurementData")
        times = [float(row["time"]) for row in measured if row["simulationConditionId"] == condition["conditionId"]]
        distinct = np.unique([0, *filter(np.isfinite, times)])
        self.times = distinct[np.unique(np.linspace(0, len(distinct) - 1, MOST_TIMES).astype(int))]

    def near_the_fit(self, members: int) -> np.ndarray:
        """Multiply each fitted value by a log-normal factor."""
        factors = np.exp(SPREAD * np.random.default_rng(0).normal(size=(members, len(self.estimated))))
        return factors * [self._nominal[key] for key in self.estimated]

    def within_bounds(self, members: int) -> np.ndarray:
        """Draw log-uniformly between the bounds, as a multi-start fit does; uniformly if one is not positive."""
        (low, high), fractions = self.bounds, np.random.default_rng(0).random((members, len(self.estimated)))
        with np.errstate(all="ignore"):
            return np.where(low > 0, low * (high / low) ** fractions, low + (high - low) * fractions)

    def parameters(self, row: Array) -> dict[str, Array | float]:
        """Return one member's values by id."""
        values = self._nominal | dict(zip(self.estimated, split(row), strict=True))
        return {symbol: values[x] if x in values else float(x) for symbol, x in self._sources.items()}

    @cached_property
    def species(self) -> list[str]:
        """The ids of the species that reactions or rate rules change."""
        states = jax.eval_shape(lambda: self.model.solve((0, 1)).y)
        return [name for name in states if f"[{name}]" in self.model._inventory.outputs]

    def solve(self, row: Array, rtol: float, **options: object) -> Solution:
        """Solve one member, and save its amounts."""
        options = {"saveat": self.times, "select": self.species, "rtol": rtol, "atol": FLOOR * rtol} | options
        return self.model.solve((0, self.times[-1]), self.parameters(row), **options)

    def result(self, solution: Solution) -> Array:
        """Return the saved amounts as one array."""
        return jnp.stack([solution.ys[name] for name in self.species], axis=-1)

    def roadrunner(self) -> Peer:
        """Return its CVODE. It gets the initial amounts from jaxode, since setting a parameter does not redo them."""
        import roadrunner

        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        runner = roadrunner.RoadRunner(str(self.path))
        runner.integrator.maximum_num_steps, runner.timeCourseSelections = 100_000, self.species
        ruled = set(runner.getAssignmentRuleIds())
        ids = [*runner.model.getCompartmentIds(), *runner.model.getGlobalParameterIds()]
        ids = [
            x
            for x in (*ids, *runner.model.getFloatingSpeciesIds(), *runner.model.getBoundarySpeciesIds())
            if x not in ruled
        ]
        start = jax.jit(
            lambda row: self.solve(row, 1e-3, select=ids, saveat=self.times[:1], max_steps=1, method="euler").ys
        )

        def timed(prepare: Callable[[], None], times: np.ndarray) -> tuple[np.ndarray, float]:
            prepare()
            began = time.perf_counter()
            try:
                values = np.array(runner.simulate(times=times.tolist()))
            except RuntimeError:
                values = np.full((len(times), len(self.species)), np.nan)
            return values, time.perf_counter() - began

        def prepare(values: dict[str, np.ndarray], rtol: float) -> None:
            runner.resetAll()
            for name in ids:
                runner.setValue(name, float(values[name][0]))
            # It would scale a scalar by each initial amount.
            runner.integrator.absolute_tolerance = [FLOOR * rtol] * len(runner.integrator.getAbsoluteToleranceVector())
            runner.integrator.relative_tolerance = rtol

        def run(rows: np.ndarray, rtol: float) -> tuple[np.ndarray, float]:
            starts = [partial(prepare, jax.device_get(start(row)), rtol) for row in rows]
            results, seconds = zip(*(timed(prepare, self.times) for prepare in starts), strict=True)
            return np.array(results), sum(seconds) - len(rows) * min(
                timed(starts[0], np.array([0, 1e-30]))[1] for _ in range(3)
            )

        return Peer("RoadRunner", run, TIGHTEST_RTOL.get(self.name, 1e-13))


def workload(name: str) -> Workload:
    """Return a network's ensemble."""
    network = Network(name)
    members = network.near_the_fit(FEWER_MEMBERS.get(name, MEMBERS))
    return Workload(members, network.solve, network.result, FLOOR, network.roadrunner)
