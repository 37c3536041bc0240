"""`load`, and the problem that it returns."""

import math
import os
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxode import fit
from jaxode.fit.data import DataSeries
from jaxode.fit.likelihood import Likelihood, Measurements, Prediction
from jaxode.fit.parameters import Space
from jaxode.petab import writing
from jaxode.petab.experiments import Design
from jaxode.petab.files import TABLES, Files, read_files
from jaxode.petab.lookup import Estimates
from jaxode.petab.observables import Measurement, Observations
from jaxode.petab.parameters import read_parameters
from jaxode.petab.scope import Scope, read_aliases
from jaxode.petab.simulation import Simulator
from jaxode.petab.tables import PEtabError, Row, read_table
from jaxode.sbml.extracting import read_equations
from jaxode.sbml.reading import read

# The columns that each kind of table must have; the further ones that it must have in one version; and those it may.
_COLUMNS = {
    "parameter": ["parameterId", "estimate"],
    "condition": ["conditionId"],
    "experiment": ["experimentId", "time", "conditionId"],
    "observable": ["observableId", "observableFormula", "noiseFormula"],
    "measurement": ["observableId", "measurement", "time"],
    "mapping": ["petabEntityId", "modelEntityId"],
}
_MORE_COLUMNS = {
    (1, "parameter"): ["parameterScale"],
    (1, "measurement"): ["simulationConditionId"],
    (2, "condition"): ["targetId", "targetValue"],
    (2, "measurement"): ["experimentId"],
}
_OPTIONAL_COLUMNS = {
    "parameter": [
        *("lowerBound", "upperBound", "nominalValue", "priorDistribution", "priorParameters"),
        *("objectivePriorType", "objectivePriorParameters", "initializationPriorType", "initializationPriorParameters"),
    ],
    "condition": ["conditionName"],
    "observable": ["observableTransformation", "noiseDistribution", "observablePlaceholders", "noisePlaceholders"],
    "measurement": ["preequilibrationConditionId", "observableParameters", "noiseParameters", "modelId"],
}


def load(path: str | os.PathLike[str], **options: Any) -> "Problem":
    """Read a problem in PEtab, version 1 or 2, whose models are in SBML.

    Args:
        path: The problem's YAML file.
        **options: Options of `jaxode.solve`. In float64 the defaults are `method="rodas5p"`, `rtol=1e-8` and
            `max_steps=10_000`. `atol` follows `rtol` and the initial values, as for any SBML model.

    Returns:
        A `fit.Problem`, which also knows the tables.

    Raises:
        PEtabError: If a table is not sound. It names the file, the row and the column.
        SBMLError: If a model is not sound, or uses what is not supported.

    Examples:
        >>> result = load("problem.yaml").fit(starts=100)  # doctest: +SKIP
    """
    return Problem(Path(path).expanduser(), options)


