"""Evaluate a large array of formulas, such as the cells of a table, in a few operations."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.petab.scope import estimated_symbol
from jaxode.sbml.evaluation import Evaluator, stacked
from jaxode.sbml.formulas import Formula, Formulas, Value


class Estimates:
    """The estimated parameters, given their ids in the order of the vector of their values.

    Attributes:
        places: The index of each in that vector, by its `estimated_symbol`.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.places = {estimated_symbol(name): k for k, name in enumerate(names)}

    def symbols(self, formulas: Formulas, roots: Sequence[Formula], values: Array) -> dict[str, Value]:
        """Return the entry of `values` for each estimated parameter that the `roots` use, by its symbol."""
        return {name: values[self.places[name]] for name in formulas.symbols(*roots) if name in self.places}


class FormulaArray:
    """An array of formulas. Nearly all are numbers or estimated parameters, and those are only gathered.

    Each distinct formula has a place in one vector of sources: first all the estimated parameters, then the numbers,
    and then any other formulas. The array's value is `sources[indices]`. With the estimated parameters a and b,

        cells = [b, 2, a + b, 2]   has   sources = [a, b, 2, a + b]   and   indices = [1, 2, 3, 2].

    Args:
        formulas: The graph.
        estimates: The estimated parameters.
        cells: The formulas, in an array of any shape.

    Attributes:
        indices: The place of each cell among the sources, shaped like `cells`.
        is_constant: Whether all the cells are numbers.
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
        after_parameters = enumerate([*numbers, *self._others], start=len(estimates.places))
        source_of = parameters | {formula: k for k, formula in after_parameters}
        of_distinct = np.array([source_of[formula] for formula in distinct.tolist()], np.int32)
        self.indices = of_distinct[places].reshape(np.shape(cells))

    def sources(self, values: Array, point: Evaluator | None = None) -> Array:
        """Return the vector that `indices` refer to.

        Args:
            values: The values of the estimated parameters.
            point: The model's evaluator, if any cell uses the model's symbols.
        """
        if self.is_constant:  # Then nothing that follows from it gets a derivative.
            return jnp.asarray(np.concatenate([np.zeros(len(values)), self._numbers]), values.dtype)
        parts = [values, jnp.asarray(self._numbers, values.dtype)]
        if self._others:
            evaluator = Evaluator(self.formulas, {}, values.dtype) if point is None else point
            evaluator = evaluator.changed(symbols=self.estimates.symbols(self.formulas, self._others, values))
            parts.append(stacked(list(map(evaluator.number, self._others)), values.dtype))
        return jnp.concatenate(parts)

    def __call__(self, values: Array) -> Array:
        """Evaluate all the cells, given the values of the estimated parameters. None may use a symbol of the model."""
        return self.sources(values)[self.indices]
