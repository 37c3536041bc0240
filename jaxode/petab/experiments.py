"""Conditions and experiments. Those of version 1 are put in the terms of version 2."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from jaxode.petab.scope import Scope
from jaxode.petab.tables import Row
from jaxode.sbml.formulas import Formula

Changes = tuple[tuple[str, Formula], ...]  # Symbols of the model, in order, each with its new value.


class Period(NamedTuple):
    """A time, and what is changed then. At -inf that is followed by a pre-equilibration."""

    start: float
    changes: Changes


class Experiment(NamedTuple):
    """Its id, and its periods in order. The last one has a finite start."""

    name: str
    periods: tuple[Period, ...]

    @property
    def is_pre_equilibrated(self) -> bool:
        """Whether it begins with a steady state."""
        return self.periods[0].start == -math.inf

    @property
    def timed(self) -> tuple[Period, ...]:
        """The periods that have a finite start."""
        return self.periods[self.is_pre_equilibrated :]


def _grouped(rows: Sequence[Row], column: str) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.identifier(column)].append(row)
    return dict(groups)


class Design:
    """Finds the experiment of each measurement. Only the conditions that a model meets need make sense for it."""

    def __init__(self, scope: Scope, version: int, conditions: Sequence[Row], experiments: Sequence[Row]) -> None:
        self.scope = scope
        self.version = version
        self._conditions = _grouped(conditions, "conditionId")
        self._experiments = _grouped(experiments, "experimentId")
        self._of_conditions, self._named = cache(self._experiment_1), cache(self._experiment_2)

    def experiment(self, measurement: Row) -> Experiment:
        """Return that of a row of the measurement table."""
        if self.version == 2:
            name = measurement.text("experimentId")
            return self._named(name and measurement.reference("experimentId", self._experiments, "an experiment"))
        before = measurement.text("preequilibrationConditionId")
        return self._of_conditions(
            before and measurement.reference("preequilibrationConditionId", self._conditions, "a condition"),
            measurement.reference("simulationConditionId", self._conditions, "a condition"),
        )

    def _target(self, row: Row, column: str, name: str) -> str:
        if name in self.scope.parameters:
            raise row.error(column, f"{name!r} is in the parameter table, so no condition may set it.")
        return self.scope.settable(row, column, name)

    def _changes_1(self, condition: str) -> Changes:
        """An empty cell changes nothing."""
        row, *others = self._conditions[condition]
        for other in others:
            if other.path == row.path or other.cells != row.cells:
                raise other.error("conditionId", f"{condition!r} is listed twice.")
        columns = [column for column in row.cells if column not in ("conditionId", "conditionName")]
        targets = {column: self._target(row, column, column) for column in columns}
        return tuple(sorted((targets[column], self.scope.formula(row, column)) for column in filter(row.text, columns)))

    def _experiment_1(self, before: str, condition: str) -> Experiment:
        period = Period(0.0, self._changes_1(condition))
        if not before:
            return Experiment(condition, (period,))
        return Experiment(f"{condition} after {before}", (Period(-math.inf, self._changes_1(before)), period))

    def _experiment_2(self, name: str) -> Experiment:
        changes: dict[float, dict[str, Formula]] = {}
        for entry in self._experiments.get(name, []):
            if (time := entry.value("time")) == math.inf:
                raise entry.error("time", "a period cannot begin at inf.")
            own = changes.setdefault(time, {})
            if not entry.text("conditionId"):
                continue
            for row in self._conditions[entry.reference("conditionId", self._conditions, "a condition")]:
                if not row.text("targetId") and not row.text("targetValue"):
                    continue
                if (target := self._target(row, "targetId", row.text("targetId"))) in own:
                    raise row.error("targetId", f"the experiment {name!r} sets it twice at the time {time:g}.")
                own[target] = self.scope.formula(row, "targetValue")
        if all(map(math.isinf, changes)):
            changes[0.0] = {}
        return Experiment(name, tuple(Period(time, tuple(sorted(changes[time].items()))) for time in sorted(changes)))
