"""The observable table, and the rows of the measurement table."""

import math
import re
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

from jaxode.fit.likelihood import NOISES
from jaxode.petab.experiments import Design, Experiment
from jaxode.petab.scope import Scope
from jaxode.petab.tables import IDENTIFIER, NUMBER, Row, shown
from jaxode.sbml.formulas import Formula

_KINDS = ("observable", "noise")  # Of formulas, and of their placeholders.
_DEEPEST = 3  # Of observables within observables, which version 1 allows.


class Observable(NamedTuple):
    """What is measured, and how.

    Attributes:
        name: The observable's id.
        formula: The predicted value.
        sigma: The size of the noise.
        noise: The name of the noise's distribution in `fit`, such as "log10-normal".
        placeholders: For each of `_KINDS`, the symbols that a measurement gives values to, in order.
    """

    name: str
    formula: Formula
    sigma: Formula
    noise: str
    placeholders: tuple[tuple[str, ...], ...]


class Measurement(NamedTuple):
    """A row of the measurement table.

    Attributes:
        observable: What was measured.
        experiment: In which experiment.
        time: When; or inf, for a steady state.
        value: What was found; or NaN, if it is missing.
        overrides: The value of each of the observable's placeholders, in order.
    """

    observable: Observable
    experiment: Experiment
    time: float
    value: float
    overrides: tuple[Formula, ...]


class Observations:
    """Reads measurements, given the rows of the observable table.

    An observable is read when it is first measured, so only those that a model meets need make sense for that model.
    """

    def __init__(self, scope: Scope, design: Design, rows: Sequence[Row]) -> None:
        self.scope = scope
        self.design = design
        self._rows: dict[str, Row] = {}
        for row in rows:
            name = row.identifier("observableId")
            first = self._rows.setdefault(name, row)
            if first is not row and row.conflicts_with(first):
                raise row.error("observableId", f"{name!r} is listed twice.")
        self._observable = cache(self._read_observable)

    def measurement(self, row: Row) -> Measurement:
        """Read a row of the measurement table. An empty measurement, or NaN, is a missing value."""
        observable = self._observable(row.reference("observableId", self._rows, "an observable"))
        experiment = self.design.experiment(row)
        time = row.value("time")
        value = row.value("measurement", is_required=False)
        if time < (first := experiment.timed[0].start):
            raise row.error("time", f"{time:g} is before the experiment's start, at {first:g}.")
        if math.isinf(value):
            raise row.error("measurement", "it must be finite.")
        if observable.noise.startswith("log") and value <= 0:
            raise row.error(
                "measurement", f"{observable.name} is on a log scale, so it must be above 0; got {value:g}."
            )
        overrides = []
        for kind, placeholders in zip(_KINDS, observable.placeholders, strict=True):
            column = f"{kind}Parameters"
            if len(items := row.items(column)) != len(placeholders):
                raise row.error(
                    column, f"{observable.name} has {len(placeholders)} placeholders; got {len(items)} values for them."
                )
            overrides += [self._override(row, column, item) for item in items]
        return Measurement(
            observable=observable, experiment=experiment, time=time, value=value, overrides=tuple(overrides)
        )

    def _override(self, row: Row, column: str, item: str) -> Formula:
        """Return the value that a measurement gives to a placeholder: a number, or a parameter from the table."""
        if item in self.scope.values:
            return self.scope.value(item)
        if IDENTIFIER.fullmatch(item) and not NUMBER.fullmatch(item):
            raise row.unknown(column, item, self.scope.values, "in the parameter table")
        if math.isnan(number := row.parse(column, item)):
            raise row.error(column, "a placeholder needs a value, and NaN is none.")
        return self.scope.formulas.number(number)

    def _placeholders(self, row: Row, kind: str) -> list[str]:
        """List the ids of an observable's placeholders of one of the `_KINDS`, in order.

        Version 2 lists them in a column. In version 1 they are known by their names, such as `noiseParameter1_a`.
        """
        if self.design.version == 2:
            names = row.items(f"{kind}Placeholders")
            for name in names:
                if not IDENTIFIER.fullmatch(name) or names.count(name) > 1 or name in self.scope.values:
                    raise row.error(f"{kind}Placeholders", f"{shown(name)} is not a new id.")
            return names
        text = " ".join(row.text(f"{x}Formula") for x in _KINDS)
        suffix = row.text("observableId")
        numbers = set(re.findall(rf"\b{kind}Parameter(\d+)_{suffix}\b", text))
        expected = [str(k + 1) for k in range(len(numbers))]
        if numbers != set(expected):
            raise row.error(f"{kind}Formula", "its placeholders must be numbered from 1, without gaps.")
        return [f"{kind}Parameter{number}_{suffix}" for number in expected]

    def _read_observable(self, name: str) -> Observable:
        """Read the row of an observable. Its noise formula may use the observable's own id."""
        row = self._rows[name]
        placeholders = [self._placeholders(row, kind) for kind in _KINDS]
        local = {x: self.scope.formulas.symbol(_placeholder_symbol(x)) for names in placeholders for x in names}
        formula = self._formula(row, "observableFormula", local, depth=0)
        sigma = self._formula(row, "noiseFormula", local | {name: formula}, depth=0)
        term = self.scope.formulas.terms[sigma]
        if term.operation == "number" and not 0 < term.value < math.inf:
            raise row.error("noiseFormula", f"the noise must be above 0; got {term.value:g}.")
        noise = row.choice("noiseDistribution", list(NOISES), default="normal")
        scale = row.choice("observableTransformation", ("lin", "log", "log10"), default="lin")
        if scale != "lin" and noise.startswith("log"):
            raise row.error("observableTransformation", f"the noise is {noise} already.")
        symbols = tuple(tuple(map(_placeholder_symbol, names)) for names in placeholders)
        return Observable(
            name=name,
            formula=formula,
            sigma=sigma,
            noise=noise if scale == "lin" else f"{scale}-{noise}",
            placeholders=symbols,
        )

    def _formula(self, row: Row, column: str, local: dict[str, Formula], depth: int) -> Formula:
        """Parse a formula of an observable that lies within `depth` others. `local` gives some ids their meanings."""
        return self.scope.formula(row, column, cache(partial(self._meaning, row, column, local, depth)))

    def _meaning(self, row: Row, column: str, local: dict[str, Formula], depth: int, name: str) -> Formula:
        """Return what an id stands for: a `local` one, or a part of the model or a parameter, or another observable."""
        if name in local:
            return local[name]
        if name not in self._rows or name in self.scope.symbols or name in self.scope.values:
            return self.scope.meaning(row, column, local, name)
        if depth == _DEEPEST:
            raise row.error(column, f"the observable {name!r} holds itself, or lies over {_DEEPEST} observables deep.")
        return self._formula(self._rows[name], "observableFormula", local={}, depth=depth + 1)


def _placeholder_symbol(name: str) -> str:
    return f"(placeholder {name})"
