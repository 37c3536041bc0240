"""Sort a model's symbols into states and constants, and write its formulas in terms of those.

The states that have a rate or an algebraic rule are continuous. The others are discrete: only events change them. The
time and the continuous states together are called the moving symbols.
"""

from collections.abc import Iterable, Sequence

from jaxode.sbml.equations import Equations, ModelEvent
from jaxode.sbml.evaluation import LOGICAL
from jaxode.sbml.events import Schedule
from jaxode.sbml.formulas import COMPARISONS, TIME, Formula
from jaxode.sbml.resolving import held_symbol, while_running
from jaxode.sbml.watching import choose_watched, is_nonzero, moving_floors, rewritten
from jaxode.sbml.whole_numbers import decided_on

# A slot holds one waiting execution of an event. Each adds to the state, so by default the events whose executions can
# pile up share a total, within limits for each.
_TOTAL_SLOTS = 96
_FEWEST_SLOTS = 2
_MOST_SLOTS = 16
_OF_TRUTHS = {"if", *LOGICAL}  # The operations whose operands serve as truths, if their result does.


class ModelDynamics:
    """The states, rates and events of a model: all that does not depend on which parameters are given.

    Args:
        equations: The model.
        pending: How many executions of a delayed event can be waiting at once, or None to share out `_TOTAL_SLOTS`.

    Attributes:
        running: The definition of each symbol during a solve.
        species: Each species, by the symbol of its amount and by that of its concentration.
        states: The symbols that change: by a rate, by an algebraic rule, or only by events.
        rates: For each state, its rate or else its algebraic rule. A discrete state has the rate 0.
        events: The events, in terms of states and constants.
        needed: Every formula that a solve evaluates, but for its outputs.
        schedule: What runs the events, or None if there is nothing to watch.
        decides: Whether anything in the model is compared, rounded or taken for a truth.
        exact: The formulas that must not miss a whole number by a rounding, in the rates and the triggers. None of them
            changes continuously, since the solver would take the correction for a switch.
    """

    def __init__(self, equations: Equations, pending: int | None) -> None:
        self.equations = equations
        self.formulas = equations.formulas
        self.running = while_running(equations)
        self.species = {symbol: species for species in equations.species.values() for symbol in species.symbols}

        continuous = equations.rates | equations.constraints
        assigned = [self.held(symbol) for event in equations.events for symbol in event.assignments]
        self.states = list(dict.fromkeys([*continuous, *assigned]))
        self.rates = [self.running.resolve(continuous.get(symbol, self.formulas.number(0))) for symbol in self.states]
        self._continuous = set(continuous)
        self._discrete = set(self.states) - self._continuous
        self._moving = {TIME, *continuous}

        self.events = list(map(self._resolved, equations.events))
        self.needed = [*self.rates, *self._needed_by_events()]
        self.running.require(self.needed)
        self.schedule = self._schedule(pending)

        self.decides = bool(self.events or decided_on(self.formulas, range(equations.term_count)))
        decided = decided_on(self.formulas, self.needed) if self.decides else set()
        self.exact = decided - self.formulas.dependents(decided, self._moving)

    def held(self, symbol: str) -> str:
        """Return the symbol under which a quantity is stored, as a state or a constant.

        For a species that is its amount or its concentration, whichever is asked for. Any other symbol is its own.
        """
        return held_symbol(self.equations, self.species[symbol].amount) if symbol in self.species else symbol

    def _is_concentration(self, symbol: str) -> bool:
        return symbol in self.species and symbol == self.species[symbol].concentration

    def size_of(self, symbol: str) -> Formula:
        """Return the size of a species' compartment, or 1 if that has no size."""
        size = self.species[symbol].size
        return self.formulas.number(1) if size is None else self.running.of(size)

    def diluted_by(self, assigned: Iterable[str]) -> set[str]:
        """Return the concentrations among the states whose compartments' sizes depend on the `assigned` symbols."""
        written = set(map(self.held, assigned))
        concentrations = filter(self._is_concentration, self.states)
        return {
            symbol for symbol in concentrations if written.intersection(self.formulas.symbols(self.size_of(symbol)))
        }

    def _resolved(self, event: ModelEvent) -> ModelEvent:
        """Write an event in terms of states and constants, and in the form that `watching.rewritten` gives."""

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
        """Return a trigger in which each number x that serves as a truth is replaced by `x > 0 or x < 0`."""
        formulas = self.formulas
        terms = formulas.terms
        new: dict[Formula, Formula] = {}
        for part in formulas.reach([trigger], stop=lambda part: terms[part].operation not in _OF_TRUTHS):
            term = terms[part]
            if term.operation in _OF_TRUTHS:
                new[part] = formulas.apply(term.operation, *(new[operand] for operand in term.operands))
            elif term.operation in ("number", *COMPARISONS):
                new[part] = part
            else:
                new[part] = is_nonzero(formulas, part)
        return new[trigger]

    def _needed_by_events(self) -> list[Formula]:
        """List the events' own formulas, and the sizes that convert or dilute concentrations when they are executed."""
        if not self.events:
            return []
        needed = [formula for event in self.events for formula in (event.trigger, *_computed_by(event))]
        needed += [self.size_of(symbol) for symbol in self.states if self._is_concentration(symbol)]
        targets = [symbol for event in self.events for symbol in event.assignments]
        return needed + [self.size_of(symbol) for symbol in targets if symbol != self.held(symbol)]

    def _schedule(self, pending: int | None) -> Schedule | None:
        """Return what runs the events, or None if there are none and no comparison in the rates must be watched."""
        triggers = [event.trigger for event in self.events]
        in_rates = self._watched_in_rates(triggers)
        if not self.events and not in_rates:
            return None
        causes = self._causes()
        slots = self._slots(causes, pending)
        computed = [formula for event in self.events for formula in _computed_by(event)]
        rates = dict(zip(self.states, self.rates, strict=True))
        return Schedule(
            self.events,
            watched=choose_watched(self.formulas, triggers, in_rates, self._continuous),
            slots=slots,
            causes=causes,
            rates={symbol: rates[symbol] for symbol in self.equations.rates},
            floors=moving_floors(self.formulas, computed, self._moving),
        )

    def _watched_in_rates(self, triggers: Sequence[Formula]) -> dict[Formula, Formula]:
        """Return the comparisons in the rates whose truths must be stored, each with what `rewritten` makes of it."""
        formulas = self.formulas
        in_triggers = set(formulas.reach(triggers))
        comparisons = [part for part in formulas.reach(self.rates) if formulas.terms[part].operation in COMPARISONS]
        watched = {}
        for comparison in comparisons:
            used = set(formulas.symbols(comparison))
            moving = used & self._moving
            new = rewritten(formulas, comparison, self._moving)
            # The solver finds a switch on time by itself, unless it depends on something that events change.
            is_shifted_by_events = moving == {TIME} and used & self._discrete
            is_shared_with_trigger = moving and new in in_triggers
            if is_shifted_by_events or is_shared_with_trigger:
                watched[comparison] = new
        return watched

    def _causes(self) -> list[set[int]]:
        """Return for each event the indices of those that can set it off, by changing what its trigger reads."""
        reads = [self._read_by(event.trigger) for event in self.events]
        writes = [{*map(self.held, event.assignments), *self.diluted_by(event.assignments)} for event in self.events]
        return [{k for k, written in enumerate(writes) if written & read} for read in reads]

    def _read_by(self, trigger: Formula) -> set[str]:
        """Return the symbols in a trigger; or all the states if one is algebraic, since any of them may move that."""
        symbols = self.formulas.symbols(trigger)
        has_algebraic = self.equations.constraints.keys() & symbols
        return set(self.states if has_algebraic else symbols)

    def _slots(self, causes: Sequence[set[int]], pending: int | None) -> list[int]:
        """Return how many executions of each event can be waiting at once."""
        piles_up = [
            self._can_pile_up(event, has_causes=bool(own)) for event, own in zip(self.events, causes, strict=True)
        ]
        share = _TOTAL_SLOTS // max(sum(piles_up), 1)
        if_delayed = pending or min(max(share, _FEWEST_SLOTS), _MOST_SLOTS)
        if_immediate = min(if_delayed, len(self.events) + 1)
        slots = []
        for event, can_pile_up in zip(self.events, piles_up, strict=True):
            most = if_immediate if event.delay is None else if_delayed
            slots.append(most if can_pile_up else 1)
        return slots

    def _can_pile_up(self, event: ModelEvent, has_causes: bool) -> bool:
        """Tell whether an event can fire again while an earlier execution of it is waiting.

        It cannot if it is not persistent, since the earlier one is then dropped first; nor if it fires at one fixed
        time. Without a delay it waits only while other events are executed, and one of those must set it off.
        """
        term = self.formulas.terms[event.trigger]
        varying = {TIME, *self.states}
        has_constant_side = any(varying.isdisjoint(self.formulas.symbols(side)) for side in term.operands)
        compares_time = term.operation in COMPARISONS and self.formulas.symbol(TIME) in term.operands
        fires_once = compares_time and has_constant_side
        can_wait = event.delay is not None or has_causes
        return event.is_persistent and not fires_once and can_wait


def _computed_by(event: ModelEvent) -> list[Formula]:
    """List an event's formulas other than its trigger: any delay and priority, and the values that it assigns."""
    return [formula for formula in (event.delay, event.priority, *event.assignments.values()) if formula is not None]
