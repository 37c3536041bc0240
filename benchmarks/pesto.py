"""The usual way to fit a PEtab problem: AMICI simulates, Fides optimises, and pyPESTO joins them.

AMICI writes and compiles C++ for each model. That is kept in `build/amici`, and is never timed. `make amici` installs
the three, and their environment's `bin` must be on the PATH.
"""

import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import fides
import numpy as np
import pypesto.optimize
import pypesto.petab
from amici.sim.sundials import SensitivityMethod

MODES = {"forward": SensitivityMethod.forward, "adjoint": SensitivityMethod.adjoint}
_SCALED = {"lin": lambda value: value, "log": np.log, "log10": np.log10}


class Starts(NamedTuple):
    """The final objective of some starts, and the seconds that they took together."""

    values: np.ndarray
    seconds: float


class Pesto:
    """One problem, at a tolerance that is both relative and absolute."""

    def __init__(self, path: Path, tolerance: float) -> None:
        logging.disable(logging.ERROR)  # Every solve that fails is logged.
        folder = Path("build", "amici", path.stem)
        importer = pypesto.petab.PetabImporter.from_yaml(str(path), output_folder=str(folder), model_name=path.stem)
        self._problem = importer.create_problem(verbose=False)
        objective = self._problem.objective  # With priors it is a sum, whose first term is AMICI's.
        self._solver = getattr(objective, "_objectives", [objective])[0].amici_solver
        self._solver.set_relative_tolerance(tolerance)
        self._solver.set_absolute_tolerance(tolerance)

    def _variables(self, p: Mapping[str, float]) -> np.ndarray:
        problem = self._problem
        return np.array([_SCALED[problem.x_scales[k]](p[problem.x_names[k]]) for k in problem.x_free_indices])

    def objective(self, p: Mapping[str, float]) -> float:
        """Return minus the log-likelihood, less the log-prior."""
        return self._problem.objective(self._variables(p))

    def gradient(self, p: Mapping[str, float], mode: str) -> np.ndarray:
        """Return the gradient, on the parameters' own scales."""
        self._solver.set_sensitivity_method(MODES[mode])
        return self._problem.objective(self._variables(p), sensi_orders=(1,))

    def fit(self, seconds: float, most: int) -> Starts:
        """Run starts until so many seconds have passed, with Fides's default: Gauss-Newton and then BFGS."""
        self._solver.set_sensitivity_method(MODES["forward"])
        optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.CRITICAL, options={fides.Options.MAXITER: 1000})
        np.random.seed(0)
        values, began = [], time.perf_counter()
        while len(values) < most and time.perf_counter() - began < seconds:
            result = pypesto.optimize.minimize(self._problem, optimizer, n_starts=1, progress_bar=False)
            values.append(result.optimize_result.list[0].fval)
        return Starts(np.array(values, float), time.perf_counter() - began)
