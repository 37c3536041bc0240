"""SBML's events, as one condition for the solver to watch and one reset.

An event fires when its trigger turns from false to true. It is executed after its delay, if it has one, and its
assignments may then fire other events. All that needs memory, so the state is extended by an `EventMemory`. That holds
the truth of each comparison in a trigger, the whole number of some floors, and a queue of each event's executions.

The condition turns negative as soon as a stored truth or floor is out of date, or a delayed execution is due. The
solver stops there and applies the reset, which

1. brings the stored truths and floors up to date, and queues each event whose trigger has turned true;
2. executes the event of highest priority among those that are due;
3. repeats both until nothing is due.

Take "when S > 2, set S = 0 after a delay of 1". If S passes 2 at t = 3, a reset stores that S > 2 holds, and queues an
execution for t = 4. The condition turns negative again at t = 4, where a reset sets S = 0 and stores that S > 2 fails.

`watching.py` chooses what is stored, and `margins.py` says when it is out of date.
"""

from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxode.sbml import margins
from jaxode.sbml.equations import ModelEvent
from jaxode.sbml.evaluation import Evaluator, stacked
from jaxode.sbml.event_memory import EventMemory, Queue, is_clear, is_set, soonest_of
from jaxode.sbml.formulas import Formula
from jaxode.sbml.margins import NEAR_EDGE, RESET_THRESHOLD
from jaxode.sbml.watching import Watched

MOST_AT_ONCE = 128  # Executions at one instant, where events can set one another off for ever.
# The factor and the modulus of Lehmer's generator, seed <- factor * seed mod modulus, by the bytes in a float. The seed
# is a float in the state, so each product must be a whole number that the dtype holds exactly.
_LEHMER = {8: (16807, 2**31 - 1), 4: (219, 32749)}
_FIRST_SEED = 12345  # Fixed, so that a solve can be repeated.


class ModelAtTime(NamedTuple):
    """The model at the time of a reset, as functions of its own states y, which the events change.

    Attributes:
        t: The time.
        evaluator: `evaluator(y)` evaluates formulas at those states.
        assign: `assign(k, values, y)` returns the states after event k has assigned those values.
    """

    t: Array
    evaluator: Callable[[Array], Evaluator]
    assign: Callable[[int, Array, Array], Array]


