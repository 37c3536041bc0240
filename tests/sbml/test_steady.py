import jax
import numpy as np
import pytest

from jaxode import sbml
from tests.sbml.writing import text_of

MODEL = text_of(
    sizes={"cell": 2},
    species={"[A]": 3, "[B]": 0},
    parameters={"k1": 0.5, "k2": 0.25, "k_in": 0},
    reactions={"A -> B": "k1 * A * cell", "B -> A": "k2 * B * cell", "-> A": "k_in"},
)


def test_a_steady_state_in_any_unit_of_time_and_none_where_there_is_none():
    model, speeds = sbml.load(MODEL), np.array([1e-9, 1, 1e9, 1])

    def rest(speed, inflow):
        return model.steady_state({"k1": 2 * speed, "k2": speed, "k_in": inflow})

    sol = jax.jit(jax.vmap(rest))(speeds, np.array([0, 0, 0, 1e-4]))
    np.testing.assert_array_equal(sol.ok, [True, True, True, False])
    np.testing.assert_allclose([sol.ys["[A]"], sol.y["B"]], [[1, 1, 1, np.nan], [4, 4, 4, np.nan]], rtol=1e-5)
    with pytest.raises(ValueError, match="never gets there"):
        model.steady_state(method="tsit5")


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["forward", "adjoint"])
def test_its_derivative_keeps_what_is_conserved_even_from_a_start_at_rest(sensitivity):
    model = sbml.load(MODEL)

    def a(k1, b):
        return model.steady_state({"k1": k1, "[B]": b}, sensitivity=sensitivity, method="rodas5p").ys["[A]"]

    starts = np.array([0.0, 6.0])
    by_rate, by_start = jax.jit(jax.vmap(jax.grad(a, (0, 1)), (None, 0)))(0.5, starts)
    np.testing.assert_allclose([by_rate, by_start], [-(3 + starts) * 0.25 / 0.75**2, [1 / 3, 1 / 3]], rtol=1e-5)
