"""SBML's events, as one condition for the solver to watch and one reset.

The state is extended by a `Ledger`, whose numbers change only in that reset. It holds the truth of each comparison
in a trigger, and the whole number of some floors, so the condition turns negative as soon as any of them is out of
date, or a delayed event is due.
"""

from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxode.sbml import margins
from jaxode.sbml.equations import ModelEvent
from jaxode.sbml.evaluation import Evaluator, stacked
from jaxode.sbml.formulas import Formula
from jaxode.sbml.margins import DECIDED, NOTICED, unit_of
from jaxode.sbml.watching import Watched

MOST_AT_ONCE = 128  # Executions at one instant, where events can set one another off for ever.
_LEHMER = {8: (16807, 2**31 - 1), 4: (219, 32749)}  # Generators whose products the dtype holds exactly.


class Queue(NamedTuple):
    """An event's executions that are still to come: which slots are in use, their times, and any values kept."""

    used: Array
    times: Array
    values: Array


class Ledger(NamedTuple):
    """What the events add to the state. Truths are 1 or 0.

    Attributes:
        comparisons: The truth of each comparison that is watched.
        floors: The whole number of each floor that is watched.
        hidden: The `hidden_size` of each that is delicate, at the last reset. The condition cannot afford the rates.
        triggers: The truth of each trigger.
        queues: One for each event that has a delay.
        seed: The state of the generator that orders events of equal priority, if there can be any.
        soonest: If there are queues, whether anything waits in them and its earliest time. The condition reads only
            this, since all that it reads is interpolated many times in a step.
    """

    comparisons: Array
    floors: Array
    hidden: Array
    triggers: Array
    queues: dict[int, Queue]
    seed: Array
    soonest: Array


class Scene(NamedTuple):
    """The model at one instant, as the events need it.

    Attributes:
        t: The time.
        at: Evaluates formulas, given the model's own state.
        assign: Returns the state after an event, given its index, the values that it assigns and the state before.
    """

    t: Array
    at: Callable[[Array], Evaluator]
    assign: Callable[[int, Array, Array], Array]


