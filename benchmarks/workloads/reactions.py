"""Networks of mass action, for simulating one reaction at a time."""

from typing import NamedTuple

import libsbml
import numpy as np


class Reaction(NamedTuple):
    """Its propensity is the constant times the falling powers of its reactants, as k A (A - 1) is for 2 A."""

    constant: float
    reactants: list[str]
    products: list[str]


class Network(NamedTuple):
    """Some reactions, the amounts that do not start at zero, and the time to run to."""

    reactions: list[Reaction]
    start: dict[str, int]
    end: float

    def as_sbml(self) -> str:
        """Write it out."""
        document = libsbml.SBMLDocument(2, 4)
        model = document.createModel()
        cell = model.createCompartment()
        cell.setId("cell")
        cell.setSize(1)
        for name in sorted({name for _, reactants, products in self.reactions for name in reactants + products}):
            species = model.createSpecies()
            species.setId(name)
            species.setCompartment("cell")
            species.setHasOnlySubstanceUnits(True)
            species.setInitialAmount(self.start.get(name, 0))
        for number, (constant, reactants, products) in enumerate(self.reactions):
            reaction, parameter = model.createReaction(), model.createParameter()
            reaction.setId(f"r{number}")
            reaction.setReversible(False)
            parameter.setId(f"k{number}")
            parameter.setValue(constant)
            for name in reactants:
                reaction.createReactant().setSpecies(name)
            for name in products:
                reaction.createProduct().setSpecies(name)
            factors = [f"({name} - 1)" if name in reactants[:k] else name for k, name in enumerate(reactants)]
            reaction.createKineticLaw().setMath(libsbml.parseL3Formula(" * ".join([f"k{number}", *factors])))
        return libsbml.writeSBMLToString(document)


def _written(*lines: tuple[float, str, str]) -> list[Reaction]:
    return [Reaction(constant, reactants.split(), products.split()) for constant, reactants, products in lines]


def random_network(reactions: int, end: float) -> Network:
    """Draw reversible conversions and exchanges, which conserve the number of molecules, among half as many species."""
    random, names = np.random.default_rng(reactions), [f"S{k}" for k in range(reactions // 2)]
    drawn = []
    for number in range(reactions // 2):
        order = 1 + number % 2
        picked = random.choice(names, 2 * order, replace=False).tolist()
        constant = float(random.lognormal()) / 100 ** (order - 1)
        drawn += [
            Reaction(constant, picked[:order], picked[order:]),
            Reaction(constant, picked[order:], picked[:order]),
        ]
    used = {name for reaction in drawn for name in reaction.reactants}
    return Network(drawn, dict.fromkeys(sorted(used), 100), end)


NETWORKS = {
    # Case 00030 of the SBML Test Suite, run for longer.
    "dimerisation": Network(_written((0.0005, "P P", "Q"), (0.01, "Q", "P P")), {"P": 100}, 200_000),
    # The genetic oscillator of Vilar, Kueh, Barkai and Leibler (PNAS 99, 2002).
    "vilar": Network(
        _written(
            (1, "Da A", "Dpa"),
            (1, "Dr A", "Dpr"),
            (50, "Dpa", "Da A"),
            (100, "Dpr", "Dr A"),
            (50, "Da", "Da Ma"),
            (0.01, "Dr", "Dr Mr"),
            (500, "Dpa", "Dpa Ma"),
            (50, "Dpr", "Dpr Mr"),
            (50, "Ma", "Ma A"),
            (5, "Mr", "Mr R"),
            (2, "A R", "C"),
            (1, "C", "R"),
            (10, "Ma", ""),
            (0.5, "Mr", ""),
            (1, "A", ""),
            (0.2, "R", ""),
        ),
        {"Da": 1, "Dr": 1},
        50,
    ),
    "random50": random_network(50, 5),
    "random200": random_network(200, 1),
    "random1000": random_network(1000, 0.1),
}
