"""Profile likelihoods: hold one parameter at a series of values, and minimise over the others at each.

The walk goes outwards from the estimate on both sides (Raue et al. 2009). It is paced by the root sqrt(2 D) of the rise
D in the objective, which is a straight line if the model is linear in its parameters and the noise is known.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.stats import norm
from tqdm import tqdm

from jaxode.fit.multistart import Optimiser
from jaxode.fit.optimiser import Ending, Start
from jaxode.fit.uncertainty import IdentifiabilityWarning

_LAST_ROOT = 3.5  # The walk ends here, at a level of 0.9995.
_ROOT_STEP = 0.25
_LARGEST_ROOT_STEP = 0.6  # What a step aims to add to the root; and what makes it be taken again.
_FIRST_STEP = 0.1
_LEAST_STEP = 1e-12
_GROWTH = 2.0  # In the optimiser's variables, and from one step to the next.
_STEPS_IN_A_RANGE = 20  # At least so many, lest a long one cross a ridge.
_MOST_TRIES = 200
_MOST_RETREATS = 12  # On one side; and in a row.
_BETTER = 1e-2  # A fall in the objective that shows the estimate not to be the minimum.


@dataclass(frozen=True)
class Profile:
    """The profile likelihood of one parameter.

    Attributes:
        name: The parameter's.
        points: The values at which it was held, in ascending order. The estimate is among them.
        values: The least objective at each.
        estimate: The fit's value of the parameter.
        bounds: The parameter's.
        log: Whether it is searched on the log scale.

    Example:
        >>> from jaxode import fit
        >>> line = fit.Problem(lambda p: p["a"] * np.arange(3), [0, 2.1, 3.9], {"a": fit.Free(0, 10)}, sigma=0.1)
        >>> low, high = line.fit(starts=4).profile("a").interval(0.95)
        >>> print(f"{low:.2f} to {high:.2f}")
        1.89 to 2.07
    """

    name: str
    points: np.ndarray
    values: np.ndarray
    estimate: float
    bounds: tuple[float, float]
    log: bool

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the confidence interval (low, high), from the likelihood ratio with one degree of freedom.

        An end that the data do not set is the parameter's bound, or NaN if the profile could not be followed that far.
        Either gives a warning.
        """
        if not 0 < level <= 0.999:
            raise ValueError(f"level must be above 0 and at most 0.999, such as 0.95; got {level!r}.")
        threshold = norm.ppf((1 + level) / 2)
        roots = np.sqrt(2 * (self.values - self.values.min()))
        inside = np.flatnonzero(roots <= threshold)
        x = np.log(self.points) if self.log else self.points
        signed = roots * np.sign(np.arange(len(x)) - np.argmin(roots))
        ends = []
        for sign, last, bound in ((-1, inside[0], self.bounds[0]), (1, inside[-1], self.bounds[1])):
            if not 0 <= last + sign < len(x):
                ends.append(self._open_end("below" if sign < 0 else "above", self.points[last], bound))
                continue
            excess = PchipInterpolator(x, signed - sign * threshold)
            crossing = brentq(excess, x[last], x[last + sign], xtol=1e-12 * abs(x[last + sign] - x[last]))
            ends.append(float(np.exp(crossing) if self.log else crossing))
        return ends[0], ends[1]

    def _open_end(self, side: str, reached: float, bound: float) -> float:
        if reached == bound or np.isinf(bound) and abs(reached) > 1e12 * max(abs(self.estimate), 1):
            message = f"The data do not limit {self.name} from {side}: its interval ends at its bound, {bound:g}."
        else:
            message = f"The profile of {self.name} could not be followed {side} {reached:g}."
            bound = np.nan
        warnings.warn(message, IdentifiabilityWarning, stacklevel=3)
        return float(bound)


