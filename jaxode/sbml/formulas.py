"""A model's mathematics as one graph, in which equal expressions are shared. A formula is a position in it.

For instance, k S + k is these terms, and is itself the formula 3:

    0: symbol k    1: symbol S    2: times(0, 1)    3: plus(2, 0)

Operands come before what uses them, so nothing here recurses, however long a chain of rules is.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxode.sbml.errors import SBMLError

Formula = int
Value = Array | np.float64 | np.float32 | np.bool  # What a formula evaluates to: traced, or known at once.
MOST_TERMS = 2_000_000  # A model that needs more is refused, which bounds the time and memory that reading takes.
COMPARISONS = ("geq", "gt")  # Every relation is written in terms of these.
TIME = "(time)"  # Made-up symbols are in parentheses, so that no id can equal them.


def is_made_up(symbol: str) -> bool:
    """Tell whether a symbol is one of jaxode's, such as `TIME`, and not one that the file declares."""
    return symbol.startswith("(")


class Term(NamedTuple):
    """A node of the graph.

    Attributes:
        operation: "number", "symbol", or the name of an operation, such as "plus".
        operands: The earlier formulas that the operation is applied to. A number and a symbol have none.
        value: A number's value. It is 0 for any other term.
        name: A symbol's name. It is empty for any other term.
    """

    operation: str
    operands: tuple[Formula, ...] = ()
    value: float = 0.0
    name: str = ""


class Formulas:
    """The graph, which only grows.

    Attributes:
        terms: The term of each formula.
    """

    def __init__(self) -> None:
        self.terms: list[Term] = []
        self._positions: dict[Term, Formula] = {}

    def __contains__(self, formula: object) -> bool:
        return formula in range(len(self.terms))

    def _add(self, term: Term) -> Formula:
        """Return the position of a term, after appending it if it is new."""
        if term not in self._positions:
            if len(self.terms) >= MOST_TERMS:
                raise SBMLError(f"The model is too large: the limit is {MOST_TERMS:,} operations in its formulas.")
            self._positions[term] = len(self.terms)
            self.terms.append(term)
        return self._positions[term]

    def number(self, value: float) -> Formula:
        """Return the formula for a constant."""
        return self._add(Term("number", value=float(value)))

    def symbol(self, name: str) -> Formula:
        """Return the formula for a symbol."""
        return self._add(Term("symbol", name=name))

    def apply(self, operation: str, *operands: Formula) -> Formula:
        """Return the formula for an operation on other formulas."""
        return self._add(Term(operation, operands))

    def reach(self, roots: Iterable[Formula], stop: Callable[[Formula], bool] = lambda _: False) -> list[Formula]:
        """List the `roots` and all the parts that they are made of, operands first.

        A part for which `stop` holds is listed, but its operands are not followed.
        """
        found = set()
        pending = list(roots)
        while pending:
            if (formula := pending.pop()) not in found:
                found.add(formula)
                pending += () if stop(formula) else self.terms[formula].operands
        return sorted(found)

    def symbols(self, *roots: Formula) -> list[str]:
        """List the symbols in some formulas."""
        return [self.terms[part].name for part in self.reach(roots) if self.terms[part].operation == "symbol"]

    def dependents(self, roots: Iterable[Formula], symbols: Collection[str]) -> set[Formula]:
        """Return the parts of some formulas that depend on any of some symbols."""
        found: set[Formula] = set()
        for part in self.reach(roots):
            if self.terms[part].name in symbols or not found.isdisjoint(self.terms[part].operands):
                found.add(part)
        return found

    def substitute(self, root: Formula, meanings: Mapping[str, Formula]) -> Formula:
        """Return `root` with each symbol in `meanings` replaced by the formula given for it."""
        new: dict[Formula, Formula] = {}
        for part in self.reach([root]):
            term = self.terms[part]
            if term.operands:
                new[part] = self.apply(term.operation, *(new[operand] for operand in term.operands))
            else:
                new[part] = meanings.get(term.name, part)
        return new[root]
