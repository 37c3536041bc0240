"""Extract the `Equations` from a flat libSBML model: its ids, rules, reactions and events."""

import math
from collections.abc import Collection, Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from jaxode.core.types import present
from jaxode.sbml.equations import Equations, ModelEvent, Participant, Reaction, Species, id_of_symbol
from jaxode.sbml.errors import NotSupported, SBMLError, flux_balance
from jaxode.sbml.formulas import Formula
from jaxode.sbml.mathml import Translator, rate_of
from jaxode.sbml.naming import Naming, local_parameters
from jaxode.sbml.reading import libsbml

# Before the fbc package, flux-balance models kept these as the parameters of each kinetic law.
_FLUX_BOUNDS = {"LOWER_BOUND", "UPPER_BOUND"}
_FLUX_RESULTS = {"FLUX_VALUE", "OBJECTIVE_COEFFICIENT", "REDUCED_COST"}
# What counts against a variable as the one that an algebraic rule determines. Each cost outweighs all the later ones
# together. The last two are for Level 1, which does not say what is constant.
_COST_IF_EVENT_ASSIGNS = 8
_COST_IF_INDIRECT = 4
_COST_IF_HAS_VALUE = 2
_COST_IF_NOT_CONCENTRATION = 1


def _participants(reaction: "libsbml.Reaction") -> Iterator[tuple[float, "libsbml.SpeciesReference"]]:
    """Yield each reactant with the sign -1, and then each product with the sign 1."""
    yield from ((-1.0, reference) for reference in reaction.getListOfReactants())
    yield from ((1.0, reference) for reference in reaction.getListOfProducts())


