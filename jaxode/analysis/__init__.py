"""Order and stability of any method, computed from the coefficients that the solver runs; and checks on a solution.

A `method` here is a name, a method object or a `Formula`. One of variable order needs its order given, as
in `BDF(order=3)`.
"""

from jaxode.algebra.trees import rooted_trees
from jaxode.analysis.characteristic import characteristic_polynomial, stability_function
from jaxode.analysis.order import error_constant, has_inherent_rk_stability, order, order_conditions
from jaxode.analysis.solutions import global_error, stiffness
from jaxode.analysis.stability import (
    amplification,
    boundary_locus,
    is_a_stable,
    is_l_stable,
    is_zero_stable,
    real_interval,
    stability_angle,
)

__all__ = [
    "amplification",
    "boundary_locus",
    "characteristic_polynomial",
    "error_constant",
    "global_error",
    "has_inherent_rk_stability",
    "is_a_stable",
    "is_l_stable",
    "is_zero_stable",
    "order",
    "order_conditions",
    "real_interval",
    "rooted_trees",
    "stability_angle",
    "stability_function",
    "stiffness",
]
