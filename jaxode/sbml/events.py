"""SBML's events, as one condition for the solver to watch and one reset.

The state is extended by a `Ledger`, whose numbers change only in that reset. It holds the truth of each comparison
in a trigger, so the condition turns negative as soon as any of them is out of date, or a delayed event is due.
"""

from collections.abc import Callable, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxode.sbml.equations import Event
from jaxode.sbml.evaluation import Evaluator, stacked
from jaxode.sbml.formulas import Formula

MOST_AT_ONCE = 128  # Executions at one instant, where events can set one another off for ever.
# A comparison changes a few hundred roundings off its boundary: `>=` early and `>` late, so that a value saved on the
# boundary is right. A reset looks further than the condition, so what coincides but for rounding happens together.
_ROUNDINGS = {8: 128, 4: 4}
_NOTICED, _DECIDED, _UNDONE = 1, 8, 16
_ADDITIVE = ("plus", "minus", "negative")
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
        triggers: That of each trigger.
        queues: One for each event that has a delay.
        seed: The state of the generator that orders events of equal priority, if there can be any.
        soonest: If there are queues, whether anything waits in them and its earliest time. The condition reads only
            this, since all that it reads is interpolated many times in a step.
    """

    comparisons: Array
    triggers: Array
    queues: dict[int, Queue]
    seed: Array
    soonest: Array


class Scene(NamedTuple):
    """The model at one instant, as the events need it.

    Attributes:
        t: The time.
        at: Evaluates formulas, given the model's own state and the truths of some comparisons.
        assign: Returns the state after an event, given its index, the values that it assigns and the state before.
    """

    t: Array
    at: Callable[[Array, dict[Formula, Array]], Evaluator]
    assign: Callable[[int, Array, Array], Array]


class Schedule:
    """A model's events, with their formulas in terms of its states.

    Args:
        events: The events.
        watched: The comparisons whose changes the solver must find.
        slots: How many executions of each event can be waiting at once.
        causes: For each event, those that can set it off.
    """

    def __init__(
        self, events: Sequence[Event], watched: Sequence[Formula], slots: Sequence[int], causes: Sequence[set[int]]
    ) -> None:
        self.events, self.watched, self.slots = events, watched, slots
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
        return Queue(*(jnp.zeros((self.slots[k], *shape), dtype) for shape in ((), (), (kept,))))

    def blank(self, dtype: np.dtype) -> Ledger:
        """Return the ledger just before the start."""
        return Ledger(
            jnp.zeros(len(self.watched), dtype),
            jnp.array([event.holds_at_first for event in self.events], dtype),
            {k: self._queue(k, dtype) for k, event in enumerate(self.events) if event.delay is not None},
            jnp.full(int(self.is_random), 12345, dtype),
            jnp.zeros(2 * any(event.delay is not None for event in self.events), dtype),
        )

    def unflatten(self, vector: Array) -> Ledger:
        """Rebuild a ledger from its numbers."""
        return ravel_pytree(self.blank(vector.dtype))[1](vector)

    def truths(self, ledger: Ledger) -> dict[Formula, Array]:
        """Return the truths that a ledger holds."""
        return dict(zip(self.watched, jnp.unstack(ledger.comparisons > 0.5), strict=True)) if self.watched else {}

    def condition(self, t: Array, point: Evaluator, ledger: Ledger) -> Array:
        """Return a number that is positive until something must be done."""
        margins = [jnp.full_like(t, jnp.finfo(t.dtype).max)]
        for formula, held in self.truths(ledger).items():
            gap, unit, is_strict = _gap(point, formula)
            rise, fall = (_UNDONE, _NOTICED) if is_strict else (-_NOTICED, -_UNDONE)
            margin = jnp.where(held, gap - fall * unit, rise * unit - gap)
            margins.append(jnp.where(jnp.isnan(margin), margins[0], margin))
        if ledger.queues:
            is_waiting, time = ledger.soonest
            margins.append(jnp.where(is_waiting > 0.5, time - t - _NOTICED * _unit(2 * jnp.abs(t)), margins[0]))
        return jnp.min(jnp.stack(margins))

    def process(self, scene: Scene, y: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        """Execute all that is due, in order of priority. If that cannot be done, the state becomes NaN."""
        delayed = ledger.queues.keys()
        queues = {k: ledger.queues[k] if k in delayed else self._queue(k, y.dtype) for k in range(len(self.events))}
        state = self._notice(scene, y, ledger._replace(queues=queues))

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

    def _notice(self, scene: Scene, y: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        """Bring the truths up to date, queue the events that fire, and drop those that do not persist."""
        point, truths, triggers, queues = scene.at(y, {}), [], [], {}
        for formula in self.watched:  # One that lies within another comes before it.
            gap, unit, is_strict = _gap(point, formula)
            truths.append(gap > (_DECIDED if is_strict else -_DECIDED) * unit)
            point.fix(formula, truths[-1])
        is_sound = jnp.bool(True)
        for k, event in enumerate(self.events):
            holds, queue = jnp.asarray(point.truth(event.trigger)), ledger.queues[k]
            fires = holds & (ledger.triggers[k] < 0.5)
            used = (queue.used > 0.5) & (holds | event.is_persistent)
            chosen = fires & (np.arange(len(used)) == jnp.argmin(used))
            delay = 0 if event.delay is None else point.number(event.delay)
            kept = point.vector(list(event.assignments.values())) if queue.values.size else queue.values[0]
            times = jnp.where(chosen, scene.t + delay, queue.times)
            queues[k] = Queue(
                (used | chosen).astype(y.dtype), times, jnp.where(chosen[:, None], kept[None], queue.values)
            )
            is_sound &= ~fires | ~jnp.all(used) & jnp.greater_equal(delay, 0)
            triggers.append(holds)
        return jnp.where(is_sound, y, jnp.nan), ledger._replace(
            comparisons=stacked(truths, y.dtype), triggers=stacked(triggers, y.dtype), queues=queues
        )

    def _execute(self, scene: Scene, y: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        """Execute the one event that comes first."""
        point, lowest = scene.at(y, self.truths(ledger)), jnp.finfo(y.dtype).min
        due = {k: _due(queue, scene.t) for k, queue in ledger.queues.items()}
        is_due = jnp.stack([jnp.any(due[k]) for k in range(len(self.events))])
        given = [lowest if event.priority is None else point.number(event.priority) for event in self.events]
        priorities = jnp.where(is_due, jnp.fmax(stacked(given, y.dtype), lowest), -jnp.inf)
        ties, seed, pick = is_due & (priorities == jnp.max(priorities)), ledger.seed, jnp.zeros((), y.dtype)
        if self.is_random:
            factor, modulus = _LEHMER[y.dtype.itemsize]
            seed = lax.stop_gradient(jnp.round(seed) * factor % modulus)
            pick = jnp.where(jnp.max(priorities) > lowest, jnp.floor(seed[0] / modulus * jnp.sum(ties)), 0)
        winner = ties & (jnp.cumsum(ties) == pick + 1)
        following, queues = y, {}
        for k, event in enumerate(self.events):
            queue = ledger.queues[k]
            slot = winner[k] & (np.arange(len(due[k])) == jnp.argmin(jnp.where(due[k], queue.times, jnp.inf)))
            queues[k] = queue._replace(used=jnp.where(slot, 0, queue.used))
            if event.assignments:
                values = jnp.sum(jnp.where(slot[:, None], queue.values, 0), axis=0)
                values = values if event.uses_trigger_values else point.vector(list(event.assignments.values()))
                following = jnp.where(winner[k], scene.assign(k, values, y), following)
        return following, ledger._replace(queues=queues, seed=seed)


def flatten(ledger: Ledger) -> Array:
    """Return a ledger's numbers."""
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(ledger)])


