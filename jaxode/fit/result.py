"""What a fit returns."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxode.fit import profiles
from jaxode.fit.multistart import SAME_MINIMUM, Optimiser
from jaxode.fit.optimiser import Ending, Outcome
from jaxode.fit.profiles import Profile
from jaxode.fit.uncertainty import IdentifiabilityWarning, Uncertainty, from_information
from jaxode.status import Status

if TYPE_CHECKING:
    from jaxode.fit.problem import Problem


class Result:
    """The starts of a fit, from best to worst. Print it for a summary.

    Attributes:
        problem: What was fitted.
        values: The final objective of each start, in ascending order; inf if it never had a finite one.
        estimates: The final parameters of each, as a dict of arrays.
        outcomes: The `Outcome` of each.
        reasons: That in words, with the status of the solve if one failed.
        iterations: The steps that each tried.

    Example:
        >>> from jaxode import fit
        >>> line = fit.Problem(lambda p: p["a"] * np.arange(3), [0, 2.1, 3.9], {"a": fit.Free(0, 10)}, sigma=0.1)
        >>> result = line.fit(starts=4)
        >>> print(len(result.values), f"{result.best['a']:.2f}")
        4 1.98
    """

    def __init__(self, problem: Problem, optimiser: Optimiser, endings: Sequence[Ending]) -> None:
        self.problem = problem
        self._optimiser = optimiser
        self._endings = endings
        self._space = optimiser.likelihood.space
        self._profiles: dict[int, Profile] = {}
        self.values = np.array([ending.objective for ending in endings])
        self.estimates = self._space.unpack(self._space.host_values(np.array([x.variables for x in endings])))
        self.outcomes = [ending.outcome for ending in endings]
        self.reasons = [x.outcome.meaning + f" ({Status(x.status).name})" * bool(x.status) for x in endings]
        self.iterations = np.array([ending.iterations for ending in endings])

    @property
    def _best(self) -> Ending:
        if np.isinf((best := self._endings[0]).objective):
            advice = Status(best.status).advice if best.status else "Look for NaN in the prediction, or a sigma of 0."
            raise ValueError(f"There is no estimate: {self._tally()}. {advice}")
        return best

    @property
    def best(self) -> dict[str, np.ndarray]:
        """The estimate: the parameters of the best start."""
        return self._space.unpack(self._space.host_values(self._best.variables))

    @cached_property
    def _uncertainty(self) -> Uncertainty:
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
        return self._uncertainty.errors * self._space.slopes(self._space.host_values(self._best.variables))

    @property
    def undetermined(self) -> list[str]:
        """The parameters whose standard errors are infinite, or wider than their bounds on the scale of the search."""
        return [self._space.names[k] for k in np.flatnonzero(self._uncertainty.is_undetermined)]

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """The standard error of each parameter, on the linear scale, from the Fisher information at the estimate.

        Those at a bound count as fixed in the errors of the others. A warning names any that are `undetermined`.
        """
        if self.undetermined:
            message = f"The data do not determine {', '.join(self.undetermined)}. Look at the profile likelihood."
            warnings.warn(message, IdentifiabilityWarning, stacklevel=2)
        if np.isnan(self._errors).any():
            warnings.warn("The errors are NaN: the prediction has no finite Jacobian at the estimate.", stacklevel=2)
        return self._space.unpack(self._errors)

    def profile(self, name: str, *, progress: bool = True) -> Profile:
        """Return the profile likelihood of a parameter; or of an entry of one, such as "k[0]"."""
        return self.profiles([name], progress=progress)[name]

    def profiles(self, names: Sequence[str] | None = None, *, progress: bool = True) -> dict[str, Profile]:
        """Return those of some parameters, or of all. Together they take less time than one by one."""
        known = self._space.names
        names = known if names is None else [names] if isinstance(names, str) else names
        for name in set(names) - set(known):
            raise ValueError(f"{name!r} is not an estimated number.{self._space.suggestion(name)}")
        places = [known.index(name) for name in names]
        if new := [k for k in dict.fromkeys(places) if k not in self._profiles]:
            self._profiles |= zip(new, profiles.walk(self._optimiser, self._best, new, progress), strict=True)
        return {known[k]: self._profiles[k] for k in places}

    def _tally(self) -> str:
        return "; ".join(f"{count:,} {reason}" for reason, count in Counter(self.reasons).most_common())

    def __repr__(self) -> str:
        return f"<fit.Result of {len(self.values):,} starts; the best objective is {self.values[0]:.8g}>"

    def __str__(self) -> str:
        if np.isinf(self.values[0]):
            return f"No estimate. Starts: {self._tally()}."
        space = self._space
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
        width = max(map(len, ["parameter", *space.names]))
        values = space.host_values(self._best.variables)
        lines += ["", f"{'parameter':{width}}  {'estimate':>12}  {'error':>9}"]
        for k, name in enumerate(space.names):
            notes = ["at its lower bound"] * bool(values[k] == space.low[k])
            notes += ["at its upper bound"] * bool(values[k] == space.high[k])
            notes += ["not determined"] * bool(self._uncertainty.is_undetermined[k])
            lines.append(f"{name:{width}}  {values[k]:12.6g}  {self._errors[k]:9.2g}  {', '.join(notes)}".rstrip())
        if np.any(space.is_log & (self._errors > values) & ~self._uncertainty.is_undetermined):
            lines += ["", "An error that exceeds its positive estimate says little: take that interval from a profile."]
        return "\n".join(lines)