class Schedule:
    """A model's events, with their formulas in terms of its states.

    Args:
        events: The events.
        watched: The comparisons and floors whose changes the solver must find.
        slots: How many executions of each event can be waiting at once.
        causes: For each event, the indices of the events that can set it off.
        rates: The rate of each state that has one.
        floors: The floors of what changes continuously, in the events' assignments, delays and priorities.

    Attributes:
        is_random: Whether two events can tie in priority, so that their order must be drawn.
        most_executions: How many executions one reset can make.
    """

    def __init__(
        self,
        events: Sequence[ModelEvent],
        watched: Watched,
        slots: Sequence[int],
        causes: Sequence[set[int]],
        rates: Mapping[str, Formula],
        floors: Sequence[Formula],
    ) -> None:
        self.events = events
        self.watched = watched
        self.slots = slots
        self.rates = rates
        self.floors = floors
        self.is_random = sum(event.priority is not None for event in events) > 1
        self.most_executions = _most_executions(slots, causes)

    def _empty_queue(self, k: int, dtype: np.dtype) -> Queue:
        """Return the queue of event k, with no execution in it."""
        event = self.events[k]
        slots = self.slots[k]
        columns = len(event.assignments) if event.uses_trigger_values else 0
        return Queue(used=_filled(slots, dtype), times=_filled(slots, dtype), values=_filled((slots, columns), dtype))

    def initial_memory(self, dtype: np.dtype) -> EventMemory:
        """Return the memory just before the start. The reset at the start fills in the truths and floors."""
        delayed = [k for k, event in enumerate(self.events) if event.delay is not None]
        return EventMemory(
            comparisons=_filled(len(self.watched.comparisons), dtype),
            floors=_filled(len(self.watched.floors), dtype),
            propagated_sizes=_filled(len(self.watched.sensitive), dtype),
            triggers=_filled(len(self.events), dtype, [event.holds_at_first for event in self.events]),
            queues={k: self._empty_queue(k, dtype) for k in delayed},
            seed=_filled(1 if self.is_random else 0, dtype, _FIRST_SEED),
            soonest=_filled(2 if delayed else 0, dtype),
        )

    def unflatten(self, vector: Array) -> EventMemory:
        """Rebuild the memory from the vector that `EventMemory.flatten` gave."""
        _, unravel = ravel_pytree(self.initial_memory(vector.dtype))
        return unravel(vector)

    def truths(self, memory: EventMemory) -> dict[Formula, Array]:
        """Return the stored truth of each watched comparison, and of each comparison that is an alias of one."""
        truths = _by_formula(self.watched.comparisons, is_set(memory.comparisons))
        return truths | {alias: truths[watched] for alias, watched in self.watched.aliases.items()}

    def condition(self, t: Array, point: Evaluator, memory: EventMemory) -> tuple[Array, Array, Array]:
        """Evaluate the condition of the `Standing` event. Each margin is positive until a reset is needed.

        Args:
            t: The time.
            point: The formulas at this time and state. It must have been given the stored `truths`.
            memory: The events' part of the state.

        Returns:
            The least margin; all the margins, of the watched formulas and then of the queues' slots; and for each
            margin, the value below which a reset deals with it.
        """
        truths = self.truths(memory)
        far = jnp.full_like(t, jnp.finfo(t.dtype).max)  # The margin of what cannot need a reset.
        propagated = _by_formula(self.watched.sensitive, memory.propagated_sizes)
        no_unit = jnp.zeros_like(t)
        of_formulas, formula_units = self._watched_margins(point, memory, truths, propagated)
        # The lists begin with a margin that is never reached, so that they are never empty.
        each = [far, *(jnp.where(jnp.isnan(margin), far, margin) for margin in of_formulas)]
        units = [no_unit, *formula_units]
        candidates = list(each)  # For the least margin, where the soonest execution stands for all the slots.
        if memory.queues:
            is_waiting, soonest_time = memory.soonest
            unit = margins.unit_of_time(t)
            candidates.append(jnp.where(is_set(is_waiting), soonest_time - t - NEAR_EDGE * unit, far))
            for queue in memory.queues.values():
                each += jnp.unstack(jnp.where(is_set(queue.used), queue.times - t - NEAR_EDGE * unit, far))
                units += [unit] * len(queue.used)
        least = jnp.min(jnp.stack(candidates))
        return least, jnp.stack(each), (RESET_THRESHOLD - NEAR_EDGE) * jnp.stack(units)

    def _watched_margins(
        self,
        point: Evaluator,
        memory: EventMemory,
        truths: Mapping[Formula, Array],
        propagated: Mapping[Formula, Array],
    ) -> tuple[list[Array], list[Array]]:
        """Return the margin of each watched floor and comparison, and the unit of rounding of each.

        The floors come first, and are fixed in `point` at their stored values, which the comparisons then use.
        """
        watched = self.watched
        distances = []
        units = []
        for floor, stored in _by_formula(watched.floors, memory.floors).items():
            held = margins.held_floor(point, floor, stored)
            point.fix(floor, held)
            size = margins.size_of(point, floor, propagated.get(floor))
            distances.append(margins.floor_margin(point, floor, held, size))
            units.append(margins.unit_of_floor(size))
        for comparison in watched.comparisons:
            if comparison not in watched.derived:
                size = margins.size_of(point, comparison, propagated.get(comparison))
                distances.append(margins.comparison_margin(point, comparison, truths[comparison], size))
                units.append(margins.unit_of(size))
        return distances, units

    def reset(self, model: ModelAtTime, y: Array, memory: EventMemory) -> tuple[Array, EventMemory]:
        """Execute all the events that are due, in order of priority, and return the model's states and the memory.

        The states become NaN if a queue overflows, a delay is negative, or events are still due after
        `most_executions`.
        """
        # An event without a delay waits only within a reset, so its queue is not stored in the state.
        delayed = memory.queues.keys()
        queues = {
            k: memory.queues[k] if k in delayed else self._empty_queue(k, y.dtype) for k in range(len(self.events))
        }
        memory = memory._replace(queues=queues, propagated_sizes=jnp.zeros_like(memory.propagated_sizes))
        y, memory = self._queue_fired(model, y, memory)

        def is_any_due(memory: EventMemory) -> Array:
            return jnp.any(jnp.concatenate([_due_slots(queue, model.t) for queue in memory.queues.values()]))

        def execute(y: Array, memory: EventMemory) -> tuple[Array, EventMemory]:
            y, memory = self._execute_next(model, y, memory)
            return self._queue_fired(model, y, memory)

        def execute_if_due(carry: tuple[Array, EventMemory], _: None) -> tuple[tuple[Array, EventMemory], None]:
            y, memory = carry
            return lax.cond(is_any_due(memory), execute, lambda y, memory: (y, memory), y, memory), None

        if self.events:
            (y, memory), _ = lax.scan(execute_if_due, (y, memory), length=self.most_executions)
            y = jnp.where(is_any_due(memory), jnp.nan, y)
        queues = {k: memory.queues[k] for k in delayed}
        soonest = soonest_of(list(queues.values())) if queues else memory.soonest
        return y, memory._replace(queues=queues, soonest=soonest)

    def _update_watched(self, point: Evaluator, memory: EventMemory) -> EventMemory:
        """Decide each watched comparison and floor afresh. Fix its value in `point`, and return the new memory."""
        watched = self.watched
        formulas = point.formulas
        # The rates are those with which the solver arrived here, so they follow the old truths.
        before = point.changed(known=self.truths(memory)) if watched.sensitive else point
        propagated = _by_formula(watched.sensitive, memory.propagated_sizes)
        floor_sizes: dict[Formula, Array] = {}
        for formula in sorted([*watched.comparisons, *watched.floors]):  # One that lies within another comes before it.
            if formula in propagated:
                states = [name for name in formulas.symbols(formula) if name in self.rates]
                rates = {name: before.number(self.rates[name]) for name in states}
                inner_floors = {part: floor_sizes[part] for part in formulas.reach([formula]) if part in floor_sizes}
                present_size = margins.propagated_size(point, formula, rates, inner_floors)
                # An execution that slows a state must not end an equality that holds at this very instant.
                propagated[formula] = jnp.maximum(propagated[formula], present_size)
            size = margins.size_of(point, formula, propagated.get(formula))
            if formulas.terms[formula].operation == "floor":
                floor_sizes[formula] = size
                point.fix(formula, margins.decided_floor(point, formula, size))
            else:
                point.fix(formula, margins.decided_truth(point, formula, size))
        floors = stacked(list(map(point.number, watched.floors)), point.dtype)
        return memory._replace(
            comparisons=stacked(list(map(point.truth, watched.comparisons)), point.dtype),
            floors=jnp.where(jnp.isfinite(floors), floors, 0),
            propagated_sizes=stacked(list(propagated.values()), point.dtype),
        )

    def _evaluator_for_events(self, point: Evaluator, memory: EventMemory) -> Evaluator:
        """Return the evaluator for what events compute: their assignments, delays and priorities.

        It rounds as the triggers do. An event on `time >= 24` is executed a little before 24, where floor(time / 24)
        must be 1 all the same.
        """
        point = point.changed(known=self.truths(memory), exact=point.formulas)
        stored = _by_formula(self.watched.floors, memory.floors)
        for floor in self.floors:
            if floor in stored:
                point.fix(floor, margins.held_floor(point, floor, stored[floor]))
            else:
                point.fix(floor, margins.decided_floor(point, floor, margins.size_of(point, floor)))
        return point

    def _queue_fired(self, model: ModelAtTime, y: Array, memory: EventMemory) -> tuple[Array, EventMemory]:
        """Bring the truths up to date, and queue an execution of each event whose trigger has turned true.

        An event that is not persistent loses its waiting executions when its trigger is false. The states y are
        returned as they are; or as NaN, if an event fires with a full queue or a negative delay.
        """
        point = model.evaluator(y)
        memory = self._update_watched(point, memory)
        for_events = self._evaluator_for_events(point, memory)
        triggers = []
        queues = {}
        is_sound = jnp.bool(True)
        for k, event in enumerate(self.events):
            holds = jnp.asarray(point.truth(event.trigger))
            queue = memory.queues[k]
            fires = holds & is_clear(memory.triggers[k])
            used = is_set(queue.used) & (holds | event.is_persistent)
            is_new_slot = fires & _one_hot(jnp.argmin(used), len(used))  # The first that is free.
            delay = 0 if event.delay is None else for_events.number(event.delay)
            values = for_events.vector(list(event.assignments.values())) if queue.values.size else queue.values[0]
            times = jnp.where(is_new_slot, model.t + delay, queue.times)
            queues[k] = Queue(
                used=(used | is_new_slot).astype(y.dtype),
                times=times,
                values=jnp.where(is_new_slot[:, None], values[None], queue.values),
            )
            is_sound &= ~fires | (~jnp.all(used) & jnp.greater_equal(delay, 0))
            triggers.append(holds)
        return jnp.where(is_sound, y, jnp.nan), memory._replace(triggers=stacked(triggers, y.dtype), queues=queues)

    def _choose_next(self, point: Evaluator, is_due: Array, seed: Array) -> tuple[Array, Array]:
        """Choose the event of highest priority among those that are due.

        A tie is broken at random. Events without a priority come last, in the order of the file.

        Returns:
            A mask over the events that is true for the chosen one, and the generator's next seed.
        """
        dtype = point.dtype
        lowest = jnp.finfo(dtype).min
        given = [lowest if event.priority is None else point.number(event.priority) for event in self.events]
        priorities = jnp.where(is_due, jnp.fmax(stacked(given, dtype), lowest), -jnp.inf)
        is_tied = is_due & (priorities == jnp.max(priorities))
        pick = jnp.zeros((), dtype)  # Which of the tied events, counted from 0.
        if self.is_random:
            factor, modulus = _LEHMER[dtype.itemsize]
            seed = lax.stop_gradient(jnp.round(seed) * factor % modulus)
            has_priority = jnp.max(priorities) > lowest
            drawn = jnp.floor(seed[0] / modulus * jnp.sum(is_tied))
            pick = jnp.where(has_priority, drawn, 0)
        return is_tied & (jnp.cumsum(is_tied) == pick + 1), seed

    def _execute_next(self, model: ModelAtTime, y: Array, memory: EventMemory) -> tuple[Array, EventMemory]:
        """Make the one execution that comes first, and free its slot.

        Which event that is, is known only at run time. So every event's result is computed, and one is selected.
        """
        point = self._evaluator_for_events(model.evaluator(y), memory)
        due_slots = {k: _due_slots(queue, model.t) for k, queue in memory.queues.items()}
        is_due = jnp.stack([jnp.any(due_slots[k]) for k in range(len(self.events))])
        is_chosen, seed = self._choose_next(point, is_due, memory.seed)
        y_after = y
        queues = {}
        for k, event in enumerate(self.events):
            queue = memory.queues[k]
            is_executed = is_chosen[k] & _earliest_slot(queue, due_slots[k])
            queues[k] = queue._replace(used=jnp.where(is_executed, 0, queue.used))
            if event.assignments:
                stored = jnp.sum(jnp.where(is_executed[:, None], queue.values, 0), axis=0)
                values = stored if event.uses_trigger_values else point.vector(list(event.assignments.values()))
                y_after = jnp.where(is_chosen[k], model.assign(k, values, y), y_after)
        return y_after, memory._replace(queues=queues, seed=seed)