def _unit(size: Array) -> Array:
    """Return a few roundings of numbers whose sizes add up to so much."""
    info = jnp.finfo(size.dtype)
    size = jnp.minimum(size, info.max)
    return lax.stop_gradient(size * (_ROUNDINGS[info.dtype.itemsize] * info.eps) + info.tiny / info.eps)


def _gap(point: Evaluator, comparison: Formula) -> tuple[Array, Array, bool]:
    """Return by how much a comparison's left side exceeds its right, their rounding, and whether it is strict."""
    term = point.formulas.terms[comparison]
    left, right = (jnp.asarray(point.number(side)) for side in term.operands)
    terms = point.formulas.terms  # In `time - start > 0`, it is the time that is rounded.
    parts = point.formulas.reach(term.operands, stop=lambda part: terms[part].operation not in _ADDITIVE)
    size = sum(point.size(part) for part in parts if terms[part].operation not in _ADDITIVE)
    return left - right, _unit(jnp.asarray(size)), term.operation == "gt"


def _soonest(queues: Sequence[Queue]) -> Array:
    is_used = jnp.concatenate([queue.used for queue in queues]) > 0.5
    times = jnp.concatenate([queue.times for queue in queues])
    earliest = jnp.min(jnp.where(is_used, times, jnp.finfo(times.dtype).max))
    return jnp.where(jnp.any(is_used), jnp.stack([jnp.ones_like(earliest), earliest]), 0)


def _due(queue: Queue, t: Array) -> Array:
    return (queue.used > 0.5) & (queue.times - t <= _DECIDED * _unit(2 * jnp.abs(t)))
