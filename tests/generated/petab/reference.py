"""What a PEtab problem predicts, and its likelihood, from the specification and SciPy alone."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

from tests.generated.petab.cases import CONSTANTS, SIZE

RTOL, ATOL = 1e-12, 1e-14
REST = 200.0  # Every mode decays at a rate of 0.3 or more.
DIFFERENCE_STEP = 1e-3
CHANGING = ("A", "B", "x")


class Answer(NamedTuple):
    """The prediction for each measurement and then the log-likelihood; and their slopes in each estimated parameter."""

    values: np.ndarray
    slopes: np.ndarray | None


class _Experiment:
    """A model as it runs. `values` holds what each id means: for a species, its amount or its concentration."""

    def __init__(self, case, parameters):
        self.case, self.parameters, self.values, self.t = case, parameters, {}, 0.0

    def evaluate(self, formula):
        return eval(formula, {"exp": math.exp}, self.parameters | self.values | {"time": self.t})

    def concentration(self, values, name):
        return values[name] / values["cell"] if self.case.species[name].is_amount else values[name]

    def constants(self, changes):
        """Return those of a model that is set up with some changes."""
        values = CONSTANTS | self.parameters | {"cell": SIZE} | changes
        return values | {"k_twice": 2 * values["k1"]}

    def begin(self, changes):
        """Changes come before the initial assignments, and replace their targets' own."""
        values = self.constants(changes)
        for name, (is_amount, given, start) in self.case.species.items():
            if given == "assignment":
                values.setdefault(name, start * values["k_start"])
            else:
                amount = start if given == "amount" else start * values["cell"]
                values.setdefault(name, amount if is_amount else amount / values["cell"])
        self.values = {"x": 0.5} | values

    def change(self, changes):
        """Version 1 sets the constants up afresh. In both, the id of a species keeps its value if it is not set."""
        self.values |= self.constants(changes) if self.case.version == 1 else changes

    def rates(self, y, is_late):
        values = self.values | dict(zip(CHANGING, y, strict=True))
        a, b, e = (self.concentration(values, name) for name in "ABE")
        inflow = values["k_in"] * (0.3 if is_late and self.case.at_k_when == "step" else 1)
        net = values["k_twice"] * e * a / (1 + a) - values["k2"] * b
        rates = {"A": inflow - net - values["k_out"] * a, "B": net - values["k_out"] * b}
        of_species = [rates[name] * (values["cell"] if self.case.species[name].is_amount else 1) for name in "AB"]
        return [*of_species, values["k1"] * (b - values["x"])]

    def run_to(self, end):
        if self.t < (when := self.values["k_when"]) < end:
            self.run_to(when)
            self.values["A"] += 0.5 * (self.case.at_k_when == "event")
        if end > self.t:
            is_late, start = self.t >= when, [self.values[name] for name in CHANGING]
            piece = solve_ivp(lambda t, y: self.rates(y, is_late), (self.t, end), start, "DOP853", rtol=RTOL, atol=ATOL)
            self.values |= zip(CHANGING, piece.y[:, -1].tolist(), strict=True)
            self.t = end

    def observe(self, row):
        """Return the prediction and sigma for a measurement."""
        self.values["total"] = self.concentration(self.values, "A") + self.concentration(self.values, "B")
        formulas = self.case.observables[row.observable][:2]
        return [self.evaluate(text.format(own)) for text, own in zip(formulas, row.overrides, strict=True)]

    def measure(self, periods, rows):
        """Return those for some measurements, by their places. One at the time of a change sees what follows it."""
        found = {}
        for k, period in enumerate(periods):
            self.t = 0.0 if math.isinf(period.start) else period.start
            changes = {target: self.evaluate(formula) for target, formula in period.changes.items()}
            (self.change if k else self.begin)(changes)
            if math.isinf(period.start):
                self.run_to(REST)
                continue
            end = periods[k + 1].start if k + 1 < len(periods) else math.inf
            for place, row in sorted(rows.items(), key=lambda item: item[1].time):
                if period.start <= row.time and (row.time < end or math.isinf(end)):
                    self.run_to(min(row.time, REST))
                    found[place] = self.observe(row)
            if end < math.inf:
                self.run_to(end)
        return found


def _log_density(noise, predicted, sigma, measured):
    scale, _, family = noise.rpartition("-")
    density = (stats.norm if family == "normal" else stats.laplace)(0, sigma)
    if not scale:
        return density.logpdf(measured - predicted)
    unit = math.log(10) if scale == "log10" else 1
    return density.logpdf(math.log(measured / predicted) / unit) - math.log(measured * unit)


def _values(case, parameters):
    found = {}
    for number, periods in enumerate(case.experiments):
        rows = {place: row for place, row in enumerate(case.measurements) if row.experiment == number}
        found |= _Experiment(case, parameters).measure(periods, rows)
    terms = [
        _log_density(case.observables[row.observable].noise, *found[place], row.value)
        for place, row in enumerate(case.measurements)
        if not math.isnan(row.value)
    ]
    return np.array([*(found[place][0] for place in range(len(found))), sum(terms)])


def _slope(case, name):
    """Combine central differences at two step sizes, by Richardson's rule."""

    def difference(step):
        ahead, behind = (_values(case, case.parameters | {name: case.parameters[name] + x}) for x in (step, -step))
        return (ahead - behind) / (2 * step)

    return (4 * difference(DIFFERENCE_STEP / 2) - difference(DIFFERENCE_STEP)) / 3


def answer(case):
    """Return what a case must give."""
    slopes = None if case.derivative == "none" else np.array([_slope(case, name) for name in case.estimated]).T
    return Answer(_values(case, case.parameters), slopes)
