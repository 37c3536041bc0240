"""Choose between tangents and the adjoint, by what each would cost, as estimated from the trace.

Costs are in units of one plain solve. There are two choices:

- Whether a few tangents ride along, in the state of the solve itself. That gives the whole Jacobian, which then serves
  any derivative. It is decided when the solve is differentiated.
- If not, whether to take tangents or the adjoint in further solves. That is decided once the number of directions or of
  gradients is known: see `linear.py`.
"""

from dataclasses import dataclass
from functools import cached_property

from jaxode.backends.costs import estimate_costs
from jaxode.sensitivity.groups import count_groups
from jaxode.sensitivity.plan import AdjointPlan
from jaxode.sensitivity.reach import find_reach

# Up to so many tangents, and columns of the Jacobian, may ride along. The code is unrolled for each.
_MOST_RIDING_TANGENTS = 6
_MOST_RIDING_COLUMNS = 32
_STAGES = 9  # In a typical step.
_OPERATIONS_PER_COMPONENT = 12  # What a typical stage spends on each component, beside f.
_TANGENT_OF_F = 1.5  # The cost of a tangent of f, over that of f, whose own value the tangents share.
_CONTINUOUS_OVER_DISCRETE = 2.5  # The ratio of the costs of the two adjoints.
_REPORTED_COLUMN = 0.05  # The cost of a column that needs no tangent.


@dataclass(frozen=True, eq=False)
class ModeChoice:
    """The choice of mode for one solve and its active inputs.

    Attributes:
        plan: The adjoint that would be used. It also holds the solve's options and the active inputs.
    """

    plan: AdjointPlan

    @property
    def is_free(self) -> bool:
        """Whether there is anything to choose: the user has left it open, and the problem allows both modes."""
        return self.plan.forward.sensitivity == "auto" and self.plan.active.problem.has_tangents

    @cached_property
    def _cost_of_a_tangent(self) -> float:
        """The cost of one more tangent. It shares the factors of a stiff step, but needs the Jacobian's derivative."""
        problem = self.plan.active.problem
        f = problem.cost.work
        sums = _OPERATIONS_PER_COMPONENT * problem.structure.size
        if not self.plan.forward.method.may_be_stiff:
            return (_TANGENT_OF_F * f + sums) / (f + sums)
        costs = estimate_costs(problem)
        plain_step = costs.jacobian + costs.factor + _STAGES * (f + costs.solve + sums)
        tangent_step = 2 * costs.jacobian + _STAGES * (_TANGENT_OF_F * f + costs.solve + sums)
        return tangent_step / plain_step

    @property
    def _cost_of_the_adjoint(self) -> float:
        """The cost of one gradient by the adjoint.

        The replay costs a solve and a tangent, its probe. Each step is then taken again, which costs another solve, and
        to transpose it costs two tangents.
        """
        discrete = 2 + 3 * self._cost_of_a_tangent
        return discrete if self.plan.is_discrete else discrete * _CONTINUOUS_OVER_DISCRETE

    @property
    def _tangents_needed(self) -> int:
        """How many active numbers can change the state, and so need a tangent."""
        return int(find_reach(self.plan.active).dynamics.sum())

    def _cost_of_tangents(self, directions: int) -> float:
        """Return the cost of forward derivatives in so many directions.

        Each group of tangents takes a solve. The inputs that change only what is reported take one more between them.
        """
        tangents = min(directions, self._tangents_needed)
        reported = int(find_reach(self.plan.active).reports.sum())
        of_dynamics = count_groups(tangents) + tangents * self._cost_of_a_tangent
        solves_for_reports = 1 if reported else 0
        return of_dynamics + solves_for_reports + _REPORTED_COLUMN * min(directions, reported)

    @property
    def may_ride_along(self) -> bool:
        """Whether the solve itself could carry a tangent for each input, which would then serve any derivative."""
        is_allowed = self.plan.forward.sensitivity == "forward" or self.is_free
        has_few_columns = self.plan.active.size <= _MOST_RIDING_COLUMNS
        return is_allowed and has_few_columns and self._tangents_needed <= _MOST_RIDING_TANGENTS

    @property
    def rides_along(self) -> bool:
        """Whether the solve itself does carry a tangent for each input."""
        options = self.plan.forward
        if options.dense:  # Dense output is differentiated forwards only.
            return True
        if options.sensitivity == "forward" and not self.plan.active.problem.has_tangents:
            return True  # The attempt then raises the error that says why it cannot be done.
        if not self.may_ride_along:
            return False
        return not self.is_free or self._tangents_needed * self._cost_of_a_tangent <= self._cost_of_the_adjoint

    def is_forward(self, directions: int, gradients: int) -> bool:
        """Tell whether to take tangents in so many directions, rather than the adjoint for so many gradients."""
        if not self.is_free:
            return self.plan.forward.sensitivity == "forward"
        return self._cost_of_tangents(directions) <= gradients * self._cost_of_the_adjoint
