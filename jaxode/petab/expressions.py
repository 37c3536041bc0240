"""Parse PEtab's formulas into the graph that SBML's are in. The text is never run as code."""

import math
import re
from collections.abc import Callable

from jaxode.petab.tables import shown
from jaxode.sbml.evaluation import UNARY
from jaxode.sbml.formulas import TIME, Formula, Formulas
from jaxode.sbml.mathml import piecewise, relation

LONGEST = 100_000  # Characters in a formula.
DEEPEST = 100  # Brackets, calls, signs and powers within one another. The parser recurses for each.

# A number, an id, an operator of two characters, or any other one character.
_TOKEN = re.compile(
    r"\s*((?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\*\*|&&|\|\||[<>=!]=|\S)",
    re.ASCII,
)
_CONSTANTS = {"true": 1.0, "false": 0.0, "inf": math.inf}
_RELATIONS = {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"}
_OPERATIONS = {"&&": "and", "||": "or", "+": "plus", "-": "minus", "*": "times", "/": "divide"}
# All these associate to the left. In PEtab, && binds no tighter than ||.
_PRECEDENCE = {"&&": 1, "||": 1, **dict.fromkeys(_RELATIONS, 2), "+": 3, "-": 3, "*": 4, "/": 4}
# The functions of one argument and of two, each with its name in the graph.
_OF_ONE = {name: name for name in UNARY if name not in ("floor", "ceiling", "factorial")} | {"log": "ln"}
_OF_ONE |= {
    f"a{name.removeprefix('arc')}": name for name in UNARY if name.startswith("arc")
}  # As version 1 may spell them.
_OF_TWO = {"pow": "power", "min": "min", "max": "max"}


class FormulaError(ValueError):
    """A formula cannot be read."""


def parse(text: str, formulas: Formulas, meaning: Callable[[str], Formula]) -> Formula:
    """Add a formula to a graph. `meaning` gives the formula that an id stands for."""
    if len(text) > LONGEST:
        raise FormulaError(f"the formula is too long: the limit is {LONGEST:,} characters.")
    plain = " ".join(text.replace("\N{MINUS SIGN}", "-").split())
    parser = _Parser(_TOKEN.findall(plain), formulas, meaning)
    formula = parser.expression()
    parser.expect("")
    return formula


class _Parser:
    """Recursive descent over the tokens of one formula. The empty token is the end."""

    def __init__(self, tokens: list[str], formulas: Formulas, meaning: Callable[[str], Formula]) -> None:
        self.pending = ["", *reversed(tokens)]  # A stack, whose last entry is the next token.
        self.formulas = formulas
        self.meaning = meaning
        self.depth = 0

    def _takes(self, *tokens: str) -> bool:
        """Pass over the next token if it is one of `tokens`, and tell whether it was."""
        if is_next := self.pending[-1] in tokens:
            self.pending.pop()
        return is_next

    def _unexpected(self, wanted: str) -> FormulaError:
        found = shown(self.pending[-1]) if self.pending[-1] else "its end"
        advice = " Write a decimal point, not a comma." if self.pending[-1] == "," else ""
        return FormulaError(f"the formula needs {wanted} where it has {found}.{advice}")

    def expect(self, token: str) -> None:
        """Pass over the next token, which must be this one."""
        if not self._takes(token):
            raise self._unexpected(repr(token) if token else "an operator")

    def expression(self, weakest: int = 1) -> Formula:
        """Read operands for as long as the operators between them have a precedence of at least `weakest`."""
        left = self._signed()
        while _PRECEDENCE.get(self.pending[-1], 0) >= weakest:
            operator = self.pending.pop()
            right = self.expression(_PRECEDENCE[operator] + 1)
            if operator in _RELATIONS:
                left = relation(self.formulas, _RELATIONS[operator], left, right)
            else:
                left = self.formulas.apply(_OPERATIONS[operator], left, right)
        return left

    def _signed(self) -> Formula:
        """Read an operand with any signs and powers. A power binds tighter than a sign, and associates to the right."""
        self.depth += 1
        if self.depth > DEEPEST:
            raise FormulaError(f"the formula is nested too deeply: the limit is {DEEPEST} levels.")
        if self._takes("+"):
            formula = self._signed()
        elif self._takes("-"):
            formula = self.formulas.apply("negative", self._signed())
        elif self._takes("!"):
            formula = self.formulas.apply("not", self._signed())
        else:
            formula = self._operand()
            if self._takes("^", "**"):
                formula = self.formulas.apply("power", formula, self._signed())
        self.depth -= 1
        return formula

    def _operand(self) -> Formula:
        """Read a number, an id, a call of a function, or an expression in brackets."""
        if self._takes("("):
            formula = self.expression()
            self.expect(")")
            return formula
        if not re.match(r"\.?\d|\w", self.pending[-1], re.ASCII):
            raise self._unexpected("a number, an id or a bracket")
        token = self.pending.pop()
        if not token.isidentifier():
            return self.formulas.number(float(token))
        if self._takes("("):
            arguments = [self.expression()]
            while self._takes(","):
                arguments.append(self.expression())
            self.expect(")")
            return self._call(token, arguments)
        if token.lower() in _CONSTANTS:
            return self.formulas.number(_CONSTANTS[token.lower()])
        return self.formulas.symbol(TIME) if token == "time" else self.meaning(token)

    def _call(self, name: str, arguments: list[Formula]) -> Formula:
        """Return the formula for one of PEtab's functions, whose name may be in any case."""
        apply = self.formulas.apply
        number = self.formulas.number
        match name.lower(), arguments:
            case function, [x] if function in _OF_ONE:
                return apply(_OF_ONE[function], x)
            case function, [a, b] if function in _OF_TWO:
                return apply(_OF_TWO[function], a, b)
            case "sqrt", [x]:
                return apply("power", x, number(0.5))
            case ("log2" | "log10") as function, [x]:
                return apply("log", number(int(function.removeprefix("log"))), x)
            case "log", [x, base]:
                return apply("log", base, x)
            case "sign", [x]:
                return apply("minus", apply("gt", x, number(0)), apply("gt", number(0), x))
            case "piecewise", [*pieces, otherwise] if len(pieces) % 2 == 0:
                return piecewise(self.formulas, pieces, otherwise)
        plural = "s" if len(arguments) > 1 else ""
        raise FormulaError(f"PEtab has no function {shown(name)} of {len(arguments)} argument{plural}.")
