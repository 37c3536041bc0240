"""What the steps of the default method cost, and so which stiff method it pairs with the explicit one.

The costs are rough counts of operations, taken from the trace of f before the solve. They choose between Rodas, which
forms and factors a Jacobian at every step, and BDF, which takes more steps but keeps both for many of them.
"""

from typing import NamedTuple

from jaxode.methods.base import Costs

# A stage of a stiff method is f, a linear solve, and sums of vectors. This is the allowance for the sums.
_SUMS_PER_COMPONENT = 12
_RODAS_STAGES = 9  # The eight of Rodas5P, and one more that tests its interpolant.
# A typical BDF step, in round figures. Larger ones would make `auto` slower to try BDF, and quicker to leave it.
_BDF_STAGES = 3  # Passes of Newton's method.
_BDF_MATRICES = 0.2  # The share of steps that pay for a new Jacobian and factors.
# If the Jacobian and factors cost so many times all of Rodas's stages, keeping them outweighs BDF's extra steps.
_MATRIX_DOMINATES = 10


class StiffCost(NamedTuple):
    """The stiff method that suits a system, and what its steps cost.

    Attributes:
        uses_bdf: Whether BDF suits it better than Rodas.
        ratio: The cost of a stiff step, in explicit steps; at least 1.
        matrix_in_stages: The cost of the Jacobian and its factors, in stages of the stiff method.
    """

    uses_bdf: bool
    ratio: int
    matrix_in_stages: float


def stiff_cost(costs: Costs, explicit_stages: int, is_fixed: bool) -> StiffCost:
    """Choose the stiff method, and compare its step with an explicit one. With a fixed step, Rodas is always chosen."""
    explicit_stage = costs.f + explicit_stages * costs.size
    explicit_step = explicit_stages * explicit_stage

    matrix = costs.jacobian + costs.factor
    stiff_stage = costs.f + costs.solve + _SUMS_PER_COMPONENT * costs.size
    bdf_step = _BDF_MATRICES * matrix + _BDF_STAGES * stiff_stage
    rodas_step = matrix + _RODAS_STAGES * stiff_stage

    uses_bdf = matrix > _MATRIX_DOMINATES * _RODAS_STAGES * stiff_stage and not is_fixed
    stiff_step = bdf_step if uses_bdf else rodas_step
    return StiffCost(
        uses_bdf=uses_bdf, ratio=max(round(stiff_step / explicit_step), 1), matrix_in_stages=matrix / stiff_stage
    )
