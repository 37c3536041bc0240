"""Choose between tangents and the adjoint, by what each would cost in solves, as estimated from the trace."""

from dataclasses import dataclass
from functools import cached_property

from jaxode.backends.costs import estimate_costs
from jaxode.sensitivity.groups import count_groups
from jaxode.sensitivity.plan import AdjointPlan
from jaxode.sensitivity.reach import find_reach

# Up to so many tangents and columns may ride along with the solve itself. Their code is written out for each.
_MOST_RIDING = 6
_MOST_RIDING_COLUMNS = 32
_STAGES = 9
_SUMS = 12  # In a typical step: the stages, and the operations of each on every component.
_TANGENT_OF_F = 1.5  # Over f, whose own value the tangents share.
_CONTINUOUS = 2.5  # The cost of that adjoint, over the discrete one's.
_REPORTED = 0.05  # The cost of a column that needs no tangent.


@dataclass(frozen=True, eq=False)
class ModeChoice:
    """That for the solve and the active leaves of an adjoint's plan."""

    plan: AdjointPlan

    @property
    def is_free(self) -> bool:
        """Whether there is anything to choose."""
        return self.plan.forward.sensitivity == "auto" and self.plan.active.problem.has_tangents

    @cached_property
    def _tangent(self) -> float:
        """The cost of one more tangent. It shares the factors of a stiff step, but needs the Jacobian's derivative."""
        problem = self.plan.active.problem
        f = problem.cost.work
        sums = _SUMS * problem.structure.size
        if not self.plan.forward.method.may_be_stiff:
            return (_TANGENT_OF_F * f + sums) / (f + sums)
        costs = estimate_costs(problem)
        plain = costs.jacobian + costs.factor + _STAGES * (f + costs.solve + sums)
        return (2 * costs.jacobian + _STAGES * (_TANGENT_OF_F * f + costs.solve + sums)) / plain

    @property
    def _adjoint(self) -> float:
        """The replay carries a tangent. Each step is then taken again, and to transpose it costs two tangents."""
        return (2 + 3 * self._tangent) * (1 if self.plan.is_discrete else _CONTINUOUS)

    @property
    def _carried(self) -> int:
        return int(find_reach(self.plan.active).dynamics.sum())

    def _tangents(self, directions: int) -> float:
        carried = min(directions, self._carried)
        reported = int(find_reach(self.plan.active).reports.sum())
        return count_groups(carried) + carried * self._tangent + bool(reported) + _REPORTED * min(directions, reported)

    @property
    def may_ride_along(self) -> bool:
        """Whether the solve itself could carry a tangent for each input, which would then serve any derivative."""
        is_allowed = self.plan.forward.sensitivity == "forward" or self.is_free
        return is_allowed and self.plan.active.size <= _MOST_RIDING_COLUMNS and self._carried <= _MOST_RIDING

    @property
    def rides_along(self) -> bool:
        """Whether it does."""
        options = self.plan.forward
        if options.dense or options.sensitivity == "forward" and not self.plan.active.problem.has_tangents:
            return True
        return self.may_ride_along and (not self.is_free or self._carried * self._tangent <= self._adjoint)

    def is_forward(self, directions: int, gradients: int) -> bool:
        """Tell whether to take tangents in so many directions, rather than the adjoint for so many gradients."""
        if not self.is_free:
            return self.plan.forward.sensitivity == "forward"
        return self._tangents(directions) <= gradients * self._adjoint