class _Reader:
    """Fills the equations from a flat model. `read_equations` calls its public methods, in the order that they need.

    Attributes:
        meanings: The symbol that each id stands for in a formula.
        variable: The symbols that are not declared constant.
    """

    def __init__(self, model: "libsbml.Model") -> None:
        self.model = model
        self.equations = Equations(model.getId() or model.getName())
        self.formulas = self.equations.formulas
        self.meanings: dict[str, str] = {}
        self.variable: set[str] = set()
        functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self.translate = Translator(self.formulas, functions, self.meanings).translate

    def _declare(self, element: "libsbml.SBase", symbol: str, is_variable: bool) -> None:
        """Note the symbol that an element's id stands for, and refuse an id that is taken."""
        if element.getId() in self.meanings:
            raise SBMLError(f"Line {element.getLine()}: the id {element.getId()!r} is used twice.")
        self.meanings[element.getId()] = symbol
        if is_variable:
            self.variable.add(symbol)

    def _target(self, element: "libsbml.SBase", name: str) -> str:
        """Return the symbol that an element assigns to, or takes as a factor, given its id."""
        if name not in self.meanings or name in self.equations.reactions:
            raise SBMLError(f"Line {element.getLine()}: {name!r} is not a species, compartment or parameter.")
        return self.meanings[name]

    def _quantity(self, element: "libsbml.SBase", value: float | None) -> None:
        """Declare a compartment, a parameter or a stoichiometry, with its value if it has one."""
        is_variable = not element.getConstant() or self.model.getLevel() == 1
        self._declare(element, element.getId(), is_variable=is_variable)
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
            self._declare(reaction, reaction.getId(), is_variable=False)
            self.equations.reactions.append(reaction.getId())
            for _, reference in _participants(reaction):
                if reference.isSetId() and model.getLevel() > 2:
                    self._quantity(reference, reference.getStoichiometry() if reference.isSetStoichiometry() else None)

    def _species(self, element: "libsbml.Species") -> None:
        """Declare a species, with its initial amount or concentration if it has one."""
        name = element.getId()
        compartment = self.model.getCompartment(element.getCompartment())
        if compartment is None:
            raise SBMLError(f"Line {element.getLine()}: the compartment {element.getCompartment()!r} is not defined.")
        size = compartment.getId()
        if compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize():
            is_assigned = self.model.getRule(size) is not None or self.model.getInitialAssignment(size) is not None
            size = size if is_assigned else None
        meant = name if element.getHasOnlySubstanceUnits() or size is None else f"[{name}]"
        self.equations.species[name] = Species(amount=name, concentration=f"[{name}]", size=size, meant=meant)
        self._declare(element, meant, is_variable=not element.getConstant())
        if element.isSetInitialAmount():
            self.equations.values[name] = element.getInitialAmount()
        elif element.isSetInitialConcentration():
            self.equations.values[f"[{name}]"] = element.getInitialConcentration()

    def rules(self) -> None:
        """Read the initial assignments, and all rules but the algebraic ones."""
        equations = self.equations
        for element in self.model.getListOfInitialAssignments():
            if (formula := self.translate(element)) is not None:
                symbol = self._new_target(element, element.getSymbol(), taken=[equations.starts])
                equations.starts[symbol] = formula
        for element in self.model.getListOfRules():
            if not element.isAlgebraic() and (formula := self.translate(element)) is not None:
                symbol = self._new_target(element, element.getVariable(), taken=[equations.rules, equations.rates])
                table = equations.rates if element.isRate() else equations.rules
                table[symbol] = formula

    def _new_target(self, element: "libsbml.SBase", name: str, taken: list[dict[str, Formula]]) -> str:
        """Return the symbol that an element assigns to, and refuse one that is in any of the `taken` tables."""
        symbol = self._target(element, name)
        if any(symbol in table for table in taken):
            raise SBMLError(f"Line {element.getLine()}: {symbol!r} is assigned twice.")
        return symbol

    def reactions(self) -> None:
        """Read the fluxes v_j, and give each species that they change the rate dS/dt = c sum_j n_j v_j.

        S is the amount, n_j its signed stoichiometry in reaction j, and c its conversion factor if it has one.
        """
        equations = self.equations
        terms: dict[str, list[Formula]] = {}  # The n_j v_j of each species.
        for reaction in self.model.getListOfReactions():
            equations.rules[reaction.getId()] = self._flux(reaction)
            equations.schemes[reaction.getId()] = self._scheme(reaction, terms)
        conversions: dict[str, list[Formula]] = {}  # For each species that reactions change, its c or nothing.
        for name, own_terms in terms.items():
            element = self.model.getSpecies(name)
            if not (element.getBoundaryCondition() or element.getConstant()):
                conversions[name] = self._set_rate(element, own_terms)
        for scheme in equations.schemes.values():
            for k, participant in enumerate(scheme.participants):
                if participant.species in conversions:
                    factors = (*participant.factors, *conversions[participant.species])
                    scheme.participants[k] = participant._replace(factors=factors, changes=True)

    def _flux(self, reaction: "libsbml.Reaction") -> Formula:
        """Declare a reaction's local parameters, and return its kinetic law."""
        name = reaction.getId()
        local = {}
        for parameter in local_parameters(reaction):
            symbol = f"{name}.{parameter.getId()}"
            local[parameter.getId()] = self.formulas.symbol(symbol)
            self.equations.quantities.append(symbol)
            if parameter.isSetValue():
                self.equations.values[symbol] = parameter.getValue()
        if _FLUX_BOUNDS <= local.keys() <= _FLUX_BOUNDS | _FLUX_RESULTS:
            raise flux_balance(f"the kinetic law of {name!r} holds only LOWER_BOUND, UPPER_BOUND and their like")
        if (flux := self.translate(reaction.getKineticLaw(), local)) is None:
            raise SBMLError(
                f"Line {reaction.getLine()}: the reaction {name!r} has no kinetic law, so its rate is unknown. "
                "A map of a pathway or a flux-balance model cannot be integrated."
            )
        return flux

    def _scheme(self, reaction: "libsbml.Reaction", terms: dict[str, list[Formula]]) -> Reaction:
        """Return what takes part in a reaction, and add each species' share of the flux to its `terms`."""
        name = reaction.getId()
        participants = []
        for sign, reference in _participants(reaction):
            species = reference.getSpecies()
            if species not in self.equations.species:
                raise SBMLError(f"Line {reference.getLine()}: the species {species!r} is not defined.")
            factors = self._stoichiometry(name, sign, reference)
            share = self.formulas.apply("times", *factors, self.formulas.symbol(name))
            terms.setdefault(species, []).append(share)
            participants.append(
                Participant(species=species, is_product=sign > 0, factors=tuple(factors), changes=False)
            )
        return Reaction(participants=participants, is_reversible=reaction.getReversible())

    def _set_rate(self, species: "libsbml.Species", terms: list[Formula]) -> list[Formula]:
        """Set a species' rate from its shares of the fluxes. Return its conversion factor, in a list of one or none."""
        equations = self.equations
        name = species.getId()
        meant = equations.species[name].meant
        if meant in equations.rules or meant in equations.rates:
            raise SBMLError(f"Both a rule and reactions change {name!r}; one of them must go, or it be a boundary.")
        equations.rates[name] = self.formulas.apply("plus", *terms)
        factor_id = species.getConversionFactor() or self.model.getConversionFactor()
        if not factor_id:
            return []
        factor = self.formulas.symbol(self._target(species, factor_id))
        equations.rates[name] = self.formulas.apply("times", factor, equations.rates[name])
        return [factor]

    def _stoichiometry(self, reaction: str, sign: float, reference: "libsbml.SpeciesReference") -> list[Formula]:
        """Return the factors of a species' signed stoichiometry, which may be a symbol, a formula or a number."""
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
            event = ModelEvent(
                trigger=condition,
                holds_at_first=trigger.getInitialValue(),
                is_persistent=trigger.getPersistent(),
                uses_trigger_values=element.getUseValuesFromTriggerTime(),
                delay=self.translate(element.getDelay()),
                priority=self.translate(element.getPriority()),
                assignments=assignments,
            )
            self.equations.events.append(event)

    def constraints(self) -> None:
        """Match each algebraic rule with a variable that nothing else determines, in it or in a rule that it uses.

        Of all the ways to give each rule a variable of its own, the one of least total cost is taken.
        """
        equations = self.equations
        elements = [rule for rule in self.model.getListOfRules() if rule.isAlgebraic() and rule.getMath() is not None]
        if not elements:
            return
        with_rates = {equations.species[name].meant if name in equations.species else name for name in equations.rates}
        candidates = sorted(self.variable - equations.rules.keys() - with_rates)
        rules = [present(self.translate(element)) for element in elements]
        assigned = {symbol for event in equations.events for symbol in event.assignments}
        costs = np.array([self._costs(rule, candidates, assigned) for rule in rules], float)
        try:
            rows, columns = min_weight_full_bipartite_matching(csr_array(costs))
            matched = dict(zip(rows, columns, strict=True))
        except ValueError:
            matched = {}
        if len(matched) < len(rules):
            lines = ", ".join(str(element.getLine()) for element in elements)
            raise SBMLError(
                f"The algebraic rules (line {lines}) do not each have a variable of their own to determine."
            )
        equations.constraints = {candidates[matched[k]]: rule for k, rule in enumerate(rules)}

    def _costs(self, rule: Formula, candidates: list[str], assigned: Collection[str]) -> list[int]:
        """Return the cost of matching an algebraic rule with each candidate: at least 1, or 0 where it cannot be done.

        `assigned` holds the symbols that events assign to.
        """
        values = self.equations.values
        direct = self.formulas.symbols(rule)
        used = self.equations.symbols_behind([rule])
        costs = []
        for symbol in candidates:
            cost = (
                1
                + _COST_IF_EVENT_ASSIGNS * (symbol in assigned)
                + _COST_IF_INDIRECT * (symbol not in direct)
                + _COST_IF_HAS_VALUE * (symbol in values or id_of_symbol(symbol) in values)
                + _COST_IF_NOT_CONCENTRATION * (not symbol.startswith("["))
            )
            costs.append(cost if symbol in used else 0)
        return costs

    def rates_of_change(self) -> None:
        """Define `rateOf` for each symbol that no assignment or algebraic rule determines.

        The concentration of a species whose amount S is stored has d[S]/dt = (dS/dt - [S] dV/dt) / V.
        """
        equations = self.equations
        formulas = self.formulas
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
