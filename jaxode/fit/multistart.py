"""Run a fit: choose its method, resume it, show its progress, and keep what it has if it is interrupted."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from jaxode.fit.batches import Batches
from jaxode.fit.likelihood import Likelihood
from jaxode.fit.optimiser import Ending, LocalSearch, Start
from jaxode.fit.store import FitStore

METHODS = ("auto", "gauss-newton", "bfgs")
MOST_PARAMETERS = 2000  # Each step factors a dense matrix of this order.
_GAUSS_NEWTON_ITERATIONS = 50
# A Jacobian costs about a quarter of a gradient for each parameter, and BFGS takes about as many iterations to learn
# what it tells. So it pays unless there are so many that one iteration outlasts those, or it does not fit in memory.
_MOST_FOR_A_JACOBIAN = 200
_MOST_JACOBIAN_ENTRIES = 2**24
_TRIAL_STARTS = 32
_ONE_PAIR_IN = 4
SAME_MINIMUM = 0.1  # Starts that end this close are counted as having reached the same minimum.
_SAME_OBJECTIVE = {"rtol": 1e-6, "atol": 1e-4}  # Another machine may take other steps.


class _Kinds:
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
        return number < _TRIAL_STARTS or number // 2 % _ONE_PAIR_IN == 0

    def ready(self, endings: Mapping[int, Ending]) -> list[Start]:
        """Hand over the starts whose kind is now known."""
        starts = [x._replace(is_interior=x.number % 2 == 1) for x in self._in_turn]
        self._in_turn = []
        if self._undecided and all(k in endings for k in range(_TRIAL_STARTS)):
            objectives = np.array([endings[k].objective for k in range(_TRIAL_STARTS)])
            ranks = 1 + np.sum(objectives[:, None] > objectives + SAME_MINIMUM, axis=1)
            is_interior = bool(np.sum(1 / ranks[1::2]) > np.sum(1 / ranks[::2]))
            starts = starts + [x._replace(is_interior=is_interior) for x in self._undecided]
            self._undecided = []
        return starts


@dataclass(frozen=True)
class Optimiser:
    """How a likelihood is minimised. Its profiles use the same."""

    likelihood: Likelihood
    batches: Batches
    method: str
    max_iterations: int

    def search(self) -> LocalSearch:
        """Return a new search."""
        size = len(self.likelihood.space.names)
        is_affordable = size <= _MOST_FOR_A_JACOBIAN and size * len(self.likelihood.present) <= _MOST_JACOBIAN_ENTRIES
        iterations = {
            "auto": _GAUSS_NEWTON_ITERATIONS * is_affordable,
            "gauss-newton": self.max_iterations + 1,
            "bfgs": 0,
        }
        return LocalSearch(self.batches, iterations[self.method], self.max_iterations)

    def run(self, starts: np.ndarray, store: FitStore | None, progress: bool) -> list[Ending]:
        """Minimise from each row of values, and list the endings from best to worst."""
        space = self.likelihood.space
        search = self.search()
        endings = {} if store is None else self._resumed(store)
        low = space.variables(space.low)
        high = space.variables(space.high)
        points = np.clip(space.variables(starts), low, high)
        kinds = _Kinds(
            [Start(number=k, variables=point, low=low, high=high) for k, point in enumerate(points) if k not in endings]
        )
        best = min((ending.objective for ending in endings.values()), default=np.inf)
        with tqdm(total=len(starts), initial=len(endings), unit=" starts", delay=0.5, disable=not progress) as bar:
            try:
                for ending in search.run(kinds.ready(endings)):
                    endings[ending.start], best = ending, min(best, ending.objective)
                    search.add(kinds.ready(endings))
                    if store is not None:
                        store.write(ending)
                    bar.set_postfix_str(f"best {best:.7g}", refresh=False)
                    bar.update()
            except KeyboardInterrupt:
                finished = len(endings)
                if not (endings := {ending.start: ending for ending in search.unfinished()} | endings):
                    raise
                warnings.warn(f"The fit was interrupted after {finished:,} of {len(starts):,} starts.", stacklevel=3)
        return sorted(endings.values(), key=lambda ending: (ending.objective, ending.start))

    def _resumed(self, store: FitStore) -> dict[int, Ending]:
        """Read a store, and see that the model and the data still give the objectives of its best starts.

        If none of them has one, they are all run again.
        """
        endings = store.read()
        finite = sorted((x for x in endings.values() if np.isfinite(x.objective)), key=lambda x: x.objective)
        if not (checked := finite[: self.batches.lanes]):
            return {}
        stored = np.array([ending.objective for ending in checked])
        found = np.asarray(self.batches.evaluate(np.array([ending.variables for ending in checked])).objective)
        is_same = np.isclose(found, stored, _SAME_OBJECTIVE["rtol"], _SAME_OBJECTIVE["atol"])
        if not is_same[0] or np.mean(is_same) < 0.5:
            worst = int(np.argmin(is_same))
            raise store.mismatch(
                f"another model, data or tolerance: an objective of {stored[worst]:.9g} is now {found[worst]:.9g}"
            )
        return endings
