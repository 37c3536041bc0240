"""Simulate all of a model's experiments as one batch, and evaluate the observable of each measurement.

The distinct first periods are set up, and brought to rest where that is asked for. The timed periods of all the
experiments then run side by side, padded to the same number. Last come the steady states that were measured.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.fit.likelihood import Prediction
from jaxode.petab.conditions import Beginnings, ModelValues
from jaxode.petab.experiments import Changes, Experiment, Period
from jaxode.petab.interventions import Interventions, needed_to_change
from jaxode.petab.lookup import Estimates, FormulaArray
from jaxode.petab.observables import Measurement, Observable
from jaxode.petab.scope import Scope
from jaxode.petab.solving import ModelSolver
from jaxode.petab.timetable import AT_REST, Timetable
from jaxode.sbml.dynamics import ModelDynamics
from jaxode.sbml.evaluation import stacked
from jaxode.sbml.formulas import is_made_up
from jaxode.sbml.system import Constants, ModelFunctions

# A period ends so many roundings early, so that an SBML event at the time of the next is executed after its changes.
_EARLY = 1024

Batch = TypeVar("Batch")  # A record of arrays that share a first axis.


class _PeriodInputs(NamedTuple):
    """What one period needs. For a batch, each array has leading axes over the experiments and the periods.

    Attributes:
        start: When it begins.
        end: When it ends.
        times: When to save.
        indices: Its entries of `Interventions.lookup.indices`.
        is_set: Its entries of `Interventions.is_set`.
    """

    start: Array
    end: Array
    times: Array
    indices: Array
    is_set: Array


class Course(NamedTuple):
    """What the experiments gave. The course of one period lacks the first two axes.

    Attributes:
        saved: The states that observables use, shaped (experiments, periods, times, states). Any steady state is the
            last time.
        constants: The constants in each period, shaped (experiments, periods, constants).
        status: The status of a solve that failed, or 0.
    """

    saved: Array
    constants: Constants
    status: Array


class Simulator:
    """Predicts the measurements of one model.

    Args:
        scope: The model and the parameter table. Its equations are changed, to take the conditions as inputs.
        estimates: The estimated parameters.
        measurements: The measurements of this model, in the order in which they are to be predicted.
        version: PEtab's: 1 or 2.
        options: For `jaxode.solve`.

    Attributes:
        state_count: How many states the model has.
    """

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
        self._timetable = timetable = Timetable.of(experiments, measurements, gap=float(gap))
        self._measured_at_rest = np.unique(timetable.experiment_of[timetable.time_of == AT_REST])
        changes = [self._later_changes(k, experiment) for k, experiment in enumerate(experiments)]
        later = [of_period for of_experiment in changes for of_period in of_experiment]

        # In version 1 the constants are set up afresh after a pre-equilibration, with their initial assignments. So
        # each experiment's first timed period is set up as a beginning too, and its constants are taken from there.
        renews = version == 1 and any(experiment.is_pre_equilibrated for experiment in experiments)
        origins = [experiment.periods[0] for experiment in experiments]
        renewals = [experiment.timed[0] for experiment in experiments] if renews else []
        firsts: list[Period] = sorted({*origins, *renewals})  # Pre-equilibrations start at -inf, and so come first.
        numbers = {period: k for k, period in enumerate(firsts)}
        self._origins = np.array([numbers[period] for period in origins], int)
        self._renewals = np.array([numbers[period] for period in renewals], int)
        self._equilibration_count = sum(np.isinf(period.start) for period in firsts)
        self._beginnings = Beginnings(scope, estimates, firsts, later)

        # The model's functions, which must keep every symbol that an observable or a later change uses.
        dynamics = ModelDynamics(scope.equations, pending=None)
        self.state_count = len(dynamics.states)
        self._groups = _grouped(measurements)
        resolve = dynamics.running.resolve
        self._resolved = {own: [resolve(own.formula), resolve(own.sigma)] for own in self._groups}
        observed = self._formulas.symbols(*(formula for pair in self._resolved.values() for formula in pair))
        outputs = {symbol for symbol in observed if not is_made_up(symbol)} | needed_to_change(dynamics, later)
        self._system = ModelFunctions(
            dynamics,
            traced=self._beginnings.traced,
            known=self._beginnings.known,
            outputs=sorted(outputs),
            dtype=self._dtype,
        )
        self._saved = np.flatnonzero(np.isin(dynamics.states, observed))
        needs_rest = bool(self._equilibration_count or len(self._measured_at_rest))
        self._solver = ModelSolver(self._system, self._saved, options, needs_rest=needs_rest)
        resized = _resized_by_renewal(self._system) if renews else set()
        self._interventions = Interventions(self._system, estimates, changes, resized)

        self._times = np.array([measurement.time for measurement in measurements], self._dtype)
        self._overrides = {}  # For each observable, the values of its placeholders; (measurements, placeholders).
        for observable, rows in self._groups.items():
            cells = np.array([measurements[k].overrides for k in rows], int)
            self._overrides[observable] = FormulaArray(self._formulas, estimates, cells)

    def _later_changes(self, number: int, experiment: Experiment) -> list[Changes]:
        """List the changes to the running model of the experiment with this `number`, for each period of the batch."""
        changes = [period.changes for period in experiment.timed[: self._timetable.period_count(number)]]
        if not experiment.is_pre_equilibrated:
            changes[0] = ()  # The model begins with these already made.
        padding = self._timetable.starts.shape[1] - len(changes)
        return changes + [()] * padding

    def __call__(self, values: Array) -> Prediction:
        """Predict the measurements from the values of the estimated parameters."""
        if values.dtype != self._dtype:
            raise ValueError(f"The problem was loaded in {self._dtype}. Set jax_enable_x64 first, and then load it.")
        course = self._run(values)
        parts = [self._observe(values, course, observable) for observable in self._groups]
        predicted, sigmas = zip(*parts, strict=True)
        order = np.argsort(np.concatenate(list(self._groups.values())))  # Undoes the grouping by observable.
        return Prediction(
            values=jnp.concatenate(predicted)[order], sigma=jnp.concatenate(sigmas)[order], status=course.status
        )

    def _run(self, values: Array) -> Course:
        """Simulate all the experiments, given the values of the estimated parameters."""
        firsts = self._beginnings(self._system, values)
        initial = lax.stop_gradient(firsts.state[self._origins])  # For the absolute tolerances.
        statuses = []

        # The pre-equilibrations.
        if count := self._equilibration_count:
            resting = _rows(firsts, np.arange(count))
            states, status = jax.vmap(partial(self._solver.to_rest, 0.0))(resting, resting.state)
            firsts = firsts._replace(state=jnp.concatenate([states, firsts.state[count:]]))
            statuses.append(status)

        # The timed periods.
        renewed = _rows(firsts.constants, self._renewals) if len(self._renewals) else None
        run_all = jax.vmap(partial(self._run_experiment, values))
        models, course = run_all(_rows(firsts, self._origins), renewed, initial, self._period_inputs())
        saved = course.saved
        statuses.append(course.status)

        # The steady states that were measured, each from the end of its experiment.
        if len(rows := self._measured_at_rest):
            ends = self._timetable.ends[rows, -1].astype(self._dtype)
            states, status = jax.vmap(self._solver.to_rest)(ends, _rows(models, rows), initial[rows])
            at_rest = jnp.zeros_like(saved[:, :, :1]).at[rows].set(states[:, None, None, self._saved])
            saved = jnp.concatenate([saved, at_rest], axis=2)
            statuses.append(status)

        every_status = jnp.concatenate([status.ravel() for status in statuses])
        return Course(saved=saved, constants=course.constants, status=_first_failure(every_status))

    def _period_inputs(self) -> _PeriodInputs:
        """Return the inputs of every period of every experiment."""
        timetable = self._timetable
        return _PeriodInputs(
            start=jnp.asarray(timetable.starts.astype(self._dtype)),
            end=jnp.asarray(timetable.ends.astype(self._dtype)),
            times=jnp.asarray(timetable.times.astype(self._dtype)),
            indices=jnp.asarray(self._interventions.lookup.indices),
            is_set=jnp.asarray(self._interventions.is_set),
        )

    def _run_experiment(
        self, values: Array, model: ModelValues, renewed: Constants | None, initial: Array, periods: _PeriodInputs
    ) -> tuple[ModelValues, Course]:
        """Run the timed periods of one experiment, one after another.

        Args:
            values: The values of the estimated parameters.
            model: The model before the first timed period, and after any pre-equilibration.
            renewed: The constants as they are set up afresh, in version 1; or else None.
            initial: The state at the start of the experiment, which the default absolute tolerances follow.
            periods: The inputs, with a first axis over the periods.

        Returns:
            The model at the end, and the course with a first axis over the periods.
        """

        def run_period(model: ModelValues, period: _PeriodInputs) -> tuple[ModelValues, Course]:
            model = self._interventions.apply(values, period.start, model, renewed, period.indices, period.is_set)
            result = self._solver.over(period.start, period.end, period.times, model, initial)
            course = Course(saved=result.saved, constants=model.constants, status=result.status)
            return model._replace(state=result.state), course

        if len(periods.start) > 1:
            return lax.scan(run_period, model, periods)
        model, course = run_period(model, _rows(periods, 0))
        return model, jax.tree.map(lambda leaf: leaf[None], course)

    def _observe(self, values: Array, course: Course, observable: Observable) -> tuple[Array, Array]:
        """Return the prediction and sigma for each measurement of an observable."""
        system = self._system
        rows = self._groups[observable]
        formulas = self._resolved[observable]
        used = set(self._formulas.symbols(*formulas))
        timetable = self._timetable
        of_period = (timetable.experiment_of[rows], timetable.period_of[rows])
        of_time = (*of_period, timetable.time_of[rows])

        def gathered(
            symbols: Sequence[str], array: Array | np.ndarray, index: tuple[np.ndarray, ...]
        ) -> dict[str, Array]:
            """Return each measurement's value of the used `symbols`, which name the array's last axis."""
            places = [k for k, symbol in enumerate(symbols) if symbol in used]
            if not places:
                return {}
            table = array[..., np.array(places)][index]
            return dict(zip((symbols[k] for k in places), jnp.unstack(table, axis=1), strict=True))

        # A column holds one symbol's value for each measurement.
        columns = gathered([system.states[k] for k in self._saved], course.saved, of_time)
        columns |= gathered(system.traced, course.constants.traced, of_period)
        columns |= gathered(system.known, course.constants.known, of_period)
        if placeholders := [name for names in observable.placeholders for name in names]:
            columns |= zip(placeholders, jnp.unstack(self._overrides[observable](values), axis=1), strict=True)
        estimated = self._estimates.symbols(self._formulas, formulas, values)

        def evaluate(t: Array, own: dict[str, Array]) -> tuple[Array, Array]:
            point = system.output_evaluator(t, own | estimated, formulas)
            predicted, sigma = (stacked([point.number(formula)], self._dtype)[0] for formula in formulas)
            return predicted, sigma

        return jax.vmap(evaluate)(self._times[rows], columns)


def _resized_by_renewal(system: ModelFunctions) -> set[str]:
    """Return the species' compartments whose sizes may change when the constants are set up afresh."""
    dynamics = system.dynamics
    not_built_in = {*system.traced, *system.known}
    sizes = {species.size for species in dynamics.equations.species.values() if species.size is not None}
    return {size for size in sizes if not_built_in.intersection(system.formulas.symbols(dynamics.running.of(size)))}


def _sharing_experiments(measurements: Sequence[Measurement]) -> list[Measurement]:
    """Put one experiment in place of all those that differ from it in name alone, so that it is solved once."""
    shared = {measurement.experiment.periods: measurement.experiment for measurement in measurements}
    return [measurement._replace(experiment=shared[measurement.experiment.periods]) for measurement in measurements]


def _grouped(measurements: Sequence[Measurement]) -> dict[Observable, np.ndarray]:
    """Return the indices of each observable's measurements."""
    groups = defaultdict(list)
    for k, measurement in enumerate(measurements):
        groups[measurement.observable].append(k)
    return {observable: np.array(rows) for observable, rows in groups.items()}


def _rows(batch: Batch, index: np.ndarray | int) -> Batch:
    """Index the first axis of every array in a record."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


def _first_failure(statuses: Array) -> Array:
    """Return the first status that is not 0, or 0 if there is none."""
    return statuses[jnp.argmax(statuses != 0)]
