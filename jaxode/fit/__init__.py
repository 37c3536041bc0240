"""Fit any JAX function to data by maximum likelihood, from many starts at once.

Build a `Problem` from a function, the data and a `Free` for each parameter. Its `fit` returns a `Result`, which gives
the estimate, its standard errors, and a `Profile` of the likelihood for each parameter.
"""

from jaxode.fit.outcomes import Outcome
from jaxode.fit.parameters import Free
from jaxode.fit.priors import Prior
from jaxode.fit.problem import Problem
from jaxode.fit.profiles import Profile
from jaxode.fit.result import Result
from jaxode.fit.uncertainty import IdentifiabilityWarning

__all__ = ["Free", "IdentifiabilityWarning", "Outcome", "Prior", "Problem", "Profile", "Result"]
