import numpy as np
import pytest

from jaxode.petab.expressions import DEEPEST, LONGEST, FormulaError, parse
from jaxode.sbml.evaluation import Evaluator
from jaxode.sbml.formulas import TIME, Formulas


def value(text):
    formulas, symbols = Formulas(), {"x": np.float64(3), "lambda": np.float64(5), TIME: np.float64(7)}
    return Evaluator(formulas, symbols, np.dtype(float)).number(parse(text, formulas, formulas.symbol))


VALUES = {
    "12 / x / 2 - 1 - 1": 0,
    "2 ^ x ^ 2": 512,
    "-x**2 + 2 ^ -1": -8.5,
    "lambda*time+.5e1": 40,
    "log(x) - ln(x) + log(81, x) + log10(1e3) + log2(8)": 10,
    "sign(-x) + sign(0) + abs(-x) + sqrt(4) + pow(x, 2) + max(x, 1) - min(x, 1)": 15,
    "piecewise(1, x < 3, 2, x <= 3, 4, true, 8)": 2,
    "(x == 3) + 2 * (x != 3) + 4 * !x + 8 * (1 < 2 + 1)": 9,
    "true || false && false": 0,
    "arctan(inf) * 2 - acos(-1)": 0,
    "(" * (DEEPEST - 1) + "x" + ")" * (DEEPEST - 1): 3,
    "+".join("x" * 20_000): 60_000,
}


@pytest.mark.parametrize("text", VALUES, ids=lambda text: text[:30])
def test_formulas_give_their_values(text):
    assert value(text) == pytest.approx(VALUES[text], abs=1e-14)


MISTAKES = {
    "": "needs a number, an id or a bracket where it has its end",
    "x x": "needs an operator where it has 'x'",
    "2 * 1,5": "decimal point",
    "(x": r"needs '\)'",
    "x = 3": "where it has '='",
    "exp(1, 2)": "no function 'exp' of 2 arguments",
    "piecewise(1, true)": "no function 'piecewise' of 2",
    "__import__('os')": "needs a number",
    "x.real": "where it has '.'",
    "é": "where it has 'é'",
    "-" * DEEPEST + "x": "nested too deeply",
    "exp(" * 9000: "nested too deeply",
    "1" * (LONGEST + 1): "too long",
}


@pytest.mark.parametrize("text", MISTAKES, ids=lambda text: text[:30])
def test_a_mistake_in_a_formula_is_named(text):
    with pytest.raises(FormulaError, match=MISTAKES[text]):
        value(text)
