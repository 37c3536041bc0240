"""Test problems with their reference solutions.

`PROBLEMS` holds the ordinary differential equations by name, `DAES` the differential-algebraic ones, and `SWEEPS` the
ensembles on which speed is measured. `models` has the right-hand sides of the larger ones.
"""

from jaxode.problems import models
from jaxode.problems.algebraic import DAES
from jaxode.problems.classical import PROBLEMS, Problem
from jaxode.problems.ensembles import SWEEPS, Sweep

__all__ = ["DAES", "PROBLEMS", "SWEEPS", "Problem", "Sweep", "models"]
