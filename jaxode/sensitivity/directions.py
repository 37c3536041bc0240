"""The directions of a forward derivative, and where their tangents lie in the state of a tangent problem.

For a base problem of size n with k carried directions, the state is one vector of k + 1 blocks of length n:

    [y, s_1, ..., s_k],    s_i = (dy/dp) dp_i
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Vector
from jaxode.core.flow import map_rows
from jaxode.core.types import Parameters
from jaxode.driver.problem import FlatProblem, Point, Which
from jaxode.sensitivity.active import ActiveInputs, unflat

Mapped = TypeVar("Mapped", Vector, tuple[Vector, Vector])


@dataclass(frozen=True)
class Directions:
    """The directions in which a problem is differentiated.

    Attributes:
        count: How many directions there are. Each has a column in every reported result.
        carried: The indices of the directions that have a tangent in the state. The others must not change the state.
        are_given: Whether the directions are inputs. Then p is (parameters, directions), in which the leaves of several
            directions are stacked. If not, there is a unit direction for each active number.
    """

    count: int
    carried: tuple[int, ...]
    are_given: bool

    @staticmethod
    def given(count: int, are_carried: bool = True) -> "Directions":
        """Return `count` directions that are inputs. The first is always carried, as a derivative needs a tangent."""
        return Directions(count=count, carried=tuple(range(count if are_carried else 1)), are_given=True)

    @staticmethod
    def of_inputs(are_carried: np.ndarray) -> "Directions":
        """Return a unit direction for each active number, given a flag for each. If none is set, carry the first."""
        carried = tuple(np.flatnonzero(are_carried).tolist()) or (0,)
        return Directions(count=len(are_carried), carried=carried, are_given=False)


@dataclass(frozen=True)
class TangentLayout:
    """Takes the state and the parameters of a tangent problem apart.

    Attributes:
        active: The inputs of the base problem that are differentiated.
        directions: The directions in those inputs.
    """

    active: ActiveInputs
    directions: Directions

    @property
    def base(self) -> FlatProblem:
        """The problem that is differentiated. For a second derivative it is itself a tangent problem."""
        return self.active.problem

    def base_parameters(self, p: Parameters) -> Parameters:
        """Return the base problem's p, without any directions."""
        return p[0] if self.directions.are_given else p

    def base_state(self, y: Vector) -> Vector:
        """Return a state without its tangents."""
        return y[: self.base.size]

    def base_point(self, point: Point) -> Point:
        """Return a point without the tangents in its state."""
        return point._replace(y=self.base_state(point.y))

    def base_which(self, which: Which) -> Which:
        """Return the `which` of a moment without tangents. It has them only if it is the point beyond a crossing."""
        return self.base_point(which) if isinstance(which, Point) else which

    def map_tangents(
        self,
        function: Callable[[Vector, list[Array]], Mapped],
        y: Vector,
        p: Parameters,
        is_large: bool = False,
        is_report: bool = False,
    ) -> Mapped:
        """Call `function(s, dp)` for each tangent s and its direction dp, and stack the results along a first axis.

        Args:
            function: Takes s, of shape (..., n), and dp, which is shaped like the active leaves.
            y: A state of the tangent problem, or a stack of them: shape (..., (k + 1) n).
            p: The parameters of the tangent problem.
            is_large: Whether to loop over the tangents, so that the function's code is emitted only once.
            is_report: Whether to include the directions that are not carried, each with s = 0.
        """
        size = self.base.size
        count = self.directions.count
        carried = np.array(self.directions.carried)
        are_given = self.directions.are_given
        blocks = y[..., size:].reshape(*y.shape[:-1], -1, size)
        tangents: Array = jnp.moveaxis(blocks, -2, 0)
        if count == 1:
            direction = p[1] if are_given else list(map(jnp.ones_like, self.active.pick(p)))
            return jax.tree.map(lambda x: x[None], function(tangents[0], direction))
        directions = p[1] if are_given else unflat(jnp.eye(count, dtype=y.dtype), self.active.pick(p))
        if len(carried) < count and is_report:
            tangents = jnp.zeros((count, *tangents.shape[1:]), y.dtype).at[carried].set(tangents)
        elif len(carried) < count:
            directions = [leaf[carried] for leaf in directions]
        return map_rows(function, tangents, directions, is_large=is_large)
