"""Profile likelihoods: hold one parameter at a series of values, and minimise over the others at each.

The walk goes outwards from the estimate on both sides (Raue et al. 2009). With D the rise in the objective above its
minimum, the *root* sqrt(2 D) is the distance from the estimate in standard errors, if the model is linear in its
parameters and the noise is known. So each step is sized to add about the same amount to the root, and an interval ends
where the root passes a quantile of the normal distribution.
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
from jaxode.fit.outcomes import Ending, Start
from jaxode.fit.parameters import Space
from jaxode.fit.uncertainty import IdentifiabilityWarning

_LAST_ROOT = 3.5  # The walk ends at this root, which is a confidence level of 0.9995.
_HIGHEST_LEVEL = 0.999  # The highest level of an interval, which must lie within the walk.
_ROOT_STEP = 0.25  # What a step aims to add to the root. Less gives a finer profile, from more minimisations.
_LARGEST_ROOT_STEP = 0.6  # A step that changes the root by more is taken again, shorter.
_FIRST_STEP = 0.1  # In the optimiser's variables.
_LEAST_STEP = 1e-12  # A side ends if its step is no more than this share of the variable.
_MOST_GROWTH = 2.0  # A step is at most this multiple of the step before.
_MOST_SHRINKAGE = 0.1  # A step that is taken again keeps at least this share of its length.
_STEPS_IN_A_RANGE = 20  # The range between the bounds takes at least so many steps, lest a long one cross a ridge.
_MOST_TRIES = 200  # The most steps that are tried on one side.
_MOST_RETRIES = 12  # The most times in a row that a step is taken again.
_BETTER = 1e-2  # A fall in the objective that shows the estimate not to be the minimum.
_AS_GOOD_AS_INFINITE = 1e12  # A walk that gets to this multiple of the estimate counts as reaching an infinite bound.
_CROSSING_TOLERANCE = 1e-12  # The end of an interval is found to this share of the step in which it lies.


@dataclass(frozen=True)
class Profile:
    """The profile likelihood of one parameter, as `Result.profile` returns it.

    Attributes:
        name: The parameter's name.
        points: The values at which the parameter was held, in ascending order. The estimate is among them.
        values: The least objective at each point.
        estimate: The fit's value of the parameter.
        bounds: The parameter's lower and upper bound.
        log: Whether the parameter is searched on the log scale.

    Examples:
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
        """Find the confidence interval, from the likelihood ratio with one degree of freedom.

        Args:
            level: The confidence: above 0, and at most 0.999.

        Returns:
            The ends (low, high). An end that the data do not set is the parameter's bound, or NaN if the profile could
            not be followed that far. Either gives an `IdentifiabilityWarning`.

        Examples:
            >>> x = np.linspace(-3, 3, 7)
            >>> parabola = Profile("a", points=x, values=x**2 / 2, estimate=0.0, bounds=(-10, 10), log=False)
            >>> print(np.round(parabola.interval(0.95), 2))
            [-1.96  1.96]
        """
        if not 0 < level <= _HIGHEST_LEVEL:
            raise ValueError(f"level must be above 0 and at most 0.999, such as 0.95; got {level!r}.")
        threshold = norm.ppf((1 + level) / 2)
        roots = np.sqrt(2 * (self.values - self.values.min()))
        inside = np.flatnonzero(roots <= threshold)
        x = np.log(self.points) if self.log else self.points
        # With a minus sign below the minimum, the root is nearly a straight line, and so is easy to interpolate.
        signed_roots = roots * np.sign(np.arange(len(x)) - np.argmin(roots))
        ends = []
        for sign, last_inside, bound in ((-1, inside[0], self.bounds[0]), (1, inside[-1], self.bounds[1])):
            first_outside = last_inside + sign
            if not 0 <= first_outside < len(x):
                ends.append(self._open_end("below" if sign < 0 else "above", self.points[last_inside], bound))
                continue
            excess = PchipInterpolator(x, signed_roots - sign * threshold)
            tolerance = _CROSSING_TOLERANCE * abs(x[first_outside] - x[last_inside])
            crossing = brentq(excess, x[last_inside], x[first_outside], xtol=tolerance)
            ends.append(float(np.exp(crossing) if self.log else crossing))
        return ends[0], ends[1]

    def _open_end(self, side: str, reached: float, bound: float) -> float:
        """Warn that the profile never passed the threshold on one side. Return the bound if it got there, else NaN."""
        is_far_out = abs(reached) > _AS_GOOD_AS_INFINITE * max(abs(self.estimate), 1)
        if reached == bound or (np.isinf(bound) and is_far_out):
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
        index: The variable's index among all the variables.
        step: The length of the next step, with the sign of the direction.
        low: The lower bounds of all the variables.
        high: The upper bounds of all the variables.
        path: The minima so far, from the estimate outwards.
        retries: How many steps in a row have been taken again.
        is_done: Whether the walk has ended.
    """

    index: int
    step: float
    low: np.ndarray
    high: np.ndarray
    path: list[Ending] = field(default_factory=list)
    retries: int = 0
    is_done: bool = False

    def starts(self, number: int) -> list[Start]:
        """Return two starts that hold the variable at its next value, with the numbers 2 * number and the one after.

        One sets out from the last minimum, and one from the line through the last two minima.
        """
        k = self.index
        last = self.path[-1].variables
        value = np.clip(last[k] + self.step, self.low[k], self.high[k])
        change = last - self.path[-2].variables if len(self.path) > 1 else np.zeros_like(last)
        multiple = (value - last[k]) / change[k] if change[k] else 0
        extrapolated = last + change * multiple
        is_held = np.arange(len(last)) == k
        low = np.where(is_held, value, self.low)
        high = np.where(is_held, value, self.high)
        return [
            Start(number=2 * number + i, variables=np.clip(point, low, high), low=low, high=high)
            for i, point in enumerate((last, extrapolated))
        ]

    def advance(self, ending: Ending) -> None:
        """Add the minimum that those starts found to the path, unless the step was too long. Choose the next step."""
        k = self.index
        previous = self.path[-1]
        least = min(x.objective for x in self.path)
        root_before = np.sqrt(2 * max(previous.objective - least, 0))
        root_after = np.sqrt(2 * max(ending.objective - least, 0))
        rise = abs(root_after - root_before)
        length = ending.variables[k] - previous.variables[k]
        if rise > _LARGEST_ROOT_STEP and self.retries < _MOST_RETRIES:
            self.step = length * max(_ROOT_STEP / rise, _MOST_SHRINKAGE)
            self.retries += 1
            return

        is_stuck = np.isinf(root_after) or abs(length) <= _LEAST_STEP * abs(ending.variables[k])
        if not is_stuck:
            self.path.append(ending)
        self.is_done = is_stuck or root_after >= _LAST_ROOT
        proposed = length * _ROOT_STEP / max(rise, _ROOT_STEP / _MOST_GROWTH)
        longest = (self.high[k] - self.low[k]) / _STEPS_IN_A_RANGE
        self.step = np.clip(proposed, -longest, longest)
        self.retries = 0


def walk(optimiser: Optimiser, best: Ending, indices: Sequence[int], progress: bool) -> list[Profile]:
    """Return the profiles of the variables with some indices, going outwards from the `best` ending of a fit."""
    space = optimiser.likelihood.space
    low = space.variables(space.low)
    high = space.variables(space.high)
    sides = [
        _Side(index=k, step=sign * _FIRST_STEP, low=low, high=high, path=[best]) for k in indices for sign in (-1, 1)
    ]
    _walk_together(optimiser, sides, progress)
    profiles = [_joined(space, below, above) for below, above in zip(sides[::2], sides[1::2], strict=True)]
    for profile in profiles:
        least = profile.values.min()
        if least < best.objective - _BETTER:
            warnings.warn(
                f"The profile of {profile.name} reaches {least:.7g} at {profile.points[np.argmin(profile.values)]:g}, "
                f"below the fit's {best.objective:.7g}. Fit again, with more starts.",
                stacklevel=3,
            )
    return profiles


def _walk_together(optimiser: Optimiser, sides: list[_Side], progress: bool) -> None:
    """Advance some sides until all are done. The minimisations of each round run as one batch."""
    with tqdm(total=len(sides), unit=" half-profiles", delay=0.5, disable=not progress) as bar:
        for _ in range(_MOST_TRIES):
            active = [side for side in sides if not side.is_done]
            if not active:
                break
            starts = [start for number, side in enumerate(active) for start in side.starts(number)]
            endings = {ending.start: ending for ending in optimiser.search().run(starts)}
            for number, side in enumerate(active):
                side.advance(min(endings[2 * number], endings[2 * number + 1], key=lambda x: x.objective))
            bar.update(sum(side.is_done for side in active))


def _joined(space: Space, below: _Side, above: _Side) -> Profile:
    """Join the two sides of a variable, which both begin at the estimate, into its profile."""
    k = below.index
    path = [*reversed(below.path), *above.path[1:]]
    points = space.host_values(np.array([ending.variables for ending in path]))[:, k]
    return Profile(
        name=space.names[k],
        points=points,
        values=np.array([ending.objective for ending in path]),
        estimate=float(points[len(below.path) - 1]),
        bounds=(float(space.low[k]), float(space.high[k])),
        log=bool(space.is_log[k]),
    )
