"""Evaluate a large array of formulas, such as the cells of a table, in a few operations."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.petab.scope import estimated_symbol
from jaxode.sbml.evaluation import Evaluator, stacked
from jaxode.sbml.formulas import Formula, Formulas, Value


class Estimates:
    """The symbols of the estimated parameters, and where each is in the vector of their values."""

    def __init__(self, names: Sequence[str]) -> None:
        self.places = {estimated_symbol(name): k for k, name in enumerate(names)}

    def symbols(self, formulas: Formulas, roots: Sequence[Formula], values: Array) -> dict[str, Value]:
        """Return the values of those that some formulas use."""
        return {name: values[self.places[name]] for name in formulas.symbols(*roots) if name in self.places}


class FormulaArray:
    """An array of formulas. Nearly all are numbers or estimated parameters, and those are only gathered.

    Attributes:
        is_constant: Whether all are numbers.
    """

    def __init__(self, formulas: Formulas, estimates: Estimates, cells: np.ndarray) -> None:
        self.formulas = formulas
        self.estimates = estimates
        distinct, places = np.unique(np.asarray(cells, int), return_inverse=True)
        numbers: dict[Formula, Value] = {}
        parameters: dict[Formula, int] = {}
        self._others: list[Formula] = []
        for formula in distinct.tolist():
            if not formulas.symbols(formula):
                numbers[formula] = Evaluator(formulas, {}, np.dtype(float)).number(formula)
            elif formulas.terms[formula].name in estimates.places:
                parameters[formula] = estimates.places[formulas.terms[formula].name]
            else:
                self._others.append(formula)
        self.is_constant = not parameters and not self._others
        self._numbers = np.array(list(numbers.values()), float)
        # The sources are joined in this order: all the estimated parameters, the numbers, and the other formulas.
        sources = parameters | {x: len(estimates.places) + k for k, x in enumerate([*numbers, *self._others])}
        self.indices = np.array([sources[x] for x in distinct.tolist()], np.int32)[places].reshape(np.shape(cells))

    def sources(self, values: Array, point: Evaluator | None = None) -> Array:
        """Return the vector that `indices` refer to. The `point` of the model is for formulas that use its symbols."""
        if self.is_constant:  # Then nothing that follows from it gets a derivative.
            return jnp.asarray(np.concatenate([np.zeros(len(values)), self._numbers]), values.dtype)
        parts = [values, jnp.asarray(self._numbers, values.dtype)]
        if self._others:
            evaluator = Evaluator(self.formulas, {}, values.dtype) if point is None else point
            evaluator = evaluator.changed(self.estimates.symbols(self.formulas, self._others, values), {})
            parts.append(stacked(list(map(evaluator.number, self._others)), values.dtype))
        return jnp.concatenate(parts)

    def __call__(self, values: Array) -> Array:
        """Evaluate all the cells, which must use no symbol of the model."""
        return self.sources(values)[self.indices]
