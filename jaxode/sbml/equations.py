"""What an SBML model says: how each symbol starts, and what determines it from then on.

A species has two symbols, `S` for its amount and `[S]` for its concentration. Its id in a formula means one of them.
A reaction's local parameter is `reaction.k`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from jaxode.sbml.errors import NotSupported, SBMLError, flux_balance
from jaxode.sbml.formulas import Formula, Formulas
from jaxode.sbml.mathml import Translator, rate_of
from jaxode.sbml.naming import Naming
from jaxode.sbml.reading import libsbml

# Before the fbc package, flux-balance models kept these as the parameters of each kinetic law.
_FLUX_BOUNDS = {"LOWER_BOUND", "UPPER_BOUND"}
_FLUX_RESULTS = {"FLUX_VALUE", "OBJECTIVE_COEFFICIENT", "REDUCED_COST"}


class Species(NamedTuple):
    """A species' symbols: its amount, its concentration, its compartment's size, and the one that its id means."""

    amount: str
    concentration: str
    size: str | None
    meant: str


class ModelEvent(NamedTuple):
    """An event, as SBML describes it. It assigns to symbols."""

    trigger: Formula
    holds_at_first: bool
    is_persistent: bool
    uses_trigger_values: bool
    delay: Formula | None
    priority: Formula | None
    assignments: dict[str, Formula]


class Participant(NamedTuple):
    """A species in a reaction.

    Attributes:
        factors: Their product is what one occurrence of the reaction adds to its amount.
        changes: Whether it does add that, which it does not to a species that is constant or on the boundary.
    """

    species: str
    is_product: bool
    factors: tuple[Formula, ...]
    changes: bool


class Reaction(NamedTuple):
    """What takes part in a reaction, and whether the file calls it reversible."""

    participants: list[Participant]
    is_reversible: bool


@dataclass
class Equations:
    """A model, in terms of symbols.

    Attributes:
        values: The initial values that the file gives as numbers.
        starts: The initial assignments.
        rules: What holds at all times: assignment rules, fluxes, and rates of change by their `rate_of` names.
        rates: The rate of each symbol that a rate rule or reactions change.
        constraints: The algebraic rules, each by the symbol that it determines.
        quantities: The symbols of parameters, compartments and stoichiometries.
        schemes: Each reaction, by its id.
        compartments: Those of the compartments alone.
        term_count: How many of the formulas come from the file. Resolving them adds more.
    """

    name: str
    formulas: Formulas = field(default_factory=Formulas)
    values: dict[str, float] = field(default_factory=dict)
    starts: dict[str, Formula] = field(default_factory=dict)
    rules: dict[str, Formula] = field(default_factory=dict)
    rates: dict[str, Formula] = field(default_factory=dict)
    constraints: dict[str, Formula] = field(default_factory=dict)
    events: list[ModelEvent] = field(default_factory=list)
    species: dict[str, Species] = field(default_factory=dict)
    quantities: list[str] = field(default_factory=list)
    reactions: list[str] = field(default_factory=list)
    schemes: dict[str, Reaction] = field(default_factory=dict)
    compartments: list[str] = field(default_factory=list)
    naming: Naming = field(default_factory=Naming)
    term_count: int = 0

    def conversion(self, species: Species, wanted: str) -> Formula:
        """Return a species' amount from its concentration, or the reverse."""
        symbol = self.formulas.symbol
        is_amount = wanted == species.amount
        other = symbol(species.concentration if is_amount else species.amount)
        if species.size is None:
            return other
        return self.formulas.apply("times" if is_amount else "divide", other, symbol(species.size))


def _participants(reaction: "libsbml.Reaction") -> Iterator[tuple[float, "libsbml.SpeciesReference"]]:
    yield from ((-1.0, reference) for reference in reaction.getListOfReactants())
    yield from ((1.0, reference) for reference in reaction.getListOfProducts())


