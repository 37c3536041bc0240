"""A model's reactions as Gillespie's method needs them: each in one direction, with a rate that is not negative."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxode.core.layout import is_traced
from jaxode.sbml.equations import Equations, Reaction
from jaxode.sbml.errors import SBMLError
from jaxode.sbml.formulas import Formula
from jaxode.sbml.system import ModelFunctions, Vector
from jaxode.stochastic.direct import misses_whole

_DEEPEST = 100  # Levels of a law, and of the rules that it uses, in which a difference is looked for.
_ADDITIVE = ("plus", "minus", "negative")


class Network(NamedTuple):
    """The reactions, each in one direction.

    Attributes:
        rates: The propensity of each reaction.
        changes: What each reaction adds to the state, shaped (reactions, entries of the whole state).
    """

    rates: list[Formula]
    changes: np.ndarray


class _Directions(NamedTuple):
    """A law as forward - backward."""

    forward: Formula
    backward: Formula


class _SignedTerm(NamedTuple):
    """A term of a sum without its sign, and whether it is added."""

    magnitude: Formula
    is_positive: bool


def network_of(system: ModelFunctions) -> Network:
    """Return the reactions that change something, or raise an error if the model is not made of reactions alone."""
    dynamics = system.dynamics
    equations = dynamics.equations
    if equations.constraints:
        raise SBMLError(f"gillespie cannot follow an algebraic rule, such as that for {min(equations.constraints)!r}.")
    reacting = {
        part.species for reaction in equations.schemes.values() for part in reaction.participants if part.changes
    }
    if ruled := equations.rates.keys() - reacting:
        raise SBMLError(
            f"gillespie cannot follow a rate rule, such as that for {min(ruled)!r}, since nothing changes between two "
            "reactions but the time. Write it as a reaction, or as an assignment rule in the time."
        )
    rates = list[Formula]()
    rows = list[np.ndarray]()
    for name, reaction in equations.schemes.items():
        row = _changes(system, name, reaction)
        if not row.any():
            continue
        law = equations.rules[name]
        directions = _Splitter(equations, reaction).split(law)
        if directions is None:
            rates.append(dynamics.running.resolve(law))
            rows.append(row)
        else:
            rates += map(dynamics.running.resolve, directions)
            rows += [row, -row]
    if not rows:  # With one reaction that never fires, the model's rules and events still run.
        return Network(rates=[equations.formulas.number(0)], changes=np.zeros((1, system.size)))
    return Network(rates=rates, changes=np.array(rows))


def check_amounts(system: ModelFunctions, network: Network, state: Vector) -> None:
    """Refuse initial amounts that are known, and are not whole."""
    if is_traced(state):
        return
    is_fractional = network.changes.any(axis=0) & misses_whole(np.asarray(state))
    if is_fractional.any():
        k = np.flatnonzero(is_fractional)[0]
        raise ValueError(
            f"gillespie counts molecules, but the amount of {system.states[k]!r} starts at {state[k]:.9g}. Give whole "
            "amounts as parameters. A model in moles needs its rate laws converted too."
        )


def _changes(system: ModelFunctions, name: str, reaction: Reaction) -> np.ndarray:
    """Return what one occurrence of a reaction adds to each entry of the state. Refuse all but fixed whole numbers."""
    row = np.zeros(system.size)
    for part in (part for part in reaction.participants if part.changes):
        factors = [system.fixed_number(factor) for factor in part.factors]
        if None in factors:
            raise SBMLError(
                f"gillespie needs fixed stoichiometries, but that of {part.species!r} in {name!r} changes, or follows "
                "from a parameter that was given."
            )
        row[system.states.index(part.species)] += np.prod(np.array(factors, float))
    if np.any(row % 1):
        species = system.states[np.flatnonzero(row % 1)[0]]
        raise SBMLError(f"gillespie needs whole stoichiometries, but {name!r} changes {species!r} by a fraction.")
    return row


class _Splitter:
    """Finds the two directions in a reaction's law. Their net rate would have the right mean, but too little variance.

    Not every difference is one of directions: k A (A - 1) and r X (1 - X / K) are not. So what is subtracted must
    depend on a product, and the rest is decided by `_are_directions`.
    """

    def __init__(self, equations: Equations, reaction: Reaction) -> None:
        self.equations = equations
        self.formulas = equations.formulas
        self.is_reversible = reaction.is_reversible
        self.species = {symbol: name for name, species in equations.species.items() for symbol in species.symbols}
        self.reactants = {part.species for part in reaction.participants if not part.is_product}
        self.products = {part.species for part in reaction.participants if part.is_product}

    def split(self, law: Formula, outside: frozenset[str] = frozenset(), depth: int = _DEEPEST) -> _Directions | None:
        """Write a law, or a part of it, as forward - backward. Return None if it is no such difference.

        Args:
            law: The part.
            outside: The species in the factors that multiply this part, in the whole law.
            depth: How many more levels may be opened.
        """
        if not depth:
            return None
        term = self.formulas.terms[law]
        if term.operation == "symbol" and term.name in self.equations.rules and term.name not in self.species:
            return self.split(self.equations.rules[term.name], outside, depth - 1)
        if term.operation in _ADDITIVE:
            return self._split_sum(law, outside, depth)
        if term.operation == "if":
            return self._split_cases(term.operands, outside, depth)
        if term.operation in ("times", "divide"):
            return self._split_product(term.operation, term.operands, outside, depth)
        return None

    def _split_sum(self, law: Formula, outside: frozenset[str], depth: int) -> _Directions | None:
        """Take the terms that are added for the forward rate, and those that are subtracted for the backward one."""
        terms = list(self._signed_terms(law, is_positive=True, depth=depth))
        added = [term.magnitude for term in terms if term.is_positive]
        subtracted = [term.magnitude for term in terms if not term.is_positive]
        if not added or not subtracted:
            return None
        apply = self.formulas.apply
        directions = _Directions(forward=apply("plus", *added), backward=apply("plus", *subtracted))
        return directions if self._are_directions(directions, outside) else None

    def _split_cases(self, operands: Sequence[Formula], outside: frozenset[str], depth: int) -> _Directions | None:
        """Split an "if" of which either case can be split. A case that cannot has no backward rate."""
        condition, *cases = operands
        zero = self.formulas.number(0)
        splits = [self.split(case, outside, depth - 1) for case in cases]
        if not any(splits):
            return None
        chosen, otherwise = (
            split or _Directions(forward=case, backward=zero) for split, case in zip(splits, cases, strict=True)
        )
        return _Directions(
            forward=self.formulas.apply("if", condition, chosen.forward, otherwise.forward),
            backward=self.formulas.apply("if", condition, chosen.backward, otherwise.backward),
        )

    def _split_product(
        self, operation: str, operands: Sequence[Formula], outside: frozenset[str], depth: int
    ) -> _Directions | None:
        """Split the first factor of a product that can be split, or a quotient's dividend: c (a - b) = c a - c b."""
        is_product = operation == "times"
        for k in range(len(operands) if is_product else 1):
            before = operands[:k]
            after = operands[k + 1 :]
            other_factors = [*before, *after] if is_product else []
            directions = self.split(operands[k], outside | self._species_in(*other_factors), depth - 1)
            if directions is not None:
                return _Directions(
                    forward=self.formulas.apply(operation, *before, directions.forward, *after),
                    backward=self.formulas.apply(operation, *before, directions.backward, *after),
                )
        return None

    def _signed_terms(self, formula: Formula, is_positive: bool, depth: int) -> Iterator[_SignedTerm]:
        """Yield the terms of a sum, which is itself added if `is_positive` and otherwise subtracted."""
        operation, operands, value, _ = self.formulas.terms[formula]
        if operation in _ADDITIVE and depth:
            for k, operand in enumerate(operands):
                is_flipped = operation == "negative" or (operation == "minus" and k > 0)
                yield from self._signed_terms(operand, is_positive=is_positive != is_flipped, depth=depth - 1)
        elif operation == "times" and depth:  # As in (-k) B, or -1 k B.
            factors = [self._signed_factor(operand, depth - 1) for operand in operands]
            is_flipped = sum(not factor.is_positive for factor in factors) % 2 == 1
            product = self.formulas.apply("times", *(factor.magnitude for factor in factors))
            yield _SignedTerm(product, is_positive=is_positive != is_flipped)
        elif operation == "number" and value < 0:
            yield _SignedTerm(self.formulas.number(-value), is_positive=not is_positive)
        else:
            yield _SignedTerm(formula, is_positive=is_positive)

    def _signed_factor(self, factor: Formula, depth: int) -> _SignedTerm:
        """Take the sign off a factor. One that is a sum of several terms stays as it is."""
        terms = list(self._signed_terms(factor, is_positive=True, depth=depth))
        return terms[0] if len(terms) == 1 else _SignedTerm(factor, is_positive=True)

    def _are_directions(self, directions: _Directions, outside: frozenset[str]) -> bool:
        """Judge by the species in them whether the two sides of a difference are a forward and a backward rate."""
        in_forward, in_backward = map(self._species_in, directions)
        produced = self.products - self.reactants
        consumed = self.reactants - self.products
        if not self.is_reversible:  # Files often say so wrongly. Believe the law only if it leaves no doubt.
            has_both = bool(consumed & in_forward and produced & in_backward)
            return has_both and consumed.isdisjoint(in_backward | outside)
        if produced & in_backward:  # Haldane's A (1 - B / (K A)) has two directions, but A (N - B) has one.
            return (consumed & outside) <= in_backward
        if outside & self.reactants:
            return False
        return bool(self.products & in_backward) or not (self.reactants & in_backward)

    def _species_in(self, *formulas: Formula) -> frozenset[str]:
        """Return the species that some formulas depend on, directly or through the rules of parameters."""
        symbols = self.equations.symbols_behind(formulas, opaque=self.species)
        return frozenset(self.species[symbol] for symbol in symbols if symbol in self.species)
