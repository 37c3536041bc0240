"""A PEtab problem together with the way it is run, and how a seed draws one.

The species A and B turn into one another, helped by an enzyme E that nothing changes. The parameter x follows B.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tests.generated.parts import record

SIZE = 2.0  # Of the compartment, `cell`.
CONSTANTS = {"k1": 0.8, "k2": 0.4, "k_in": 0.6, "k_out": 0.3, "k_start": 1.3, "k_when": 1.25}
OWN_PARAMETERS = {"dose": 0.7, "fast": 1.6, "gain": 1.4, "spread": 0.3}  # Only the tables know these.
TARGETS = ("A", "B", "E", "x", "cell", "k1", "k_in", "k_start")
TIMES = np.arange(0, 4.5, 0.5)  # None is near k_when.

# In these, which Python can evaluate too, {0} is a placeholder.
OBSERVABLES = ("A", "{0} * B + x", "cell * (A + B)", "{0} * total", "gain * E * A", "B / (A + k_twice)", "exp(-x) + k1")
SIGMAS = ("0.2", "{0}", "spread", "{0} * (1 + A)")
NOISES = {
    1: ("normal", "laplace", "log-normal", "log10-normal", "log-laplace", "log10-laplace"),
    2: ("normal", "laplace", "log-normal", "log-laplace"),
}
SHARE_ON_XLA = 0.04  # It takes ten times as long to compile.
SHARE_WITH_REPLICATES = 0.3  # The last experiment is then the first again, under another name.
METHODS = ("rodas5p", "rodas5p", "rodas5p", "auto", "bdf", "radau5", "tsit5")


class Species(NamedTuple):
    """Whether its id means its amount; and its start, `given` as "amount", "concentration" or "assignment"."""

    is_amount: bool
    given: str
    start: float


class Period(NamedTuple):
    """A time, which is -inf for a pre-equilibration, and the formula for each id that is then changed."""

    start: float
    changes: dict[str, str]


class Observable(NamedTuple):
    formula: str
    sigma: str
    noise: str


class Measurement(NamedTuple):
    """The numbers of its experiment and observable; and what fills the placeholders of the formula and of sigma."""

    experiment: int
    observable: int
    time: float
    value: float
    overrides: tuple[str, str]


@record
class Case:
    """A problem and the way it is run.

    Attributes:
        is_enzyme_constant: Whether the model declares it so.
        at_k_when: What happens then: "nothing"; a "step" in the inflow; or an "event", which adds to A.
        parameters: The nominal values in the parameter table.
    """

    version: int
    species: dict[str, Species]
    is_enzyme_constant: bool
    at_k_when: str
    parameters: dict[str, float]
    estimated: tuple[str, ...]
    experiments: tuple[tuple[Period, ...], ...]
    observables: tuple[Observable, ...]
    measurements: tuple[Measurement, ...]
    derivative: str = "none"
    method: str = "rodas5p"
    backend: str = "auto"
    is_batched: bool = False

    @property
    def is_pre_equilibrated(self):
        return any(math.isinf(periods[0].start) for periods in self.experiments)

    @property
    def rests(self):
        return self.is_pre_equilibrated or any(math.isinf(row.time) for row in self.measurements)

    def is_supported(self):
        """The specifications do not say what the time is during a pre-equilibration."""
        return bool(
            self.measurements
            and not (self.rests and self.method == "tsit5")
            and not (self.is_pre_equilibrated and self.at_k_when != "nothing")
        )

    def __str__(self):
        periods = "+".join(str(len(periods)) for periods in self.experiments)
        features = ["steady states"] * self.rests + [self.at_k_when] * (self.at_k_when != "nothing")
        run = f"derivative={self.derivative!r}, method={self.method!r}, backend={self.backend!r}"
        return (
            f"PEtab {self.version}, {', '.join([f'{periods} periods', *features])}; {run}" + ", vmap" * self.is_batched
        )


def _one_of(rng, choices):
    return choices[rng.integers(len(choices))]


def _number(rng, low=0.5, high=3):
    return round(float(rng.uniform(low, high)), 2)


def _draw_changes(rng, version, is_running):
    """Only version 2 has formulas, and only a model that is running has values for them to read."""
    changes = {}
    for target in map(str, rng.choice(TARGETS, rng.integers(4), replace=False)):
        formulas = [str(_number(rng)), "dose", "fast"] + ["2 * dose + fast"] * (version == 2)
        formulas += [f"{target} + dose", "0.5 + A * fast / (1 + A)"] * (version == 2 and is_running)
        changes[target] = _one_of(rng, formulas)
    return changes


def _draw_experiment(rng, version, may_rest):
    starts = [-math.inf] * (may_rest and rng.random() < 0.6)
    if version == 1:
        starts.append(0.0)
    else:
        starts += [_one_of(rng, (0.0, 0.0, -1.0)), *sorted(rng.choice(TIMES[1:], rng.integers(3), replace=False))]
    return tuple(Period(float(start), _draw_changes(rng, version, k > 0)) for k, start in enumerate(starts))


def _draw_measurement(rng, experiment, observables, may_rest):
    time = math.inf if may_rest and rng.random() < 0.2 else float(_one_of(rng, TIMES))
    value = math.nan if rng.random() < 0.1 else _number(rng)
    overrides = _one_of(rng, ("gain", "dose", str(_number(rng)))), _one_of(rng, ("spread", str(_number(rng, 0.1, 1))))
    return Measurement(experiment, int(rng.integers(observables)), time, value, overrides)


def _draw(rng, version, may_rest):
    experiments = tuple(_draw_experiment(rng, version, may_rest) for _ in range(rng.integers(1, 4)))
    observables = tuple(
        Observable(*(_one_of(rng, choices) for choices in (OBSERVABLES, SIGMAS, NOISES[version]))) for _ in range(3)
    )
    ways = ("amount", "concentration", "assignment")
    parameters = OWN_PARAMETERS | {name: round(1.1 * CONSTANTS[name], 3) for name in ("k2", "k_out", "k_when")}
    return Case(
        version=version,
        species={name: Species(bool(rng.integers(2)), _one_of(rng, ways), _number(rng)) for name in "ABE"},
        is_enzyme_constant=bool(rng.integers(2)),
        at_k_when=_one_of(rng, ("nothing", "step", "event")),
        parameters=parameters,
        estimated=tuple(name for name in parameters if name == "k2" or rng.random() < 0.6),
        experiments=experiments,
        observables=observables,
        measurements=tuple(
            _draw_measurement(rng, k % len(experiments), len(observables), may_rest)
            for k in rng.permutation(5 * len(experiments)).tolist()
        ),
        derivative=_one_of(rng, ("none", "none", "grad", "jacfwd")),
        method=_one_of(rng, METHODS),
        backend="xla" if rng.random() < SHARE_ON_XLA else "auto",
        is_batched=rng.random() < 0.3,
    )


def draw(seed):
    """Return the case of a seed."""
    rng = np.random.default_rng([seed, 3])
    version, may_rest = int(rng.integers(1, 3)), bool(rng.integers(2))
    while not (case := _draw(rng, version, may_rest)).is_supported():
        pass
    if rng.random() < SHARE_WITH_REPLICATES:
        replicated = replace(case, experiments=(*case.experiments[:-1], case.experiments[0]))
        return replicated if replicated.is_supported() else case
    return case
