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
        noise: Its name in `fit`.
        placeholders: For each of `_KINDS`, the symbols that a measurement gives values to, in order.
    """

    name: str
    formula: Formula
    sigma: Formula
    noise: str
    placeholders: tuple[tuple[str, ...], ...]


class Measurement(NamedTuple):
    """A row of the measurement table. It `overrides` all its observable's placeholders, in order."""

    observable: Observable
    experiment: Experiment
    time: float
    value: float
    overrides: tuple[Formula, ...]


class Observations:
    """Reads measurements. Only the observables that a model meets need make sense for it."""

    def __init__(self, scope: Scope, design: Design, rows: Sequence[Row]) -> None:
        self.scope = scope
        self.design = design
        self._rows: dict[str, Row] = {}
        for row in rows:
            other = self._rows.setdefault(name := row.identifier("observableId"), row)
            if other is not row and (other.path == row.path or other.cells != row.cells):
                raise row.error("observableId", f"{name!r} is listed twice.")
        self._observable = cache(self._read_observable)

    def measurement(self, row: Row) -> Measurement:
        """Read a row of the measurement table. An empty measurement, or NaN, is a missing value."""
        observable = self._observable(row.reference("observableId", self._rows, "an observable"))
        experiment = self.design.experiment(row)
        time = row.value("time")
        value = row.value("measurement", False)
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
        if item in self.scope.values:
            return self.scope.value(item)
        if IDENTIFIER.fullmatch(item) and not NUMBER.fullmatch(item):
            raise row.unknown(column, item, self.scope.values, "in the parameter table")
        if math.isnan(number := row.parse(column, item)):
            raise row.error(column, "a placeholder needs a value, and NaN is none.")
        return self.scope.formulas.number(number)

    def _placeholders(self, row: Row, kind: str) -> list[str]:
        """Version 2 lists them. In version 1 they are known by their numbered names."""
        if self.design.version == 2:
            for name in (names := row.items(f"{kind}Placeholders")):
                if not IDENTIFIER.fullmatch(name) or names.count(name) > 1 or name in self.scope.values:
                    raise row.error(f"{kind}Placeholders", f"{shown(name)} is not a new id.")
            return names
        text = " ".join(row.text(f"{x}Formula") for x in _KINDS)
        suffix = row.text("observableId")
        numbers = set(re.findall(rf"\b{kind}Parameter(\d+)_{suffix}\b", text))
        if numbers != set(expected := [str(k + 1) for k in range(len(numbers))]):
            raise row.error(f"{kind}Formula", "its placeholders must be numbered from 1, without gaps.")
        return [f"{kind}Parameter{number}_{suffix}" for number in expected]

    def _read_observable(self, name: str) -> Observable:
        row = self._rows[name]
        placeholders = [self._placeholders(row, kind) for kind in _KINDS]
        local = {x: self.scope.formulas.symbol(_placeholder_symbol(x)) for names in placeholders for x in names}
        formula = self._formula(row, "observableFormula", local, depth=0)
        sigma = self._formula(row, "noiseFormula", local | {name: formula}, depth=0)
        if (term := self.scope.formulas.terms[sigma]).operation == "number" and not 0 < term.value < math.inf:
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
        return self.scope.formula(row, column, cache(partial(self._meaning, row, column, local, depth)))

    def _meaning(self, row: Row, column: str, local: dict[str, Formula], depth: int, name: str) -> Formula:
        if name in local:
            return local[name]
        if name not in self._rows or name in self.scope.symbols or name in self.scope.values:
            return self.scope.meaning(row, column, local, name)
        if depth == _DEEPEST:
            raise row.error(column, f"the observable {name!r} holds itself, or lies over {_DEEPEST} observables deep.")
        return self._formula(self._rows[name], "observableFormula", {}, depth + 1)


def _placeholder_symbol(name: str) -> str:
    return f"(placeholder {name})"