class Problem(fit.Problem):
    """A problem in PEtab, as `load` returns it. It is not made directly.

    It has all the methods of `fit.Problem`. The dicts that they take and return hold the estimated parameters by id, on
    the linear scale. `simulate` gives one value for each row of the measurement table.

    Examples:
        >>> problem = load("problem.yaml")  # doctest: +SKIP
        >>> problem.log_likelihood(problem.nominal)  # doctest: +SKIP
        >>> result = problem.fit(starts=100)  # doctest: +SKIP
        >>> problem.simulate(result.best)  # doctest: +SKIP
    """

    def __init__(self, path: Path, options: Mapping[str, Any]) -> None:
        self._path = path
        self._files = read_files(path)
        version = self._files.version
        rows = {kind: _read_tables(self._files, kind) for kind in TABLES}
        self._table = read_parameters(rows["parameter"], version)
        aliases = read_aliases(rows["mapping"])
        free = {name: parameter.free for name, parameter in self._table.items() if parameter.free}
        measurements: dict[int, Measurement] = {}
        self._simulators: list[Simulator] = []
        used: set[str] = set()
        for model, places in _by_model(self._files, rows["measurement"]).items():
            scope = Scope(read_equations(read(self._files.models[model])), self._table, aliases)
            design = Design(scope, version, rows["condition"], rows["experiment"])
            observations = Observations(scope, design, rows["observable"])
            own = [observations.measurement(rows["measurement"][k]) for k in places]
            measurements |= zip(places, own, strict=True)
            self._simulators.append(Simulator(scope, Estimates(list(free)), own, version, options))
            used |= scope.used
        _warn_of_unused([self._table[name].row for name in free if name not in used], used - set(self._table))
        if all(math.isnan(measurement.value) for measurement in measurements.values()):
            raise PEtabError(f"{self._files.tables['measurement'][0]} holds no measurements.")
        self._order = np.argsort(list(measurements))  # Undoes the grouping by model.
        self._measurements = [measurements[k] for k in range(len(measurements))]
        measured = np.array([measurement.value for measurement in self._measurements])
        noises = np.array([measurement.observable.noise for measurement in self._measurements])
        data = Measurements(measured, noises)
        self._set_up(
            Likelihood(space=Space(free), measurements=data, predict=self._simulated),
            free,
            lambda values: values,
            self._curves,
        )
        # Trace it now, so that `load` raises any error that only tracing finds.
        values = jax.ShapeDtypeStruct((len(free),), jax.dtypes.canonicalize_dtype(float))
        jax.eval_shape(self._predict, values)

    def _simulated(self, values: Array) -> Prediction:
        """Predict every row of the measurement table, from the vector of the estimated parameters."""
        parts = [simulator(values) for simulator in self._simulators]
        if len(parts) == 1:
            return parts[0]
        return Prediction(
            values=jnp.concatenate([part.values for part in parts])[self._order],
            sigma=jnp.concatenate([part.sigma for part in parts])[self._order],
            status=jnp.max(jnp.stack([part.status for part in parts])),
        )

    def _curves(self) -> list[DataSeries]:
        """Group the measurements for a plot, with a curve for each observable in each experiment."""
        groups = defaultdict(list)
        for k, measurement in enumerate(self._measurements):
            groups[measurement.observable.name, measurement.experiment.name].append(k)
        times = np.array([measurement.time for measurement in self._measurements])
        return [
            DataSeries(quantity=observable, experiment=experiment, places=np.array(places), times=times[places])
            for (observable, experiment), places in groups.items()
        ]

    @property
    def nominal(self) -> dict[str, float]:
        """The nominal value of each estimated parameter; NaN where the table gives none."""
        return {name: self._table[name].nominal for name in self.parameters}

    def write_parameters(self, path: str | os.PathLike[str], p: Mapping[str, ArrayLike]) -> None:
        """Write the parameter table again, with estimates as its nominal values. Its other cells are kept.

        Args:
            path: The file to write, with tabs between the cells.
            p: The value of each estimated parameter, by id and on the linear scale.

        Raises:
            ValueError: If the file is one of the problem's own.

        Examples:
            >>> problem = load("problem.yaml")  # doctest: +SKIP
            >>> problem.write_parameters("estimates.tsv", problem.fit(starts=100).best)  # doctest: +SKIP
        """
        self._space.check_names(p)
        self._refuse_to_replace(Path(path))
        writing.write_parameters(Path(path), self._table, {name: float(np.asarray(p[name])) for name in p})

    def _refuse_to_replace(self, path: Path) -> None:
        """Raise an error if a path is one of the problem's own files."""
        tables = [table for paths in self._files.tables.values() for table in paths]
        own = [self._path, *self._files.models.values(), *tables]
        if path.exists() and any(x.exists() and path.samefile(x) for x in own):
            raise ValueError(f"{str(path)!r} is one of the problem's own files. Write to another.")

    def __repr__(self) -> str:
        counts = {
            "models": f"{len(self._simulators):,}",
            "states": f"{sum(simulator.state_count for simulator in self._simulators):,}",
            "parameters": f"{len(self.parameters):,} estimated, {len(self._table) - len(self.parameters):,} fixed",
            "priors": f"{sum(free.prior is not None for free in self.parameters.values()):,}",
            "experiments": f"{len({x.experiment.name for x in self._measurements}):,}",
            "observables": f"{len({x.observable.name for x in self._measurements}):,}",
            "measurements": f"{len(self._likelihood.present):,}",
        }
        lines = (f"  {name:12} {count}" for name, count in counts.items())
        return "\n".join([f"PEtab problem {self._path.stem!r}, version {self._files.version}", *lines])


def _warn_of_unused(rows: list[Row], others: set[str]) -> None:
    """Warn of the estimated parameters in some `rows`, which nothing uses, and suggest the nearest of the `others`.

    A misspelt id would leave the model's parameter at its own value, unfitted.
    """
    for row in rows:
        what = "in the model or in any row that the measurements use, so the data cannot determine it"
        warnings.warn(str(row.unknown("parameterId", row.text("parameterId"), others, what)), stacklevel=4)


def _read_tables(files: Files, kind: str) -> list[Row]:
    """Return the rows of all the tables of one kind."""
    columns = _COLUMNS[kind] + _MORE_COLUMNS.get((files.version, kind), [])
    return [row for path in files.tables[kind] for row in read_table(path, columns, _OPTIONAL_COLUMNS.get(kind, []))]


def _by_model(files: Files, measurements: Sequence[Row]) -> dict[str, list[int]]:
    """Return the indices of each model's measurements, by the model's id."""
    places = defaultdict(list)
    for k, row in enumerate(measurements):
        is_named = len(files.models) > 1 or (files.version == 2 and row.text("modelId"))
        model = row.reference("modelId", files.models, "a model") if is_named else next(iter(files.models))
        places[model].append(k)
    return places
