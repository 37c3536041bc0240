"""Fill the save times from the steps' interpolants."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.core.flow import Buffer, loop, take, when
from jaxode.core.types import Parameters, present
from jaxode.driver.problem import FlatProblem, Moment
from jaxode.driver.stepping import Attempt
from jaxode.driver.timeline import Segment, Timeline


class Saves(NamedTuple):
    """How many save times have been reached, and what was saved at each."""

    reached: Array
    values: Buffer


class Saver(NamedTuple):
    """Saves one member's values."""

    problem: FlatProblem
    p: Parameters
    timeline: Timeline

    def begin(self, opening: Moment) -> Saves:
        """Allocate a row for each save time. The `opening` moment of the solve gives the shape of a row."""
        row = jax.eval_shape(self.problem.save.reported, opening._replace(which=jnp.int32(0)), self.p)
        count = len(present(self.timeline.settings.saveat))
        return Saves(reached=jnp.int32(0), values=Buffer.empty(count, row))

    def fill(
        self, saves: Saves, attempt: Attempt, segment: Segment, project: Callable[[Scalar, Vector], Vector]
    ) -> Saves:
        """Save at each save time that a step has reached. The interpolant is built only if there is such a time.

        `project` moves an interpolated (t, y) back on to its constraints or into its bounds.
        """
        timeline = self.timeline
        times = present(self.timeline.settings.saveat)

        def due(saves: Saves) -> Array:
            passed = (segment.end - take(times, saves.reached)) * timeline.direction >= 0
            return (saves.reached < len(times)) & passed

        def save_all(saves: Saves) -> Saves:
            curve = segment
            if segment.coefficients is None:
                curve = segment._replace(coefficients=attempt.interpolant())

            def save_one(saves: Saves) -> Saves:
                index = saves.reached
                t = take(times, index)
                y = project(t, jnp.where(t == attempt.end, attempt.y, curve.state(t)))
                true_time = take(present(timeline.inputs.saveat), index)
                moment = timeline.moment(true_time, y, segment.window, index)
                if self.problem.save.is_moved:
                    moment = timeline.moving(moment, curve, t)
                reached = index + 1
                row = self.problem.save.reported(moment, self.p)
                return Saves(reached=reached, values=saves.values.write(index, row))

            return loop(due, save_one, saves)

        return when(attempt.accepted & due(saves), save_all, saves)
