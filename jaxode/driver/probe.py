"""What the driver does for the adjoint's probe, the tangent that serves only to choose the steps.

The state of such a solve is the user's own state, followed by the probe.
"""

import jax.numpy as jnp

from jaxode.algebra.field import Field, irregular, larger
from jaxode.core.types import present
from jaxode.driver.state import State
from jaxode.status import RUNNING

_PERTURBATION = 1e-3  # Of the tolerance. It costs no steps, but no mode can grow by much over its reciprocal unseen.


def perturbed(f: Field, state: State) -> State:
    """After an explicit step, disturb the probe a little, so that the next steps must be stable for every mode.

    Some may never be excited otherwise: that of a species which is absent, or the difference of two equal cells. The
    costate does hold them, and would blow up. A component that is tiny but not zero is spared, as its roots are steep.
    """
    own, probe = jnp.split(state.y, 2)
    own_atol, _ = jnp.split(present(state.atol), 2)
    _, tolerance = jnp.split(f.scale(state.y, state.y), 2)
    size = larger(_PERTURBATION * tolerance, 2 * jnp.finfo(probe.dtype).eps * jnp.abs(probe))
    change = jnp.where((own == 0) | (jnp.abs(own) > own_atol), size * irregular(len(own), own.dtype), 0)
    return state._replace(y=jnp.concatenate([own, probe + change]))


def cleared_at_zeros(state: State) -> State:
    """After a step has failed for good, take the probe out of the components that are at zero, and go on.

    The probe moves every component, and so also those whose roots have no finite slope, though nobody asked for them.
    """
    own, probe = jnp.split(state.y, 2)
    own_atol, _ = jnp.split(present(state.atol), 2)
    is_dropped = (jnp.abs(own) <= own_atol) & (probe != 0)
    return state._replace(
        y=jnp.concatenate([own, jnp.where(is_dropped, 0, probe)]),
        status=jnp.where(jnp.any(is_dropped), RUNNING, state.status).astype(jnp.int32),
    )
