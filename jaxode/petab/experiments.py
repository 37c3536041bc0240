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
    """A part of an experiment, which lasts until the next begins.

    Attributes:
        start: When it begins. A period that begins at -inf is a pre-equilibration.
        changes: What is changed in the model at its start.
    """

    start: float
    changes: Changes


class Experiment(NamedTuple):
    """An experiment's id, and its periods in order. The last period has a finite start."""

    name: str
    periods: tuple[Period, ...]

    @property
    def is_pre_equilibrated(self) -> bool:
        """Whether it begins with a steady state."""
        return self.periods[0].start == -math.inf

    @property
    def timed(self) -> tuple[Period, ...]:
        """The periods that have a finite start."""
        return self.periods[1:] if self.is_pre_equilibrated else self.periods


def _grouped(rows: Sequence[Row], column: str) -> dict[str, list[Row]]:
    """Group rows by the id in one column."""
    groups = defaultdict(list)
    for row in rows:
        groups[row.identifier(column)].append(row)
    return dict(groups)


class Design:
    """Finds the experiment of each measurement, given the rows of the condition and experiment tables.

    A condition is read when it is first needed, so only those that a model meets need make sense for that model.
    """

    def __init__(self, scope: Scope, version: int, conditions: Sequence[Row], experiments: Sequence[Row]) -> None:
        self.scope = scope
        self.version = version
        self._conditions = _grouped(conditions, "conditionId")
        self._experiments = _grouped(experiments, "experimentId")
        self._of_conditions = cache(self._experiment_in_version_1)
        self._named = cache(self._experiment_in_version_2)

    def experiment(self, measurement: Row) -> Experiment:
        """Return the experiment that a row of the measurement table belongs to."""
        if self.version == 2:
            name = measurement.text("experimentId")
            return self._named(name and measurement.reference("experimentId", self._experiments, "an experiment"))
        before = measurement.text("preequilibrationConditionId")
        return self._of_conditions(
            before and measurement.reference("preequilibrationConditionId", self._conditions, "a condition"),
            measurement.reference("simulationConditionId", self._conditions, "a condition"),
        )

    def _target(self, row: Row, column: str, name: str) -> str:
        """Return the model's symbol for an id that a condition sets, or refuse an id that it may not set."""
        if name in self.scope.parameters:
            raise row.error(column, f"{name!r} is in the parameter table, so no condition may set it.")
        return self.scope.settable(row, column, name)

    def _changes_in_version_1(self, condition: str) -> Changes:
        """Read a condition's row, which has a column for each target. An empty cell changes nothing."""
        row, *others = self._conditions[condition]
        for other in others:
            if other.conflicts_with(row):
                raise other.error("conditionId", f"{condition!r} is listed twice.")
        columns = [column for column in row.cells if column not in ("conditionId", "conditionName")]
        targets = {column: self._target(row, column, column) for column in columns}
        changes = [(targets[column], self.scope.formula(row, column)) for column in columns if row.text(column)]
        return tuple(sorted(changes))

    def _experiment_in_version_1(self, before: str, condition: str) -> Experiment:
        """Return the experiment with a `condition` from the time 0, after a pre-equilibration in `before` if given."""
        period = Period(start=0.0, changes=self._changes_in_version_1(condition))
        if not before:
            return Experiment(name=condition, periods=(period,))
        pre_equilibration = Period(start=-math.inf, changes=self._changes_in_version_1(before))
        return Experiment(name=f"{condition} after {before}", periods=(pre_equilibration, period))

    def _experiment_in_version_2(self, name: str) -> Experiment:
        """Read an experiment's periods. If none has a finite start, as when the id is empty, one is added at 0."""
        changes: dict[float, dict[str, Formula]] = {}  # By the start of the period, and by the target.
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
        periods = [Period(start=time, changes=tuple(sorted(changes[time].items()))) for time in sorted(changes)]
        return Experiment(name=name, periods=tuple(periods))
