"""Simulate all of a model's experiments as one batch, and evaluate the observable of each measurement.

The distinct first periods are set up, and brought to rest where that is asked for. The timed periods of all the
experiments then run side by side, padded to the same number. Last come the steady states that were measured.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.fit.likelihood import Prediction
from jaxode.petab.conditions import Beginnings, Interventions, ModelValues, needed_to_change
from jaxode.petab.experiments import Changes, Experiment, Period
from jaxode.petab.lookup import Estimates, FormulaArray
from jaxode.petab.observables import Measurement, Observable
from jaxode.petab.scope import Scope
from jaxode.petab.solving import ModelSolver
from jaxode.sbml.dynamics import ModelDynamics
from jaxode.sbml.evaluation import stacked
from jaxode.sbml.system import Constants, ModelFunctions

# A period ends so many roundings early, so that an SBML event at the time of the next is executed after its changes.
_EARLY = 1024


class Timetable(NamedTuple):
    """The timed periods, by experiment and by period; and where each measurement is among them.

    Attributes:
        starts: When each begins. A period that only pads is empty, at the end of its experiment.
        ends: When it ends.
        times: The distinct times of its measurements, padded with its end.
        places: For each measurement, its experiment, its period and its time. A steady state has the time -1.
    """

    starts: np.ndarray
    ends: np.ndarray
    times: np.ndarray
    places: np.ndarray

    @staticmethod
    def of(experiments: Sequence[Experiment], measurements: Sequence[Measurement], gap: float) -> "Timetable":
        """Leave out the periods after an experiment's last measurement. The others end early, by a relative `gap`."""
        numbers = {experiment: k for k, experiment in enumerate(experiments)}
        wanted = defaultdict(set)
        places = np.zeros((len(measurements), 3), np.int32)
        for place, (_, experiment, time, *_) in zip(places, measurements, strict=True):
            place[:2] = numbers[experiment], sum(period.start <= time for period in experiment.timed) - 1
            wanted[tuple(place[:2])].update([time] if np.isfinite(time) else [])
        count = places[:, 1].max() + 1
        longest = max(1, *map(len, wanted.values()))
        starts, ends = np.zeros((2, len(experiments), count))
        times = np.zeros((len(experiments), count, longest))
        for k, experiment in enumerate(experiments):
            last = places[places[:, 0] == k, 1].max()
            own = np.array([period.start for period in experiment.timed[: last + 1]])
            starts[k] = ends[k] = max(wanted[k, last], default=own[-1])
            starts[k, : last + 1], ends[k, :last] = own, np.maximum(own[1:] - gap * np.abs(own[1:]), own[:-1])
            for period in range(count):
                times[k, period] = np.append(sorted(wanted[k, period]), np.full(longest, np.inf))[:longest]
        for place, measurement in zip(places, measurements, strict=True):
            is_timed = np.isfinite(measurement.time)
            place[2] = np.searchsorted(times[place[0], place[1]], measurement.time) if is_timed else -1
        return Timetable(starts=starts, ends=ends, times=np.minimum(times, ends[..., None]), places=places)


class Course(NamedTuple):
    """What the experiments gave.

    Attributes:
        saved: The states that observables use, by experiment, period and time. Any steady state is the last time.
        constants: By experiment and period.
        status: That of a solve which failed, or 0.
    """

    saved: Array
    constants: Constants
    status: Array


