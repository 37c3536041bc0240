"""Run a fit: choose its method, resume it, show its progress, and keep what it has if it is interrupted."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from jaxode.backends.interrupts import keeping_interrupts
from jaxode.fit.batches import Batches
from jaxode.fit.likelihood import Likelihood
from jaxode.fit.optimiser import LocalSearch
from jaxode.fit.outcomes import Ending, Start
from jaxode.fit.store import FitStore

METHODS = ("auto", "gauss-newton", "bfgs")
MOST_PARAMETERS = 2000  # Each step factors a dense matrix of this order.
_GAUSS_NEWTON_ITERATIONS = 50  # With "auto", a start goes on by BFGS after so many.
# A Jacobian costs about a quarter of a gradient for each parameter, and BFGS takes about as many iterations to learn
# what a Jacobian tells. So Gauss-Newton pays, unless there are so many parameters that one of its iterations outlasts
# those of BFGS, or the Jacobian does not fit in memory.
_MOST_FOR_A_JACOBIAN = 200
_MOST_JACOBIAN_ENTRIES = 2**24
# So many starts try the two kinds of step in turn; and after them, one pair of starts in so many. More would judge the
# kinds better, and leave fewer starts to the better kind.
_TRIAL_STARTS = 32
_ONE_PAIR_IN = 4
SAME_MINIMUM = 0.1  # Starts whose objectives end this close are counted as having reached the same minimum.
# A stored objective must be reproduced within these tolerances, which allow for another machine's taking other steps
# in a solve. That must hold for the best start, and for this share of those that are checked.
_STORED_RTOL = 1e-6
_STORED_ATOL = 1e-4
_SHARE_REPRODUCED = 0.5


class _StepChooser:
    """Decides which starts take interior steps.

    Steps that run into the bounds and steps that keep off them lead to different minima, and which kind does better
    depends on the problem. So the first starts take turns, as does a share of the later ones. The others wait for the
    first to end, and take the kind that did better. That depends on neither the devices nor any interruption.
    """

    def __init__(self, starts: list[Start]) -> None:
        self._in_turn = [x for x in starts if self._takes_turns(x.number)]
        self._undecided = [x for x in starts if not self._takes_turns(x.number)]

    @staticmethod
    def _takes_turns(number: int) -> bool:
        """Tell whether a start's kind of step follows from its number alone."""
        return number < _TRIAL_STARTS or number // 2 % _ONE_PAIR_IN == 0

    def ready(self, endings: Mapping[int, Ending]) -> list[Start]:
        """Return the starts whose kind of step is now known, given the endings so far. Each is returned only once."""
        starts = [start._replace(is_interior=start.number % 2 == 1) for start in self._in_turn]
        self._in_turn = []
        if self._undecided and all(k in endings for k in range(_TRIAL_STARTS)):
            is_interior = self._interior_did_better(endings)
            starts += [start._replace(is_interior=is_interior) for start in self._undecided]
            self._undecided = []
        return starts

    @staticmethod
    def _interior_did_better(endings: Mapping[int, Ending]) -> bool:
        """Compare the odd trial starts, which were interior, with the even ones, by their sums of 1 / rank."""
        objectives = np.array([endings[k].objective for k in range(_TRIAL_STARTS)])
        clearly_better = np.sum(objectives[:, None] > objectives + SAME_MINIMUM, axis=1)
        scores = 1 / (1 + clearly_better)
        return bool(np.sum(scores[1::2]) > np.sum(scores[::2]))


@dataclass(frozen=True)
class Optimiser:
    """How a likelihood is minimised, both in a fit and in its profiles.

    Attributes:
        likelihood: What is minimised.
        batches: Its compiled functions.
        method: One of `METHODS`.
        max_iterations: The most steps that a start may try.
    """

    likelihood: Likelihood
    batches: Batches
    method: str
    max_iterations: int

    def search(self) -> LocalSearch:
        """Return a new search, which uses the Gauss-Newton matrix for as long as the method says."""
        size = len(self.likelihood.space.names)
        is_affordable = size <= _MOST_FOR_A_JACOBIAN and size * len(self.likelihood.present) <= _MOST_JACOBIAN_ENTRIES
        iterations = {
            "auto": _GAUSS_NEWTON_ITERATIONS if is_affordable else 0,
            "gauss-newton": self.max_iterations + 1,
            "bfgs": 0,
        }
        return LocalSearch(
            self.batches, gauss_newton_iterations=iterations[self.method], max_iterations=self.max_iterations
        )

    def run(self, starts: np.ndarray, store: FitStore | None, progress: bool) -> list[Ending]:
        """Minimise from each start, and list the endings from best to worst. On Ctrl-C, list what there is.

        Args:
            starts: The parameters' values, of shape (starts, parameters).
            store: Where to keep each ending, and to find those of an earlier run; or None.
            progress: Whether to show a progress bar.
        """
        space = self.likelihood.space
        search = self.search()
        endings = {} if store is None else self._resumed(store)
        low = space.variables(space.low)
        high = space.variables(space.high)
        points = np.clip(space.variables(starts), low, high)
        chooser = _StepChooser(
            [Start(number=k, variables=point, low=low, high=high) for k, point in enumerate(points) if k not in endings]
        )
        best = min((ending.objective for ending in endings.values()), default=np.inf)
        bar = tqdm(total=len(starts), initial=len(endings), unit=" starts", delay=0.5, disable=not progress)
        with bar, keeping_interrupts() as raise_if_interrupted:
            try:
                for ending in search.run(chooser.ready(endings)):
                    endings[ending.start] = ending
                    best = min(best, ending.objective)
                    search.add(chooser.ready(endings))
                    if store is not None:
                        store.write(ending)
                    bar.set_postfix_str(f"best {best:.7g}", refresh=False)
                    bar.update()
                    raise_if_interrupted()
            except KeyboardInterrupt:
                finished = len(endings)
                endings = {ending.start: ending for ending in search.unfinished()} | endings
                if not endings:
                    raise
                warnings.warn(f"The fit was interrupted after {finished:,} of {len(starts):,} starts.", stacklevel=3)
        return sorted(endings.values(), key=lambda ending: (ending.objective, ending.start))

    def _resumed(self, store: FitStore) -> dict[int, Ending]:
        """Read a store, and see that the model and the data still give the objectives of its best starts.

        Return its endings by number; or nothing, if none has a finite objective, so that all the starts are run again.
        """
        endings = store.read()
        finite = sorted((x for x in endings.values() if np.isfinite(x.objective)), key=lambda x: x.objective)
        checked = finite[: self.batches.lanes]
        if not checked:
            return {}
        stored = np.array([ending.objective for ending in checked])
        found = np.asarray(self.batches.evaluate(np.array([ending.variables for ending in checked])).objective)
        is_same = np.isclose(found, stored, rtol=_STORED_RTOL, atol=_STORED_ATOL)
        if not is_same[0] or np.mean(is_same) < _SHARE_REPRODUCED:
            first = int(np.argmin(is_same))
            raise store.mismatch(
                f"another model, data or tolerance: an objective of {stored[first]:.9g} is now {found[first]:.9g}"
            )
        return endings
