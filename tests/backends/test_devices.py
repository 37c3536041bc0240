import pytest

from tests.helpers import output_of, quick_only, start_python

SCRIPT = """
    import re, sys, jax, jax.numpy as jnp, numpy as np, jaxode
    from jax.sharding import AxisType, NamedSharding

    kind, backend, sensitivity = sys.argv[1:]
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Explicit if kind == "explicit" else AxisType.Auto,))
    rates = jax.device_put(np.linspace(0.1, 3, 24), NamedSharding(mesh, jax.P("x")))

    def member(k, scale):
        f = lambda t, y, scale: -scale * k * jax.nn.relu(y)
        return jaxode.solve(f, (0, 1), jnp.ones(2), scale, saveat=[0.5], backend=backend, sensitivity=sensitivity).y[0]

    run = jax.vmap(member, (0, None))
    if kind == "shard_map":
        run = jax.shard_map(run, mesh=mesh, in_specs=(jax.P("x"), jax.P()), out_specs=jax.P("x"))
    compiled = jax.jit(run).lower(rates, 1.0).compile()
    assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", compiled.as_text())
    for result in (compiled(rates, 1.0), run(rates, 1.0)):
        assert len({str(shard.index) for shard in result.addressable_shards}) == 4
        np.testing.assert_allclose(result, np.exp(-np.asarray(rates)), rtol=1e-5)
    gradient = jax.jit(jax.grad(lambda scale, rates: run(rates, scale).sum()))(1.0, rates)
    np.testing.assert_allclose(gradient, -np.sum(np.asarray(rates) * np.exp(-np.asarray(rates))), rtol=1e-5)
    print("done")
"""


@pytest.mark.parametrize(
    "route", [("kernel", "forward"), pytest.param(("xla", "adjoint"), marks=pytest.mark.slow)], ids="-".join
)
@pytest.mark.parametrize("kind", quick_only(["auto"], ["auto", "explicit", "shard_map"]))
def test_a_sharded_batch_stays_sharded(kind, route):
    assert output_of(start_python(SCRIPT, kind, *route, JAX_NUM_CPU_DEVICES="4")).strip() == "done"