class Schedule:
    """A model's events, with their formulas in terms of its states.

    Args:
        events: The events.
        watched: The comparisons and floors whose changes the solver must find.
        slots: How many executions of each event can be waiting at once.
        causes: For each event, those that can set it off.
        rates: The rate of each state that has one.
        floors: The floors of what changes continuously, in the events' assignments, delays and priorities.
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
        executions: dict[int, int] = {}
        try:
            for k in TopologicalSorter(dict(enumerate(causes))).static_order():
                executions[k] = slots[k] + sum(executions[cause] for cause in causes[k])
        except CycleError:
            executions = {0: MOST_AT_ONCE}
        self.rounds = max(
            min(sum(executions.values()), MOST_AT_ONCE),
            2 * len(events) if len(executions) < len(events) else len(events),
        )

    def _queue(self, k: int, dtype: np.dtype) -> Queue:
        kept = len(self.events[k].assignments) if self.events[k].uses_trigger_values else 0
        return Queue(*(_filled((self.slots[k], *shape), dtype) for shape in ((), (), (kept,))))

    def blank(self, dtype: np.dtype) -> Ledger:
        """Return the ledger just before the start."""
        return Ledger(
            comparisons=_filled(len(self.watched.comparisons), dtype),
            floors=_filled(len(self.watched.floors), dtype),
            hidden=_filled(len(self.watched.delicate), dtype),
            triggers=_filled(len(self.events), dtype, [event.holds_at_first for event in self.events]),
            queues={k: self._queue(k, dtype) for k, event in enumerate(self.events) if event.delay is not None},
            seed=_filled(int(self.is_random), dtype, 12345),
            soonest=_filled(2 * any(event.delay is not None for event in self.events), dtype),
        )

    def unflatten(self, vector: Array) -> Ledger:
        """Rebuild a ledger from its numbers."""
        return ravel_pytree(self.blank(vector.dtype))[1](vector)

    def truths(self, ledger: Ledger) -> dict[Formula, Array]:
        """Return the truths that a ledger holds."""
        truths = _by_formula(self.watched.comparisons, ledger.comparisons > 0.5)
        return truths | {old: truths[new] for old, new in self.watched.aliases.items()}

    def condition(self, t: Array, point: Evaluator, ledger: Ledger) -> tuple[Array, Array, Array]:
        """Return what a `Standing` event's condition does. The point must know the ledger's truths.

        Each margin is positive until something must be done.
        """
        watched = self.watched
        truths = self.truths(ledger)
        far = jnp.full_like(t, jnp.finfo(t.dtype).max)
        hidden = _by_formula(watched.delicate, ledger.hidden)
        distances = [far]
        units = [jnp.zeros_like(t)]
        for floor, whole in _by_formula(watched.floors, ledger.floors).items():
            held = margins.held_floor(point, floor, whole)
            point.fix(floor, held)
            size = margins.size_of(point, floor, hidden.get(floor))
            distances.append(margins.floor_margin(point, floor, held, size))
            units.append(margins.unit_of_floor(size))
        for comparison in watched.comparisons:
            if comparison not in watched.derived:
                size = margins.size_of(point, comparison, hidden.get(comparison))
                distances.append(margins.comparison_margin(point, comparison, truths[comparison], size))
                units.append(unit_of(size))
        distances = [far, *(jnp.where(jnp.isnan(distance), far, distance) for distance in distances[1:])]
        each = list(distances)
        if ledger.queues:
            (is_waiting, time) = ledger.soonest
            unit = unit_of(2 * jnp.abs(t))
            distances.append(jnp.where(is_waiting > 0.5, time - t - NOTICED * unit, far))
            for queue in ledger.queues.values():
                each += jnp.unstack(jnp.where(queue.used > 0.5, queue.times - t - NOTICED * unit, far))
                units += [unit] * len(queue.used)
        return jnp.min(jnp.stack(distances)), jnp.stack(each), (DECIDED - NOTICED) * jnp.stack(units)

    def process(self, scene: Scene, y: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        """Execute all that is due, in order of priority. If that cannot be done, the state becomes NaN."""
        delayed = ledger.queues.keys()
        queues = {k: ledger.queues[k] if k in delayed else self._queue(k, y.dtype) for k in range(len(self.events))}
        state = self._notice(scene, y, ledger._replace(queues=queues, hidden=jnp.zeros_like(ledger.hidden)))

        def any_due(ledger: Ledger) -> Array:
            return jnp.any(jnp.concatenate([_due(queue, scene.t) for queue in ledger.queues.values()]))

        def once(state: tuple[Array, Ledger], _: None) -> tuple[tuple[Array, Ledger], None]:
            def execute(y: Array, ledger: Ledger) -> tuple[Array, Ledger]:
                return self._notice(scene, *self._execute(scene, y, ledger))

            return lax.cond(any_due(state[1]), execute, lambda *state: state, *state), None

        y, ledger = lax.scan(once, state, length=self.rounds)[0] if self.events else state
        y = jnp.where(any_due(ledger), jnp.nan, y) if self.events else y
        queues = {k: ledger.queues[k] for k in delayed}
        return y, ledger._replace(queues=queues, soonest=_soonest(list(queues.values())) if queues else ledger.soonest)

    def _decide(self, point: Evaluator, ledger: Ledger) -> Ledger:
        """Bring all that is watched up to date, in the ledger and in the point."""
        watched = self.watched
        formulas = point.formulas
        before = point.changed({}, self.truths(ledger)) if watched.delicate else point
        hidden = _by_formula(watched.delicate, ledger.hidden)
        floor_sizes: dict[Formula, Array] = {}
        for formula in sorted([*watched.comparisons, *watched.floors]):  # One that lies within another comes before it.
            if formula in hidden:
                rates = {
                    name: before.number(self.rates[name]) for name in formulas.symbols(formula) if name in self.rates
                }
                within = {part: floor_sizes[part] for part in formulas.reach([formula]) if part in floor_sizes}
                # An execution that slows a state must not end an equality that holds at this very instant.
                hidden[formula] = jnp.maximum(hidden[formula], margins.hidden_size(point, formula, rates, within))
            size = margins.size_of(point, formula, hidden.get(formula))
            if formulas.terms[formula].operation == "floor":
                floor_sizes[formula] = size
                point.fix(formula, margins.decided_floor(point, formula, size))
            else:
                point.fix(formula, margins.decided_truth(point, formula, size))
        floors = stacked(list(map(point.number, watched.floors)), point.dtype)
        return ledger._replace(
            comparisons=stacked(list(map(point.truth, watched.comparisons)), point.dtype),
            floors=jnp.where(jnp.isfinite(floors), floors, 0),
            hidden=stacked(list(hidden.values()), point.dtype),
        )

    def _for_values(self, point: Evaluator, ledger: Ledger) -> Evaluator:
        """Return the evaluator for what events compute: their assignments, delays and priorities.

        An event on `time >= 24` is executed a little before 24, where floor(time / 24) must be 1 all the same.
        """
        point = point.changed({}, self.truths(ledger), exact=point.formulas)
        held = _by_formula(self.watched.floors, ledger.floors)
        for floor in self.floors:
            if floor in held:
                point.fix(floor, margins.held_floor(point, floor, held[floor]))
            else:
                point.fix(floor, margins.decided_floor(point, floor, margins.size_of(point, floor)))
        return point

    def _notice(self, scene: Scene, y: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        """Bring the truths up to date, queue the events that fire, and drop those that do not persist."""
        point = scene.at(y)
        triggers = []
        queues = {}
        ledger = self._decide(point, ledger)
        computing = self._for_values(point, ledger)
        is_sound = jnp.bool(True)
        for k, event in enumerate(self.events):
            holds = jnp.asarray(point.truth(event.trigger))
            queue = ledger.queues[k]
            fires = holds & (ledger.triggers[k] < 0.5)
            used = (queue.used > 0.5) & (holds | event.is_persistent)
            chosen = fires & (np.arange(len(used)) == jnp.argmin(used))
            delay = 0 if event.delay is None else computing.number(event.delay)
            kept = computing.vector(list(event.assignments.values())) if queue.values.size else queue.values[0]
            times = jnp.where(chosen, scene.t + delay, queue.times)
            queues[k] = Queue(
                used=(used | chosen).astype(y.dtype),
                times=times,
                values=jnp.where(chosen[:, None], kept[None], queue.values),
            )
            is_sound &= ~fires | ~jnp.all(used) & jnp.greater_equal(delay, 0)
            triggers.append(holds)
        return jnp.where(is_sound, y, jnp.nan), ledger._replace(triggers=stacked(triggers, y.dtype), queues=queues)

    def _execute(self, scene: Scene, y: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        """Execute the one event that comes first."""
        point = self._for_values(scene.at(y), ledger)
        lowest = jnp.finfo(y.dtype).min
        due = {k: _due(queue, scene.t) for k, queue in ledger.queues.items()}
        is_due = jnp.stack([jnp.any(due[k]) for k in range(len(self.events))])
        given = [lowest if event.priority is None else point.number(event.priority) for event in self.events]
        priorities = jnp.where(is_due, jnp.fmax(stacked(given, y.dtype), lowest), -jnp.inf)
        ties = is_due & (priorities == jnp.max(priorities))
        seed = ledger.seed
        pick = jnp.zeros((), y.dtype)
        if self.is_random:
            factor, modulus = _LEHMER[y.dtype.itemsize]
            seed = lax.stop_gradient(jnp.round(seed) * factor % modulus)
            pick = jnp.where(jnp.max(priorities) > lowest, jnp.floor(seed[0] / modulus * jnp.sum(ties)), 0)
        winner = ties & (jnp.cumsum(ties) == pick + 1)
        following = y
        queues = {}
        for k, event in enumerate(self.events):
            queue = ledger.queues[k]
            slot = winner[k] & (np.arange(len(due[k])) == jnp.argmin(jnp.where(due[k], queue.times, jnp.inf)))
            queues[k] = queue._replace(used=jnp.where(slot, 0, queue.used))
            if event.assignments:
                values = jnp.sum(jnp.where(slot[:, None], queue.values, 0), axis=0)
                values = values if event.uses_trigger_values else point.vector(list(event.assignments.values()))
                following = jnp.where(winner[k], scene.assign(k, values, y), following)
        return following, ledger._replace(queues=queues, seed=seed)


def _filled(shape: int | tuple[int, ...], dtype: np.dtype, value: float | Sequence[bool] = 0) -> Array:
    """Make an array in NumPy, which JAX takes as a constant. `jnp.full` would be compiled, outside a trace."""
    return cast(Array, np.full(shape, value, dtype))


def flatten(ledger: Ledger) -> Array:
    """Return a ledger's numbers."""
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(ledger)])


def _by_formula(formulas: Sequence[Formula], vector: Array) -> dict[Formula, Array]:
    return dict(zip(formulas, jnp.unstack(vector), strict=True)) if formulas else {}


def _soonest(queues: Sequence[Queue]) -> Array:
    is_used = jnp.concatenate([queue.used for queue in queues]) > 0.5
    times = jnp.concatenate([queue.times for queue in queues])
    earliest = jnp.min(jnp.where(is_used, times, jnp.finfo(times.dtype).max))
    return jnp.where(jnp.any(is_used), jnp.stack([jnp.ones_like(earliest), earliest]), 0)


def _due(queue: Queue, t: Array) -> Array:
    return (queue.used > 0.5) & (queue.times - t <= DECIDED * unit_of(2 * jnp.abs(t)))
