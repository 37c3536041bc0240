"""A model's reactions as Gillespie's method needs them: each in one direction, with a rate that is not negative."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxode.core.layout import is_traced
from jaxode.sbml.equations import Equations, Reaction
from jaxode.sbml.errors import SBMLError
from jaxode.sbml.formulas import Formula
from jaxode.sbml.system import ModelFunctions, Vector
from jaxode.stochastic.direct import misses_whole

_DEEPEST = 100  # Levels of a law, and of the rules that it uses, in which a difference is looked for.


class Network(NamedTuple):
    """The rate of each one-way reaction, and a row for each of what it adds to the state."""

    rates: list[Formula]
    changes: np.ndarray


class _Directions(NamedTuple):
    """A law as forward - backward."""

    forward: Formula
    backward: Formula


def network_of(system: ModelFunctions) -> Network:
    """Return the reactions that change something, or raise an error if the model is not made of reactions alone."""
    dynamics = system.dynamics
    equations = system.dynamics.equations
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
        if not (row := _changes(system, name, reaction)).any():
            continue
        directions = _Splitter(equations, reaction).split(equations.rules[name])
        rates += map(dynamics.running.resolve, directions or [equations.rules[name]])
        rows += [row] if directions is None else [row, -row]
    if not rows:  # Its rules and events still run.
        return Network([equations.formulas.number(0)], np.zeros((1, system.size)))
    return Network(rates, np.array(rows))


def check_amounts(system: ModelFunctions, network: Network, state: Vector) -> None:
    """Refuse initial amounts that are known, and are not whole."""
    if not is_traced(state) and (wrong := network.changes.any(axis=0) & misses_whole(np.asarray(state))).any():
        k = np.flatnonzero(wrong)[0]
        raise ValueError(
            f"gillespie counts molecules, but the amount of {system.states[k]!r} starts at {state[k]:.9g}. Give whole "
            "amounts as parameters. A model in moles needs its rate laws converted too."
        )


def _changes(system: ModelFunctions, name: str, reaction: Reaction) -> np.ndarray:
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
    depend on a product, and the rest is decided by `_is_of_directions`.
    """

    def __init__(self, equations: Equations, reaction: Reaction) -> None:
        self.equations = equations
        self.formulas = equations.formulas
        self.is_reversible = reaction.is_reversible
        self.species = {symbol: name for name, species in equations.species.items() for symbol in species[:2]}
        self.reactants = {part.species for part in reaction.participants if not part.is_product}
        self.products = {part.species for part in reaction.participants if part.is_product}

    def split(self, law: Formula, outside: frozenset[str] = frozenset(), depth: int = _DEEPEST) -> _Directions | None:
        """Split a part of the law, which is multiplied by something that depends on the `outside` species."""
        if not depth:
            return None
        apply = self.formulas.apply
        (operation, operands, _, name) = self.formulas.terms[law]
        if operation == "symbol" and name in self.equations.rules and name not in self.species:
            return self.split(self.equations.rules[name], outside, depth - 1)
        if operation in ("plus", "minus", "negative"):
            terms = list(self._signed_terms(law, is_positive=True, depth=depth))
            sides = [[term for term, is_positive in terms if is_positive == wanted] for wanted in (True, False)]
            directions = _Directions(*(apply("plus", *side) for side in sides)) if all(sides) else None
            return directions if directions and self._is_of_directions(directions, outside) else None
        if operation == "if":
            zero = self.formulas.number(0)
            cases = [self.split(case, outside, depth - 1) for case in operands[1:]]
            pairs = [case or _Directions(whole, zero) for case, whole in zip(cases, operands[1:], strict=True)]
            return (
                _Directions(*(apply("if", operands[0], *side) for side in zip(*pairs, strict=True)))
                if any(cases)
                else None
            )
        for k in range({"times": len(operands), "divide": 1}.get(operation, 0)):
            factors = [x for j, x in enumerate(operands) if j != k and operation == "times"]
            if (directions := self.split(operands[k], outside | self._species_in(*factors), depth - 1)) is not None:
                return _Directions(*(apply(operation, *operands[:k], side, *operands[k + 1 :]) for side in directions))
        return None

    def _signed_terms(self, formula: Formula, is_positive: bool, depth: int) -> Iterator[tuple[Formula, bool]]:
        """Yield the terms of a sum without their signs, each with whether it is added."""
        operation, operands, value, _ = self.formulas.terms[formula]
        if operation in ("plus", "minus", "negative") and depth:
            for k, operand in enumerate(operands):
                is_flipped = operation == "negative" or operation == "minus" and k > 0
                yield from self._signed_terms(operand, is_positive != is_flipped, depth - 1)
        elif operation == "times" and depth:  # As in (-k) B, or -1 k B.
            factors = [list(self._signed_terms(x, True, depth - 1)) for x in operands]
            factors = [own if len(own) == 1 else [(x, True)] for own, x in zip(factors, operands, strict=True)]
            flips = sum(not own[0][1] for own in factors)
            yield self.formulas.apply("times", *(own[0][0] for own in factors)), is_positive != bool(flips % 2)
        elif operation == "number" and value < 0:
            yield self.formulas.number(-value), not is_positive
        else:
            yield formula, is_positive

    def _is_of_directions(self, directions: _Directions, outside: frozenset[str]) -> bool:
        forward, backward = map(self._species_in, directions)
        new = self.products - self.reactants
        used = self.reactants - self.products
        if not self.is_reversible:  # Files often say so wrongly. Believe the law only if it leaves no doubt.
            return bool(used & forward and new & backward) and used.isdisjoint(backward | outside)
        if new & backward:  # Haldane's A (1 - B / (K A)) has two directions, but A (N - B) has one.
            return used & outside <= backward
        if outside & self.reactants:
            return False
        return bool(self.products & backward) or not (self.reactants & backward)

    def _species_in(self, *formulas: Formula) -> frozenset[str]:
        """Return the species that some formulas depend on, directly or through the rules of parameters."""
        seen = set()
        pending = self.formulas.symbols(*formulas)
        while pending:
            if (symbol := pending.pop()) not in seen:
                seen.add(symbol)
                if symbol in self.equations.rules and symbol not in self.species:
                    pending += self.formulas.symbols(self.equations.rules[symbol])
        return frozenset(self.species[symbol] for symbol in seen if symbol in self.species)