class Simulator:
    """Predicts the measurements of one model. It changes the equations in `scope`."""

    def __init__(
        self,
        scope: Scope,
        estimates: Estimates,
        measurements: Sequence[Measurement],
        version: int,
        options: Mapping[str, Any],
    ) -> None:
        self._estimates = estimates
        self._formulas = scope.formulas
        self._dtype = jax.dtypes.canonicalize_dtype(float)
        measurements = _sharing_experiments(measurements)
        experiments = list(dict.fromkeys(measurement.experiment for measurement in measurements))
        gap = _EARLY * jnp.finfo(self._dtype).eps if scope.equations.events else 0
        self._timetable = timetable = Timetable.of(experiments, measurements, float(gap))
        self._measured_at_rest = np.unique(timetable.places[timetable.places[:, 2] < 0, 0])
        changes = [self._later_changes(k, experiment) for k, experiment in enumerate(experiments)]
        later = [own for row in changes for own in row]

        # In version 1 the constants are set up afresh after a pre-equilibration, with their initial assignments.
        renews = version == 1 and any(experiment.is_pre_equilibrated for experiment in experiments)
        origins = [x.periods[0] for x in experiments]
        renewals = [x.timed[0] for x in experiments] * renews
        firsts: list[Period] = sorted({*origins, *renewals})
        numbers = {period: k for k, period in enumerate(firsts)}
        self._origins, self._renewals = (np.array([numbers[x] for x in own], int) for own in (origins, renewals))
        self._equilibrated = sum(np.isinf(period.start) for period in firsts)
        self._beginnings = Beginnings(scope, estimates, firsts, later)

        dynamics = ModelDynamics(scope.equations, None)
        self.state_count = len(dynamics.states)
        self._groups = _grouped(measurements)
        self._resolved = {x: [dynamics.running.resolve(y) for y in (x.formula, x.sigma)] for x in self._groups}
        observed = self._formulas.symbols(*(formula for pair in self._resolved.values() for formula in pair))
        outputs = sorted({*(x for x in observed if not x.startswith("(")), *needed_to_change(dynamics, later)})
        given = self._beginnings.traced, self._beginnings.known
        self._system = ModelFunctions(dynamics, *given, outputs, self._dtype)
        self._saved = np.flatnonzero(np.isin(dynamics.states, observed))
        rests = bool(self._equilibrated or len(self._measured_at_rest))
        self._solver = ModelSolver(self._system, self._saved, options, rests)
        varying = {*self._system.traced, *self._system.known}
        sizes = {x.size for x in scope.equations.species.values() if x.size is not None and renews}
        resized = {x for x in sizes if varying.intersection(self._formulas.symbols(dynamics.running.of(x)))}
        self._interventions = Interventions(self._system, estimates, changes, resized)
        self._times = np.array([measurement.time for measurement in measurements], self._dtype)
        self._overrides = {
            observable: FormulaArray(
                self._formulas, estimates, np.array([measurements[k].overrides for k in rows], int)
            )
            for observable, rows in self._groups.items()
        }

    def _later_changes(self, number: int, experiment: Experiment) -> list[Changes]:
        """List the changes to an experiment's running model, for each period in the timetable."""
        places = self._timetable.places
        count = self._timetable.starts.shape[1]
        own = [period.changes for period in experiment.timed[: places[places[:, 0] == number, 1].max() + 1]]
        own[0] = own[0] if experiment.is_pre_equilibrated else ()
        return own + [()] * (count - len(own))

    def __call__(self, values: Array) -> Prediction:
        """Predict the measurements from the values of the estimated parameters."""
        if values.dtype != self._dtype:
            raise ValueError(f"The problem was loaded in {self._dtype}. Set jax_enable_x64 first, and then load it.")
        course = self._run(values)
        parts = [self._observe(values, course, observable) for observable in self._groups]
        order = np.argsort(np.concatenate(list(self._groups.values())))
        predicted, sigma = (jnp.concatenate(x)[order] for x in zip(*parts, strict=True))
        return Prediction(values=predicted, sigma=sigma, status=course.status)

    def _run(self, values: Array) -> Course:
        firsts = self._beginnings(self._system, values)
        count = self._equilibrated
        statuses = []
        initial = lax.stop_gradient(firsts.state[self._origins])
        if count:
            resting = _rows(firsts, np.arange(count))
            states, status = jax.vmap(partial(self._solver.to_rest, 0.0))(resting, resting.state)
            firsts = firsts._replace(state=jnp.concatenate([states, firsts.state[count:]]))
            statuses.append(status)
        renewed = _rows(firsts.constants, self._renewals) if len(self._renewals) else None
        timetable = self._timetable
        interventions = self._interventions
        periods = *(x.astype(self._dtype) for x in timetable[:3]), interventions.lookup.indices, interventions.is_set
        run = jax.vmap(partial(self._run_experiment, values))
        models, (saved, constants, status) = run(
            _rows(firsts, self._origins), renewed, initial, tuple(map(jnp.asarray, periods))
        )
        statuses.append(status)
        if len(rows := self._measured_at_rest):
            ends = timetable.ends[rows, -1].astype(self._dtype)
            states, status = jax.vmap(self._solver.to_rest)(ends, _rows(models, rows), initial[rows])
            at_rest = jnp.zeros_like(saved[:, :, :1]).at[rows].set(states[:, None, None, self._saved])
            saved = jnp.concatenate([saved, at_rest], axis=2)
            statuses.append(status)
        return Course(
            saved=saved, constants=constants, status=_first_failure(jnp.concatenate([x.ravel() for x in statuses]))
        )

    def _run_experiment(
        self, values: Array, model: ModelValues, renewed: Constants | None, initial: Array, periods: tuple[Array, ...]
    ) -> tuple[ModelValues, tuple[Array, Constants, Array]]:
        def run_period(
            model: ModelValues, period: tuple[Array, ...]
        ) -> tuple[ModelValues, tuple[Array, Constants, Array]]:
            start, end, times, indices, is_set = period
            model = self._interventions.apply(values, start, model, renewed, indices, is_set)
            state, saved, status = self._solver.over(start, end, times, model, initial)
            return model._replace(state=state), (saved, model.constants, status)

        if len(periods[0]) > 1:
            return lax.scan(run_period, model, periods)
        model, results = run_period(model, _rows(periods, 0))
        return model, jax.tree.map(lambda x: x[None], results)

    def _observe(self, values: Array, course: Course, observable: Observable) -> tuple[Array, Array]:
        """Return the prediction and sigma for each measurement of an observable."""
        system = self._system
        rows = self._groups[observable]
        formulas = self._resolved[observable]
        used = set(self._formulas.symbols(*formulas))
        (experiment, period, time) = self._timetable.places[rows].T
        columns: dict[str, Array] = {}
        for names, array, index in (
            ([system.states[k] for k in self._saved], course.saved, (experiment, period, time)),
            (system.traced, course.constants.traced, (experiment, period)),
            (system.known, course.constants.known, (experiment, period)),
        ):
            if places := [k for k, name in enumerate(names) if name in used]:
                gathered = array[..., np.array(places)][index]
                columns |= zip((names[k] for k in places), jnp.unstack(gathered, axis=1), strict=True)
        if placeholders := [name for names in observable.placeholders for name in names]:
            columns |= zip(placeholders, jnp.unstack(self._overrides[observable](values), axis=1), strict=True)
        estimated = self._estimates.symbols(self._formulas, formulas, values)

        def evaluate(t: Array, own: dict[str, Array]) -> tuple[Array, Array]:
            point = system.exactly_at(t, own | estimated, formulas)
            predicted, sigma = (stacked([point.number(formula)], self._dtype)[0] for formula in formulas)
            return predicted, sigma

        return jax.vmap(evaluate)(self._times[rows], columns)


def _sharing_experiments(measurements: Sequence[Measurement]) -> list[Measurement]:
    """Put one experiment in place of all those that differ from it in name alone, so that it is solved once."""
    shared = {measurement.experiment.periods: measurement.experiment for measurement in measurements}
    return [measurement._replace(experiment=shared[measurement.experiment.periods]) for measurement in measurements]


def _grouped(measurements: Sequence[Measurement]) -> dict[Observable, np.ndarray]:
    """Return the places of each observable's measurements."""
    groups = defaultdict(list)
    for k, measurement in enumerate(measurements):
        groups[measurement.observable].append(k)
    return {observable: np.array(rows) for observable, rows in groups.items()}


def _rows(tree: Any, index: np.ndarray | int) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _first_failure(statuses: Array) -> Array:
    return statuses[jnp.argmax(statuses != 0)]