@dataclass
class _Side:
    """The walk of one variable in one direction.

    Attributes:
        place: The variable's, among all.
        step: The length of the next step, with the sign of the direction.
        path: The minima so far, from the estimate outwards.
        retreats: How many steps in a row have been taken again.
    """

    place: int
    step: float
    low: np.ndarray
    high: np.ndarray
    path: list[Ending] = field(default_factory=list)
    retreats: int = 0
    is_done: bool = False

    def starts(self, number: int) -> list[Start]:
        """Return two for the next value: from the last minimum, and from the line through the last two."""
        k = self.place
        last = self.path[-1].variables
        value = np.clip(last[k] + self.step, self.low[k], self.high[k])
        change = last - self.path[-2].variables if len(self.path) > 1 else np.zeros_like(last)
        ahead = last + change * ((value - last[k]) / change[k] if change[k] else 0)
        is_held = np.arange(len(last)) == k
        low = np.where(is_held, value, self.low)
        high = np.where(is_held, value, self.high)
        return [
            Start(number=2 * number + i, variables=np.clip(x, low, high), low=low, high=high)
            for i, x in enumerate((last, ahead))
        ]

    def advance(self, ending: Ending) -> None:
        """Take the minimum for that value, unless the step was too long; and choose the next step."""
        k = self.place
        best = min(x.objective for x in self.path)
        before, after = (np.sqrt(2 * max(x.objective - best, 0)) for x in (self.path[-1], ending))
        rise = abs(after - before)
        length = ending.variables[k] - self.path[-1].variables[k]
        if rise > _LARGEST_ROOT_STEP and self.retreats < _MOST_RETREATS:
            self.step, self.retreats = length * max(_ROOT_STEP / rise, 0.1), self.retreats + 1
            return
        is_stuck = np.isinf(after) or abs(length) <= _LEAST_STEP * abs(ending.variables[k])
        self.path += [] if is_stuck else [ending]
        self.is_done = is_stuck or after >= _LAST_ROOT
        longest = (self.high[k] - self.low[k]) / _STEPS_IN_A_RANGE
        self.step = np.clip(length * _ROOT_STEP / max(rise, _ROOT_STEP / _GROWTH), -longest, longest)
        self.retreats = 0


def walk(optimiser: Optimiser, best: Ending, places: Sequence[int], progress: bool) -> list[Profile]:
    """Return the profiles of some variables. All their sides advance together, as one batch."""
    space = optimiser.likelihood.space
    low = space.variables(space.low)
    high = space.variables(space.high)
    sides = [
        _Side(place=k, step=sign * _FIRST_STEP, low=low, high=high, path=[best]) for k in places for sign in (-1, 1)
    ]
    with tqdm(total=len(sides), unit=" half-profiles", delay=0.5, disable=not progress) as bar:
        for _ in range(_MOST_TRIES):
            if not (going := [side for side in sides if not side.is_done]):
                break
            starts = [start for number, side in enumerate(going) for start in side.starts(number)]
            endings = {ending.start: ending for ending in optimiser.search().run(starts)}
            for number, side in enumerate(going):
                side.advance(min(endings[2 * number], endings[2 * number + 1], key=lambda x: x.objective))
            bar.update(sum(side.is_done for side in going))
    profiles = []
    for k, below, above in zip(places, sides[::2], sides[1::2], strict=True):
        path = [*reversed(below.path), *above.path[1:]]
        points = space.host_values(np.array([ending.variables for ending in path]))[:, k]
        values = np.array([ending.objective for ending in path])
        bounds = (float(space.low[k]), float(space.high[k]))
        estimate = float(points[len(below.path) - 1])
        profiles.append(
            Profile(
                name=space.names[k],
                points=points,
                values=values,
                estimate=estimate,
                bounds=bounds,
                log=bool(space.is_log[k]),
            )
        )
        if values.min() < best.objective - _BETTER:
            warnings.warn(
                f"The profile of {space.names[k]} reaches {values.min():.7g} at {points[np.argmin(values)]:g}, below "
                f"the fit's {best.objective:.7g}. Fit again, with more starts.",
                stacklevel=3,
            )
    return profiles
