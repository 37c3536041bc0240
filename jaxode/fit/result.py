"""What a fit returns."""

import warnings
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Generic, TypeVar

import jax
import numpy as np

from jaxode.fit import profiles
from jaxode.fit.multistart import SAME_MINIMUM, Optimiser
from jaxode.fit.outcomes import Ending, Outcome
from jaxode.fit.profiles import Profile
from jaxode.fit.uncertainty import IdentifiabilityWarning, Uncertainty, from_information
from jaxode.status import Status

Fitted = TypeVar("Fitted")  # The type of the problem that was fitted. A result only keeps the problem for its user.


class Result(Generic[Fitted]):
    """The starts of a fit, from best to worst, as `Problem.fit` returns them. Print it for a summary.

    Attributes:
        problem: The `Problem` that was fitted.
        values: The final objective of each start, in ascending order; inf if the start never had a finite one.
        estimates: The final parameters, as a dict of arrays whose first axis is for the starts.
        outcomes: The `Outcome` of each start.
        reasons: Each outcome in words, with the status of the solve if one failed.
        iterations: How many steps each start tried.

    Examples:
        >>> from jaxode import fit
        >>> line = fit.Problem(lambda p: p["a"] * np.arange(3), [0, 2.1, 3.9], {"a": fit.Free(0, 10)}, sigma=0.1)
        >>> result = line.fit(starts=4)
        >>> print(len(result.values), f"{result.best['a']:.2f}")
        4 1.98
    """

    def __init__(self, problem: Fitted, optimiser: Optimiser, endings: Sequence[Ending]) -> None:
        self.problem = problem
        self._optimiser = optimiser
        self._endings = endings
        self._space = optimiser.likelihood.space
        self._profiles: dict[int, Profile] = {}
        self.values = np.array([ending.objective for ending in endings])
        self.estimates = self._space.unpack(self._space.host_values(np.array([x.variables for x in endings])))
        self.outcomes = [ending.outcome for ending in endings]
        self.reasons = list(map(_reason, endings))
        self.iterations = np.array([ending.iterations for ending in endings])

    @property
    def _best(self) -> Ending:
        """The ending of the best start. If even that has no finite objective, this raises an error."""
        best = self._endings[0]
        if np.isinf(best.objective):
            advice = Status(best.status).advice if best.status else "Look for NaN in the prediction, or a sigma of 0."
            raise ValueError(f"There is no estimate: {self._tally()}. {advice}")
        return best

    @property
    def best(self) -> dict[str, np.ndarray]:
        """The estimate: the parameters of the best start, as a dict on the linear scale.

        Raises:
            ValueError: If no start had a finite objective.

        Examples:
            >>> from jaxode import fit
            >>> mean = fit.Problem(lambda p: p["a"] * np.ones(2), [1.0, 3.0], {"a": fit.Free(0, 10)})
            >>> print(f"{mean.fit(starts=4).best['a']:.2f}")
            2.00
        """
        return self._space.unpack(self._space.host_values(self._best.variables))

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        """The uncertainty of the optimiser's variables, from the Fisher information at the estimate."""
        space = self._space
        dtype = self._optimiser.batches.dtype
        with jax.debug_nans(False), jax.enable_x64(dtype == np.float64):
            information = jax.jit(self._optimiser.likelihood.information)(self._best.variables.astype(dtype))
        low = space.variables(space.low)
        high = space.variables(space.high)
        best = self._best.variables
        return from_information(np.asarray(information), high - low, is_at_a_bound=(best <= low) | (best >= high))

    @property
    def _errors(self) -> np.ndarray:
        """The standard error of each value: the error of its variable, times the value's derivative by that."""
        values = self._space.host_values(self._best.variables)
        return self._uncertainty.errors * self._space.slopes(values)

    @property
    def undetermined(self) -> list[str]:
        """The parameters whose standard errors are infinite, or wider than their bounds on the scale of the search.

        Examples:
            >>> from jaxode import fit
            >>> free = {"a": fit.Free(0, 10), "unused": fit.Free(0, 10)}
            >>> fit.Problem(lambda p: p["a"], 2.0, free).fit(starts=4).undetermined
            ['unused']
        """
        return [self._space.names[k] for k in np.flatnonzero(self._uncertainty.is_undetermined)]

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """The standard error of each parameter, on the linear scale, from the Fisher information at the estimate.

        It is a dict like `best`. A parameter at a bound counts as fixed in the errors of the others. An
        `IdentifiabilityWarning` names any parameters that are `undetermined`.

        Examples:
            >>> from jaxode import fit
            >>> mean = fit.Problem(lambda p: p["a"] * np.ones(4), [1.0, 3.0, 2.0, 2.0], {"a": fit.Free(0, 10)})
            >>> print(f"{mean.fit(starts=4).errors['a']:.2f}")
            0.50
        """
        if self.undetermined:
            message = f"The data do not determine {', '.join(self.undetermined)}. Look at the profile likelihood."
            warnings.warn(message, IdentifiabilityWarning, stacklevel=2)
        if np.isnan(self._errors).any():
            warnings.warn("The errors are NaN: the prediction has no finite Jacobian at the estimate.", stacklevel=2)
        return self._space.unpack(self._errors)

    def profile(self, name: str, *, progress: bool = True) -> Profile:
        """Hold one parameter at a series of values, and minimise over the others at each.

        Args:
            name: The name of a parameter; or of an entry of one, such as "k[0]".
            progress: Whether to show a progress bar.

        Returns:
            Its `Profile`. The result keeps it, so a second call costs nothing.

        Examples:
            >>> from jaxode import fit
            >>> mean = fit.Problem(lambda p: p["a"] * np.ones(2), [4.0, 6.0], {"a": fit.Free(0, 10)})
            >>> print(f"{mean.fit(starts=4).profile('a').estimate:.2f}")
            5.00
        """
        return self.profiles([name], progress=progress)[name]

    def profiles(self, names: Sequence[str] | None = None, *, progress: bool = True) -> dict[str, Profile]:
        """Compute the profile likelihoods of several parameters. Together they take less time than one by one.

        Args:
            names: The names of parameters, or of their entries. By default, all.
            progress: Whether to show a progress bar.

        Returns:
            A `Profile` for each name.

        Examples:
            >>> from jaxode import fit
            >>> pair = fit.Problem(lambda p: p["x"], [4.0, 6.0], {"x": fit.Free(np.zeros(2), 10)})
            >>> list(pair.fit(starts=4).profiles())
            ['x[0]', 'x[1]']
        """
        known = self._space.names
        if names is None:
            names = known
        elif isinstance(names, str):
            names = [names]
        for name in set(names) - set(known):
            raise ValueError(f"{name!r} is not an estimated number.{self._space.suggestion(name)}")
        indices = [known.index(name) for name in names]
        missing = [k for k in dict.fromkeys(indices) if k not in self._profiles]
        if missing:
            self._profiles |= zip(missing, profiles.walk(self._optimiser, self._best, missing, progress), strict=True)
        return {known[k]: self._profiles[k] for k in indices}

    def _tally(self) -> str:
        """Count the starts by how they ended, as in "97 converged; 3 used up max_iterations"."""
        return "; ".join(f"{count:,} {reason}" for reason, count in Counter(self.reasons).most_common())

    def __repr__(self) -> str:
        return f"<fit.Result of {len(self.values):,} starts; the best objective is {self.values[0]:.8g}>"

    def __str__(self) -> str:
        if np.isinf(self.values[0]):
            return f"No estimate. Starts: {self._tally()}."
        return "\n".join([*self._summary(), "", *self._table()])

    def _summary(self) -> list[str]:
        """Return lines on the best objective, and on how the starts ended."""
        reached = int(np.sum(self.values <= self.values[0] + SAME_MINIMUM))
        chi2 = float(np.asarray(self._optimiser.batches.evaluate(self._best.variables[None]).chi2)[0])
        lines = [
            f"Objective {self.values[0]:.8g}; {reached:,} of {len(self.values):,} starts came within {SAME_MINIMUM}.",
            f"chi2 is {chi2:.6g}, for {len(self._optimiser.likelihood.present):,} measurements.",
            f"Starts: {self._tally()}.",
        ]
        if self.outcomes[0] != Outcome.CONVERGED:
            lines.append(f"The best start did not converge: {self.reasons[0]}.")
        if reached == 1 < len(self.values):
            lines.append("Only one start reached it, so there may be a better minimum: try more starts.")
        return lines

    def _table(self) -> list[str]:
        """Return the lines of a table of the estimates, with their errors."""
        space = self._space
        values = space.host_values(self._best.variables)
        errors = self._errors
        is_undetermined = self._uncertainty.is_undetermined
        width = max(map(len, ["parameter", *space.names]))
        lines = [f"{'parameter':{width}}  {'estimate':>12}  {'error':>9}"]
        for k, name in enumerate(space.names):
            applies = {
                "at its lower bound": values[k] == space.low[k],
                "at its upper bound": values[k] == space.high[k],
                "not determined": is_undetermined[k],
            }
            notes = ", ".join(note for note in applies if applies[note])
            lines.append(f"{name:{width}}  {values[k]:12.6g}  {errors[k]:9.2g}  {notes}".rstrip())
        if np.any(space.is_log & (errors > values) & ~is_undetermined):
            lines += ["", "An error that exceeds its positive estimate says little: take that interval from a profile."]
        return lines


def _reason(ending: Ending) -> str:
    """Say in words how a start ended, with the status of the solve if one failed."""
    meaning = ending.outcome.meaning
    return f"{meaning} ({Status(ending.status).name})" if ending.status else meaning
