"""XLA with its optimiser on, as users have it. The other tests turn it off."""

import pytest

from tests.helpers import output_of, start_python

SCRIPT = """
    import jax, jax.numpy as jnp, numpy as np, jaxode

    def outputs(k):
        def f(t, y, k):
            pulse = jnp.where((t > 1) & (t < 1.01), 100, 0)
            return jnp.array([pulse - k * y[0], -1e5 * (y[1] - y[0]), jnp.where(y[2] < 1, k, 0.5)])

        half = jaxode.Event(lambda t, y, k: y[2] - 0.5, terminal=False, keep=1)
        options = {"saveat": [0.5], "doses": jaxode.Doses([1.5], [[1.0, 1, 0]]), "events": half, "backend": "xla"}
        sol = jaxode.solve(f, (0, 2), [1, 1, 0], k, rtol=1e-8, **options)
        return jnp.array([sol.ys[0, 0], sol.y[0], sol.y[2], sol.events[0].t[0]])

    def exact(k):
        pulse = 100 / k * (jnp.exp(-0.99 * k) - jnp.exp(-k))
        return jnp.array([jnp.exp(-k / 2), jnp.exp(-2 * k) + pulse + jnp.exp(-k / 2), 2 - 0.5 / k, 0.5 / k])

    rates = jnp.linspace(0.6, 3, 70)
    got, wanted = (jax.jit(jax.vmap(lambda k: jax.jvp(g, (k,), (1.0,))))(rates) for g in (outputs, exact))
    print(np.max(np.abs(np.array(got) - np.array(wanted))))
"""


@pytest.mark.slow
def test_a_stiff_batch_with_switches_a_dose_an_event_and_a_derivative():
    assert float(output_of(start_python(SCRIPT, XLA_FLAGS=""))) < 1e-5
