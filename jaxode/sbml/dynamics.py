"""Sort a model's symbols into states and constants, and write its formulas in terms of those."""

from collections.abc import Iterable

from jaxode.sbml.equations import Equations, ModelEvent
from jaxode.sbml.evaluation import LOGICAL
from jaxode.sbml.events import Schedule
from jaxode.sbml.formulas import COMPARISONS, TIME, Formula
from jaxode.sbml.resolving import held_symbol, while_running
from jaxode.sbml.watching import choose_watched, is_nonzero, moving_floors, rewritten
from jaxode.sbml.whole_numbers import decided_on

_SLOTS = 96
_FEWEST_SLOTS = 2
_MOST_SLOTS = 16  # Each slot adds to the state, so many events get fewer each.


class ModelDynamics:
    """What does not depend on which parameters are given.

    Args:
        equations: The model.
        pending: How many executions of a delayed event can be waiting at once, or None to share `_SLOTS` among them.

    Attributes:
        states: The symbols that change: by a rate, by an algebraic rule, or only by events.
        rates: For each, its rate, or else its algebraic rule.
        schedule: The events, or None if there is nothing to watch.
        decides: Whether anything in the model is compared, rounded or taken for a truth.
        exact: The formulas that must not miss a whole number by a rounding, in the rates and the triggers. None of them
            changes continuously, since the solver would take the correction for a switch.
    """

    def __init__(self, equations: Equations, pending: int | None) -> None:
        self.equations = equations
        self.formulas = equations.formulas
        self.running = while_running(equations)
        self.species = {symbol: species for species in equations.species.values() for symbol in species[:2]}
        moving = equations.rates | equations.constraints
        assigned = [self.held(symbol) for event in equations.events for symbol in event.assignments]
        self.states = list(dict.fromkeys([*moving, *assigned]))
        self.rates = [self.running.resolve(moving.get(symbol, self.formulas.number(0))) for symbol in self.states]
        self._continuous, self._discrete = set(moving), set(self.states) - set(moving)
        self._moving = {TIME, *moving}
        self.events = list(map(self._resolved, equations.events))
        self.needed = [*self.rates, *(formula for event in self.events for formula in _formulas_of(event))]
        self.needed += [self.size_of(symbol) for symbol in self.states if self.is_diluted(symbol) and self.events]
        self.needed += [self.size_of(s) for event in self.events for s in event.assignments if s != self.held(s)]
        self.running.require(self.needed)
        self.schedule = self._schedule(pending)
        self.decides = bool(self.events or decided_on(self.formulas, range(equations.term_count)))
        decided = decided_on(self.formulas, self.needed) if self.decides else set()
        self.exact = decided - self.formulas.dependents(decided, self._moving)

    def held(self, symbol: str) -> str:
        """Return the symbol that is a state or a constant, of the one or two that a quantity has."""
        return held_symbol(self.equations, self.species[symbol].amount) if symbol in self.species else symbol

    def is_diluted(self, symbol: str) -> bool:
        """Tell whether a state is a concentration."""
        return symbol in self.species and symbol == self.species[symbol].concentration

    def size_of(self, symbol: str) -> Formula:
        """Return the size of a species' compartment."""
        size = self.species[symbol].size
        return self.formulas.number(1) if size is None else self.running.of(size)

    def _resolved(self, event: ModelEvent) -> ModelEvent:
        def resolve(formula: Formula) -> Formula:
            return rewritten(self.formulas, self.running.resolve(formula), self._moving)

        trigger = self._as_comparisons(self.running.resolve(event.trigger))
        return event._replace(
            trigger=rewritten(self.formulas, trigger, self._moving),
            delay=None if event.delay is None else resolve(event.delay),
            priority=None if event.priority is None else resolve(event.priority),
            assignments={symbol: resolve(formula) for symbol, formula in event.assignments.items()},
        )

    def _as_comparisons(self, trigger: Formula) -> Formula:
        """A number that serves as a truth holds if it is above or below 0."""
        formulas = self.formulas
        new: dict[Formula, Formula] = {}
        terms = formulas.terms
        for part in formulas.reach([trigger], stop=lambda part: terms[part].operation not in {"if", *LOGICAL}):
            operation, operands = terms[part][:2]
            if operation in {"if", *LOGICAL}:
                new[part] = formulas.apply(operation, *(new[operand] for operand in operands))
            elif operation in ("number", *COMPARISONS):
                new[part] = part
            else:
                new[part] = is_nonzero(formulas, part)
        return new[trigger]

    def _comparisons(self, roots: Iterable[Formula]) -> dict[Formula, set[str]]:
        parts = (part for part in self.formulas.reach(roots) if self.formulas.terms[part].operation in COMPARISONS)
        return {part: set(self.formulas.symbols(part)) for part in parts}

    def _schedule(self, pending: int | None) -> Schedule | None:
        formulas = self.formulas
        moving = self._moving
        triggers = [event.trigger for event in self.events]
        in_triggers = set(formulas.reach(triggers))
        in_rates = {}
        for part, used in self._comparisons(self.rates).items():
            new = rewritten(formulas, part, moving)
            # The solver finds a switch on time by itself, unless it depends on something that events change.
            if used & moving == {TIME} and used & self._discrete or used & moving and new in in_triggers:
                in_rates[part] = new
        if not self.events and not in_rates:
            return None
        reads = [self._with_constrained(self.formulas.symbols(event.trigger)) for event in self.events]
        writes = [{*map(self.held, event.assignments), *self.diluted_by(event.assignments)} for event in self.events]
        causes = [{k for k, written in enumerate(writes) if written & read} for read in reads]
        piling = [self._can_pile_up(event, bool(own)) for event, own in zip(self.events, causes, strict=True)]
        room = pending or min(max(_SLOTS // max(sum(piling), 1), _FEWEST_SLOTS), _MOST_SLOTS)
        most = [room if event.delay is not None else min(room, len(self.events) + 1) for event in self.events]
        slots = [own if can_pile_up else 1 for own, can_pile_up in zip(most, piling, strict=True)]
        computed = [formula for event in self.events for formula in _formulas_of(event)[1:]]
        return Schedule(
            self.events,
            watched=choose_watched(formulas, triggers, in_rates, self._continuous),
            slots=slots,
            causes=causes,
            rates={
                symbol: rate
                for symbol, rate in zip(self.states, self.rates, strict=True)
                if symbol in self.equations.rates
            },
            floors=moving_floors(formulas, computed, moving),
        )

    def _with_constrained(self, symbols: list[str]) -> set[str]:
        return set(self.states if self.equations.constraints.keys() & symbols else symbols)

    def diluted_by(self, assigned: Iterable[str]) -> set[str]:
        """Return the concentrations among the states whose compartments depend on some symbols."""
        written = set(map(self.held, assigned))
        diluted = filter(self.is_diluted, self.states)
        return {symbol for symbol in diluted if written.intersection(self.formulas.symbols(self.size_of(symbol)))}

    def _can_pile_up(self, event: ModelEvent, has_causes: bool) -> bool:
        """Not if it is dropped before it can fire again, or fires at one fixed time."""
        term = self.formulas.terms[event.trigger]
        states = {*self.states}
        sides = [set(self.formulas.symbols(side)) & {TIME, *states} for side in term.operands]
        is_once = term.operation in COMPARISONS and self.formulas.symbol(TIME) in term.operands and not all(sides)
        return event.is_persistent and not is_once and (event.delay is not None or has_causes)


def _formulas_of(event: ModelEvent) -> list[Formula]:
    return [x for x in (event.trigger, event.delay, event.priority, *event.assignments.values()) if x is not None]