class _Reader:
    """Fills the equations from a flat model."""

    def __init__(self, model: "libsbml.Model") -> None:
        self.model = model
        self.equations = Equations(model.getId() or model.getName())
        self.formulas = self.equations.formulas
        self.meanings: dict[str, str] = {}
        self.variable: set[str] = set()  # The symbols that are not declared constant.
        functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self.translate = Translator(self.formulas, functions, self.meanings).translate

    def _declare(self, element: "libsbml.SBase", symbol: str, is_variable: bool) -> None:
        if element.getId() in self.meanings:
            raise SBMLError(f"Line {element.getLine()}: the id {element.getId()!r} is used twice.")
        self.meanings[element.getId()] = symbol
        if is_variable:
            self.variable.add(symbol)

    def _target(self, element: "libsbml.SBase", name: str) -> str:
        if name not in self.meanings or name in self.equations.reactions:
            raise SBMLError(f"Line {element.getLine()}: {name!r} is not a species, compartment or parameter.")
        return self.meanings[name]

    def _quantity(self, element: "libsbml.SBase", value: float | None) -> None:
        self._declare(element, element.getId(), not element.getConstant() or self.model.getLevel() == 1)
        self.equations.quantities.append(element.getId())
        if value is not None:
            self.equations.values[element.getId()] = value

    def declarations(self) -> None:
        """Read the ids, and the values that go with them."""
        model = self.model
        is_first_level = self.model.getLevel() == 1
        for compartment in model.getListOfCompartments():
            self._quantity(compartment, compartment.getSize() if compartment.isSetSize() or is_first_level else None)
            self.equations.compartments.append(compartment.getId())
        for parameter in model.getListOfParameters():
            self._quantity(parameter, parameter.getValue() if parameter.isSetValue() else None)
        for species in model.getListOfSpecies():
            self._species(species)
        for reaction in model.getListOfReactions():
            if reaction.isSetFast() and reaction.getFast():
                raise NotSupported(f"fast reactions, such as {reaction.getId()!r}")
            self._declare(reaction, reaction.getId(), False)
            self.equations.reactions.append(reaction.getId())
            for _, reference in _participants(reaction):
                if reference.isSetId() and model.getLevel() > 2:
                    self._quantity(reference, reference.getStoichiometry() if reference.isSetStoichiometry() else None)

    def _species(self, element: "libsbml.Species") -> None:
        name = element.getId()
        compartment = self.model.getCompartment(element.getCompartment())
        if compartment is None:
            raise SBMLError(f"Line {element.getLine()}: the compartment {element.getCompartment()!r} is not defined.")
        size = compartment.getId()
        if compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize():
            size = None if self.model.getRule(size) is None and self.model.getInitialAssignment(size) is None else size
        meant = name if element.getHasOnlySubstanceUnits() or size is None else f"[{name}]"
        self.equations.species[name] = Species(amount=name, concentration=f"[{name}]", size=size, meant=meant)
        self._declare(element, meant, not element.getConstant())
        if element.isSetInitialAmount():
            self.equations.values[name] = element.getInitialAmount()
        elif element.isSetInitialConcentration():
            self.equations.values[f"[{name}]"] = element.getInitialConcentration()

    def rules(self) -> None:
        """Read the initial assignments, and all rules but the algebraic ones."""
        equations = self.equations
        for element in [*self.model.getListOfInitialAssignments(), *self.model.getListOfRules()]:
            is_start = isinstance(element, libsbml.InitialAssignment)
            if not is_start and element.isAlgebraic() or (formula := self.translate(element)) is None:
                continue
            symbol = self._target(element, element.getSymbol() if is_start else element.getVariable())
            if symbol in equations.starts if is_start else symbol in equations.rules or symbol in equations.rates:
                raise SBMLError(f"Line {element.getLine()}: {symbol!r} is assigned twice.")
            (equations.starts if is_start else equations.rates if element.isRate() else equations.rules)[symbol] = (
                formula
            )

    def reactions(self) -> None:
        """Read the fluxes, and sum them for each species that they change."""
        formulas, equations = self.formulas, self.equations
        terms: dict[str, list[Formula]] = {}
        scales: dict[str, list[Formula]] = {}  # For each species that reactions change, any conversion factor.
        for reaction in self.model.getListOfReactions():
            name = reaction.getId()
            law = reaction.getKineticLaw()
            local = {}
            for parameter in map(law.getParameter, range(law.getNumParameters())) if law is not None else ():
                symbol = f"{name}.{parameter.getId()}"
                local[parameter.getId()] = formulas.symbol(symbol)
                equations.quantities.append(symbol)
                if parameter.isSetValue():
                    equations.values[symbol] = parameter.getValue()
            if local.keys() >= _FLUX_BOUNDS and local.keys() <= _FLUX_BOUNDS | _FLUX_RESULTS:
                raise flux_balance(f"the kinetic law of {name!r} holds only LOWER_BOUND, UPPER_BOUND and their like")
            if (flux := self.translate(law, local)) is None:
                raise SBMLError(
                    f"Line {reaction.getLine()}: the reaction {name!r} has no kinetic law, so its rate is unknown. "
                    "A map of a pathway or a flux-balance model cannot be integrated."
                )
            equations.rules[name] = flux
            equations.schemes[name] = Reaction([], reaction.getReversible())
            for sign, reference in _participants(reaction):
                if reference.getSpecies() not in equations.species:
                    raise SBMLError(
                        f"Line {reference.getLine()}: the species {reference.getSpecies()!r} is not defined."
                    )
                species = reference.getSpecies()
                factors = self._stoichiometry(name, sign, reference)
                terms.setdefault(species, []).append(formulas.apply("times", *factors, formulas.symbol(name)))
                equations.schemes[name].participants.append(
                    Participant(species=species, is_product=sign > 0, factors=tuple(factors), changes=False)
                )
        for name, parts in terms.items():
            element = self.model.getSpecies(name)
            meant = equations.species[name].meant
            if element.getBoundaryCondition() or element.getConstant():
                continue
            if meant in equations.rules or meant in equations.rates:
                raise SBMLError(f"Both a rule and reactions change {name!r}; one of them must go, or it be a boundary.")
            equations.rates[name] = formulas.apply("plus", *parts)
            scales[name] = []
            if factor := element.getConversionFactor() or self.model.getConversionFactor():
                scales[name] = [formulas.symbol(self._target(element, factor))]
                equations.rates[name] = formulas.apply("times", *scales[name], equations.rates[name])
        for participants, _ in equations.schemes.values():
            participants[:] = (
                x._replace(factors=(*x.factors, *scales[x.species]), changes=True) if x.species in scales else x
                for x in participants
            )

    def _stoichiometry(self, reaction: str, sign: float, reference: "libsbml.SpeciesReference") -> list[Formula]:
        """Return the factors of a species' share in a flux."""
        formulas = self.formulas
        if reference.isSetId() and self.model.getLevel() > 2:
            return [formulas.number(sign), formulas.symbol(reference.getId())]
        if (formula := self.translate(reference.getStoichiometryMath())) is not None:
            return [formulas.number(sign), formula]
        if math.isnan(reference.getStoichiometry()):
            raise SBMLError(f"The stoichiometry of {reference.getSpecies()!r} in {reaction!r} has no value.")
        return [formulas.number(sign * reference.getStoichiometry() / reference.getDenominator())]

    def events(self) -> None:
        """Read the events. One without a trigger never fires."""
        for element in self.model.getListOfEvents():
            trigger = element.getTrigger()
            if (condition := self.translate(trigger)) is None:
                continue
            assignments = {
                self._target(assignment, assignment.getVariable()): formula
                for assignment in element.getListOfEventAssignments()
                if (formula := self.translate(assignment)) is not None
            }
            if ruled := assignments.keys() & self.equations.rules.keys():
                raise SBMLError(f"Line {element.getLine()}: an event assigns to {min(ruled)!r}, which has a rule.")
            flags = trigger.getInitialValue(), trigger.getPersistent(), element.getUseValuesFromTriggerTime()
            timing = self.translate(element.getDelay()), self.translate(element.getPriority())
            self.equations.events.append(ModelEvent(condition, *flags, *timing, assignments))

    def constraints(self) -> None:
        """Match each algebraic rule with a variable that nothing else determines, in it or in a rule that it uses."""
        equations = self.equations
        elements = [rule for rule in self.model.getListOfRules() if rule.isAlgebraic() and rule.getMath() is not None]
        if not elements:
            return
        taken = {
            *equations.rules,
            *(equations.species[s].meant if s in equations.species else s for s in equations.rates),
        }
        free = sorted(self.variable - taken)
        rules = [self.translate(element) for element in elements]
        assigned = {symbol for event in equations.events for symbol in event.assignments}
        weights = np.zeros((len(rules), len(free)))
        for row, rule in zip(weights, rules, strict=True):
            assert rule is not None
            direct = self.formulas.symbols(rule)
            reached = self._reached(rule)
            # Level 1 does not say what is constant. There, prefer what has no value, and then a species.
            for k, symbol in enumerate(free):
                has_value = symbol in equations.values or symbol.strip("[]") in equations.values
                doubt = 8 * (symbol in assigned) + 4 * (symbol not in direct) + 2 * has_value + (symbol[0] != "[")
                row[k] = (1 + doubt) * (symbol in reached)
        try:
            matched = dict(zip(*min_weight_full_bipartite_matching(csr_array(weights)), strict=True))
        except ValueError:
            matched = {}
        if len(matched) < len(rules):
            lines = ", ".join(str(element.getLine()) for element in elements)
            raise SBMLError(
                f"The algebraic rules (line {lines}) do not each have a variable of their own to determine."
            )
        equations.constraints = {free[matched[k]]: rule for k, rule in enumerate(rules) if rule is not None}

    def _reached(self, formula: Formula) -> set[str]:
        found = set()
        pending = self.formulas.symbols(formula)
        while pending:
            if (symbol := pending.pop()) not in found:
                found.add(symbol)
                pending += self.formulas.symbols(self.equations.rules[symbol]) if symbol in self.equations.rules else []
        return found

    def rates_of_change(self) -> None:
        """Define `rateOf` for each symbol that no assignment or algebraic rule determines."""
        equations, formulas = self.equations, self.formulas
        by_rule = equations.rules.keys() | equations.constraints.keys()
        for symbol in [*equations.quantities, *(species.meant for species in equations.species.values())]:
            if symbol not in by_rule:
                equations.rules[rate_of(symbol)] = equations.rates.get(symbol, formulas.number(0))
        for amount, concentration, size, meant in equations.species.values():
            if meant == concentration and meant not in by_rule and meant not in equations.rates and size is not None:
                dilution = formulas.apply("times", formulas.symbol(concentration), formulas.symbol(rate_of(size)))
                change = formulas.apply("minus", equations.rates.get(amount, formulas.number(0)), dilution)
                equations.rules[rate_of(meant)] = formulas.apply("divide", change, formulas.symbol(size))


def read_equations(document: "libsbml.SBMLDocument") -> Equations:
    """Return the equations of a flat document."""
    reader = _Reader(document.getModel())
    reader.declarations()
    reader.rules()
    reader.reactions()
    reader.events()
    reader.constraints()
    reader.rates_of_change()
    reader.equations.naming = Naming.of(document.getModel())
    reader.equations.term_count = len(reader.formulas.terms)
    return reader.equations
