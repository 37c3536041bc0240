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
        """Make room for them."""
        row = jax.eval_shape(self.problem.save.reported, opening._replace(which=jnp.int32(0)), self.p)
        return Saves(jnp.int32(0), Buffer.empty(len(present(self.timeline.settings.saveat)), row))

    def fill(
        self, saves: Saves, attempt: Attempt, segment: Segment, project: Callable[[Scalar, Vector], Vector]
    ) -> Saves:
        """Save at each time that a step has reached. Its interpolant is built only if there is one."""
        timeline = self.timeline
        times = present(self.timeline.settings.saveat)

        def due(saves: Saves) -> Array:
            passed = (segment.end - take(times, saves.reached)) * timeline.direction >= 0
            return (saves.reached < len(times)) & passed

        def save_all(saves: Saves) -> Saves:
            curve = segment._replace(coefficients=attempt.interpolant()) if segment.coefficients is None else segment

            def save_one(saves: Saves) -> Saves:
                index = saves.reached
                t = take(times, saves.reached)
                y = project(t, jnp.where(t == attempt.end, attempt.y, curve.state(t)))
                moment = timeline.moment(take(present(timeline.inputs.saveat), index), y, segment.window, index)
                if self.problem.save.is_moved:
                    moment = timeline.moving(moment, curve, t)
                return Saves(index + 1, saves.values.write(index, self.problem.save.reported(moment, self.p)))

            return loop(due, save_one, saves)

        return when(attempt.accepted & due(saves), save_all, saves)
