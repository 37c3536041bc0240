"""What the tables mean, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxode import petab
from tests.petab.writing import EXCHANGE, write
from tests.sbml.writing import text_of


def relaxed(a, b, k1, k2, t):
    """Return the concentration of A."""
    rest = (a + b) * k2 / (k1 + k2)
    return rest + (a - rest) * jnp.exp(-(k1 + k2) * t)


def check(problem, exact, derivatives=(jax.jacfwd,)):
    np.testing.assert_allclose(problem.simulate(problem.nominal), exact(problem.nominal), rtol=1e-7, atol=1e-9)
    for derivative in derivatives:
        found, wanted = (jax.jit(derivative(function))(problem.nominal) for function in (problem.simulate, exact))
        for name in found:
            np.testing.assert_allclose(found[name], wanted[name], rtol=1e-6, atol=1e-8, err_msg=name)


def test_conditions_placeholders_noise_and_priors_of_version_1(tmp_path):
    path = write(
        tmp_path,
        1,
        condition="""
            conditionId | A     | k1   | cell | k_start
            plain       |       |      |      |
            set         | first | fast | 5    | 9
            assigned    | NaN   | k2   |      | first""",
        observable="""
            observableId | observableFormula                  | noiseFormula              | observableTransformation
            a            | observableParameter1_a * A + shift | noiseParameter1_a * a + 1 |
            b            | B * cell + k_twice + time          | 0.2                       | log10""",
        measurement="""
            observableId | simulationConditionId | time | measurement | observableParameters | noiseParameters
            a            | plain                 | 2    | 1           | 1                    | 0.1
            b            | set                   | 1    | 8           |                      |
            a            | set                   | 0    | 3           | fast                 | k2
            a            | assigned              | 3    | NaN         | 2                    | 0
            a            | plain                 | 2    | 2           | 1                    | 0.3""",
        parameter="""
            parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate | objectivePriorType   | objectivePriorParameters
            k2          | log10          | 0.1        | 10         | 0.3          | 1        | parameterScaleNormal | 0;2
            first       | lin            | 0          | 10         | 4            | 1        | laplace              | 1;3
            fast        | log            | 0.1        | 10         | 1.5          | 1        |                      |
            shift       | lin            |            |            | 0.125        | 0        |                      |""",  # noqa: E501
    )

    def exact(p):
        k2, first, fast = p["k2"], p["first"], p["fast"]
        plain = relaxed(3, 0, 0.5, k2, 2) + 0.125
        b = 5 * (first - relaxed(first, 0, fast, k2, 1)) + 2 * fast + 1
        return jnp.array([plain, b, fast * first + 0.125, 2 * relaxed(first, 0, k2, k2, 3) + 0.125, plain])

    problem = petab.load(path)
    check(problem, exact)
    y = np.array(exact(p := problem.nominal))
    of_a = stats.norm(y[[0, 2, 4]], 1 + y[[0, 2, 4]] * [0.1, 0.3, 0.3]).logpdf([1, 3, 2]).sum()
    assert problem.log_likelihood(p) == pytest.approx(of_a + stats.lognorm(0.2 * np.log(10), scale=y[1]).logpdf(8))
    assert problem.log_prior(p) == pytest.approx(stats.norm(0, 2).logpdf(np.log10(0.3)) + stats.laplace(1, 3).logpdf(4))


@pytest.mark.slow
def test_pre_equilibration_and_steady_state_data_of_version_1(tmp_path):
    path = write(
        tmp_path,
        1,
        condition="""
            conditionId | B     | k1   | cell
            before      | first | 1e-3 | 3
            kept        |       |      |
            reset       | 1     | 2    | 7""",
        observable="observableId | observableFormula | noiseFormula\n a | A | 1\n twice | k_twice | 1",
        measurement="""
            observableId | preequilibrationConditionId | simulationConditionId | time | measurement
            a            | before                      | kept                  | 0    | 1
            a            | before                      | kept                  | 1    | 1
            a            | before                      | reset                 | 1    | 1
            a            | before                      | reset                 | INF  | 1
            a            |                             | reset                 | inf  | 1
            twice        | before                      | reset                 | 1    | 1""",
        parameter="""
            parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate
            k2          | log10          | 1e-5       | 10         | 2e-3         | 1
            first       | lin            | 0          | 10         | 4            | 1""",
    )

    def exact(p):
        k2, total = p["k2"], 3 + p["first"]
        a = total * k2 / (k2 + 1e-3)
        timed = [a, relaxed(a, total - a, 0.5, k2, 1), relaxed(a, 1, 2, k2, 1)]
        return jnp.array([*timed, (a + 1) * k2 / (k2 + 2), 4 * k2 / (k2 + 2), 4])

    check(petab.load(path), exact, (jax.jacfwd, jax.jacrev))


@pytest.mark.slow
def test_conditions_that_differ_in_name_alone_share_a_solve(tmp_path):
    path = write(
        tmp_path,
        1,
        condition="conditionId | k1 \n first | 2 \n other | 3 \n again | 2.0",
        observable="observableId | observableFormula | noiseFormula \n a | A | 1",
        measurement="""
            observableId | simulationConditionId | time | measurement
            a            | first                 | 1    | 1
            a            | other                 | 1    | 1
            a            | again                 | 0.5  | 1
            a            | first                 | inf  | 1
            a            | again                 | 2    | 1""",
        parameter="""
            parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate
            k2          | lin            | 0.1        | 10         | 0.3          | 1""",
    )
    problem, rates, times = petab.load(path), np.array([2, 3, 2, 2, 2]), np.array([1, 1, 0.5, 100, 2])
    np.testing.assert_allclose(problem.simulate(problem.nominal), relaxed(3, 0, rates, 0.3, times), rtol=1e-6)
    assert len(problem._simulators[0]._timetable.starts) == 2 and len(problem._series()) == 3


def test_an_estimated_parameter_that_nothing_uses_gets_a_warning(tmp_path):
    path = write(
        tmp_path,
        1,
        condition="conditionId | k1 \n only | rate",
        observable="observableId | observableFormula | noiseFormula \n a | gain * A | noiseParameter1_a",
        measurement="""
            observableId | simulationConditionId | time | measurement | noiseParameters
            a            | only                  | 1    | 1           | spread""",
        parameter="parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate\n"
        + "\n".join(f"{name} | lin | 0.1 | 10 | 1 | 1" for name in ("rate", "gain", "spread", "k2", "k_strat")),
    )
    with pytest.warns(UserWarning, match="row 6, column .parameterId.: .k_strat. is not in the model.*k_start") as seen:
        petab.load(path)
    assert len(seen) == 1


@pytest.mark.slow
def test_periods_of_version_2(tmp_path):
    path = write(
        tmp_path,
        2,
        condition="""
            conditionId | targetId | targetValue
            start       | A        | 2 * dose
            add         | A        | A + dose * time
            faster      | k1       | 2 * k1
            grow        | cell     | cell + 1""",
        experiment="""
            experimentId | time | conditionId
            long         | 3    | faster
            long         | -1   | start
            long         | 2    | add
            long         | 2    | grow
            long         | 99   | add
            short        | 1    |""",
        observable="""
            observableId | observableFormula | noiseFormula | observablePlaceholders
            a            | gain * A          | 1            | gain
            amount       | cell * (A + B)    | 1            |
            twice        | k_twice + k1      | 1            |""",
        measurement="""
            observableId | experimentId | time | measurement | observableParameters
            a            | long         | 2    | 1           | 1
            a            | long         | 4    | 1           | dose
            amount       | long         | 3    | 1           |
            twice        | long         | 3    | 1           |
            a            | short        | 2    | 1           | 1
            a            |              | 2    | 1           | 1""",
        parameter="""
            parameterId | lowerBound | upperBound | nominalValue | estimate
            k2          | 1e-3       | 10         | 0.3          | true
            dose        | 0          | 10         | 1.5          | true""",
    )

    def exact(p):
        k2, dose = p["k2"], p["dose"]
        at_2 = relaxed(2 * dose, 0, 0.5, k2, 3) + 2 * dose
        at_3 = relaxed(at_2, 4 * dose - at_2, 0.5, k2, 1)
        at_4 = relaxed(at_3, 4 * dose - at_3, 1, k2, 1)
        return jnp.array([at_2, dose * at_4, 12 * dose, 2, relaxed(3, 0, 0.5, k2, 1), relaxed(3, 0, 0.5, k2, 2)])

    problem = petab.load(path, method="tsit5")
    check(problem, exact, (jax.jacfwd, jax.jacrev))
    assert [free.log for free in problem.parameters.values()] == [True, False]


@pytest.mark.slow
def test_a_species_that_nothing_changes_keeps_its_concentration_in_a_resized_compartment(tmp_path):
    model = text_of(sizes={"cell": 2}, species={"[S]": 6}, parameters={"x": 0, "k": 1}, rules=["x' = k * S"])
    path = write(
        tmp_path,
        2,
        model.replace("initialConcentration", "initialAmount"),
        condition="conditionId | targetId | targetValue\n grow | cell | 4 * k",
        experiment="experimentId | time | conditionId\n e | 0 |\n e | 1 | grow",
        observable="observableId | observableFormula | noiseFormula\n s | S | 1\n y | x | 1",
        measurement="observableId | experimentId | time | measurement\n s | e | 2 | 1\n y | e | 2 | 1",
        parameter="parameterId | lowerBound | upperBound | nominalValue | estimate\n k | 0 | 9 | 2 | true",
    )
    check(petab.load(path, method="tsit5"), lambda p: jnp.array([3, 6 * p["k"]]))


@pytest.mark.slow
def test_a_species_that_nothing_changes_keeps_its_pre_equilibrated_value_in_version_1(tmp_path):
    path = write(
        tmp_path,
        1,
        text_of(species={"[S]": 6}, parameters={"x": 0, "k": 1}, rules=["x' = k * S - x"]),
        condition="conditionId | S | k\n before | level | 3\n after | |",
        observable="observableId | observableFormula | noiseFormula\n s | S | 1\n y | x | 1",
        measurement="""
            observableId | preequilibrationConditionId | simulationConditionId | time | measurement
            s            | before                      | after                 | 1    | 1
            y            | before                      | after                 | 1    | 1""",
        parameter="parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate\nlevel|lin|0|9|2|1",
    )
    check(petab.load(path, method="rodas5p"), lambda p: p["level"] * jnp.array([1, 1 + 2 / np.e]), ())


@pytest.mark.slow
def test_an_event_at_the_time_of_a_condition_comes_after_it(tmp_path):
    path = write(
        tmp_path,
        2,
        text_of(parameters={"x": 0, "k": 1}, rules=["x' = k"], events=[{"when": "time >= 10", "then": {"x": "3 * x"}}]),
        condition="conditionId | targetId | targetValue\n add | x | x + 1",
        experiment="experimentId | time | conditionId\n e | 0 |\n e | 10 | add",
        observable="observableId | observableFormula | noiseFormula\n y | x | 1",
        measurement="observableId | experimentId | time | measurement\n y | e | 10 | 1\n y | e | 11 | 1",
        parameter="parameterId | lowerBound | upperBound | nominalValue | estimate\n k | 0 | 9 | 2 | true",
    )
    check(petab.load(path, method="tsit5"), lambda p: 3 * (10 * p["k"] + 1) + jnp.array([0, p["k"]]))


@pytest.mark.slow
def test_several_models_a_mapping_and_priors_of_version_2(tmp_path):
    path = write(
        tmp_path,
        2,
        {"one": EXCHANGE, "other": text_of(parameters={"A": 1, "k2": 9}, rules=["A' = k2 * A"])},
        mapping="petabEntityId | modelEntityId\n level | A",
        observable="observableId | observableFormula | noiseFormula\n y | level | 1",
        measurement="""
            modelId | observableId | experimentId | time | measurement
            other   | y            |              | 1    | 1
            one     | y            |              | 2    | 1
            other   | y            |              | 3    | 1""",
        parameter="""
            parameterId | lowerBound | upperBound | nominalValue | estimate | priorDistribution | priorParameters
            k2          | 0          | inf        | 0.3          | true     | log-normal        | 1;2
            spare       | 1          | 5          | 2            | true     |                   |""",
    )
    problem = petab.load(path, method="tsit5")
    check(problem, lambda p: jnp.array([jnp.exp(p["k2"]), relaxed(3, 0, 0.5, p["k2"], 2), jnp.exp(3 * p["k2"])]), ())
    assert problem.log_prior(problem.nominal) == pytest.approx(stats.lognorm(2, scale=np.e).logpdf(0.3) - np.log(4))