def _most_executions(slots: Sequence[int], causes: Sequence[set[int]]) -> int:
    """Bound the executions at one instant, given each event's slots and the events that can set it off.

    An event is executed at most once for each of its slots, and once for each execution of a cause. The bound is cut
    to `MOST_AT_ONCE`, but allows every event once; or twice, if the causes form a cycle and so give no bound.
    """
    executions: dict[int, int] = {}
    try:
        for k in TopologicalSorter(dict(enumerate(causes))).static_order():
            executions[k] = slots[k] + sum(executions[cause] for cause in causes[k])
    except CycleError:
        return max(MOST_AT_ONCE, 2 * len(slots))
    return max(min(sum(executions.values()), MOST_AT_ONCE), len(slots))


def _filled(shape: int | tuple[int, ...], dtype: np.dtype, value: float | Sequence[bool] = 0) -> Array:
    """Make an array in NumPy, which JAX takes as a constant. `jnp.full` would be compiled, outside a trace."""
    return cast(Array, np.full(shape, value, dtype))


def _by_formula(formulas: Sequence[Formula], vector: Array) -> dict[Formula, Array]:
    """Pair each formula with its entry of the vector."""
    return dict(zip(formulas, jnp.unstack(vector), strict=True)) if formulas else {}


def _one_hot(index: Array, length: int) -> Array:
    """Return a mask that is true only at the index."""
    return np.arange(length) == index


def _due_slots(queue: Queue, t: Array) -> Array:
    """Return a mask of the slots whose time has come, allowing for rounding."""
    return is_set(queue.used) & (queue.times - t <= RESET_THRESHOLD * margins.unit_of_time(t))


def _earliest_slot(queue: Queue, is_due: Array) -> Array:
    """Return a mask that is true only for the earliest of the slots that are due."""
    return _one_hot(jnp.argmin(jnp.where(is_due, queue.times, jnp.inf)), len(is_due))
