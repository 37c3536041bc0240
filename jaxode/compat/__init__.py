"""Drop-in replacements for `jax.experimental.ode.odeint` and `scipy.integrate.solve_ivp`."""

from jaxode.compat.ivp import solve_ivp
from jaxode.compat.jax_odeint import odeint

__all__ = ["odeint", "solve_ivp"]
