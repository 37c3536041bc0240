"""Lay out the periods and the measured times of all the experiments as padded arrays, so that they run as one batch."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxode.petab.experiments import Experiment
from jaxode.petab.observables import Measurement

AT_REST = -1  # The time index of a measured steady state, which is saved after all the finite times.


class Timetable(NamedTuple):
    """The timed periods of each experiment, and where each measurement is among them.

    Attributes:
        starts: When each period begins, shaped (experiments, periods). A period that only pads is empty, at the end of
            its experiment.
        ends: When each period ends, shaped (experiments, periods).
        times: The distinct times of each period's measurements, padded with its end; (experiments, periods, times).
        experiment_of: The index of each measurement's experiment, shaped (measurements,).
        period_of: The index of each measurement's period.
        time_of: The index of each measurement's time, or `AT_REST`.
    """

    starts: np.ndarray
    ends: np.ndarray
    times: np.ndarray
    experiment_of: np.ndarray
    period_of: np.ndarray
    time_of: np.ndarray

    @staticmethod
    def of(experiments: Sequence[Experiment], measurements: Sequence[Measurement], gap: float) -> "Timetable":
        """Lay out the periods of each experiment, as far as its last measurement, at which the last of them ends.

        Each of the others ends at t - gap |t|, where t is the start of the next.
        """
        numbers = {experiment: k for k, experiment in enumerate(experiments)}
        experiment_of = np.array([numbers[measurement.experiment] for measurement in measurements], np.int32)
        period_of = np.array([_period_of(measurement) for measurement in measurements], np.int32)
        measured = defaultdict(set)  # The finite times, by experiment and period.
        for measurement, k, period in zip(measurements, experiment_of, period_of, strict=True):
            if np.isfinite(measurement.time):
                measured[k, period].add(measurement.time)

        most_periods = period_of.max() + 1
        most_times = max(map(len, measured.values()), default=1)
        starts = np.zeros((len(experiments), most_periods))
        ends = np.zeros((len(experiments), most_periods))
        times = np.full((len(experiments), most_periods, most_times), np.inf)
        for k, experiment in enumerate(experiments):
            last = period_of[experiment_of == k].max()
            own_starts = np.array([period.start for period in experiment.timed[: last + 1]])
            end = max(measured[k, last], default=own_starts[-1])
            starts[k, : last + 1] = own_starts
            starts[k, last + 1 :] = end
            next_starts = own_starts[1:]
            ends[k, :last] = np.maximum(next_starts - gap * np.abs(next_starts), own_starts[:-1])
            ends[k, last:] = end
            for period in range(most_periods):
                own_times = sorted(measured[k, period])
                times[k, period, : len(own_times)] = own_times

        time_of = [
            np.searchsorted(times[k, period], measurement.time) if np.isfinite(measurement.time) else AT_REST
            for measurement, k, period in zip(measurements, experiment_of, period_of, strict=True)
        ]
        return Timetable(
            starts=starts,
            ends=ends,
            times=np.minimum(times, ends[..., None]),
            experiment_of=experiment_of,
            period_of=period_of,
            time_of=np.array(time_of, np.int32),
        )

    def period_count(self, experiment: int) -> int:
        """Return how many periods an experiment has, without those that only pad."""
        return int(self.period_of[self.experiment_of == experiment].max()) + 1


def _period_of(measurement: Measurement) -> int:
    """Return the index of the last timed period that has begun by the time of a measurement."""
    return sum(period.start <= measurement.time for period in measurement.experiment.timed) - 1
