"""Turn libSBML's trees into formulas, with each call of a function replaced by its body."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise

from jaxode.sbml.errors import NotSupported, SBMLError
from jaxode.sbml.evaluation import UNARY
from jaxode.sbml.formulas import TIME, Formula, Formulas
from jaxode.sbml.reading import libsbml
from jaxode.sbml.screening import DEEPEST

_NUMBERS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # SBML fixes the value of 2006.
}
_RELATIONS = {
    getattr(libsbml, f"AST_RELATIONAL_{name.upper()}"): name for name in ("eq", "neq", "lt", "leq", "gt", "geq")
}
# For each operator of any number of operands, its value for none.
_ASSOCIATIVE = {
    libsbml.AST_PLUS: ("plus", 0.0),
    libsbml.AST_TIMES: ("times", 1.0),
    libsbml.AST_LOGICAL_AND: ("and", 1.0),
    libsbml.AST_LOGICAL_OR: ("or", 0.0),
    libsbml.AST_LOGICAL_XOR: ("xor", 0.0),
    libsbml.AST_FUNCTION_MAX: ("max", -math.inf),
    libsbml.AST_FUNCTION_MIN: ("min", math.inf),
}
# For each of the others, how many operands it takes.
_FIXED = {
    **{getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): (name, 1) for name in UNARY},
    libsbml.AST_LOGICAL_NOT: ("not", 1),
    libsbml.AST_LOGICAL_IMPLIES: ("implies", 2),
    libsbml.AST_DIVIDE: ("divide", 2),
    libsbml.AST_POWER: ("power", 2),
    libsbml.AST_FUNCTION_POWER: ("power", 2),
    libsbml.AST_FUNCTION_ROOT: ("root", 2),
    libsbml.AST_FUNCTION_LOG: ("log", 2),
    libsbml.AST_FUNCTION_QUOTIENT: ("quotient", 2),
    libsbml.AST_FUNCTION_REM: ("rem", 2),
}


def rate_of(name: str) -> str:
    """Name the symbol that stands for another's rate of change."""
    return f"(rate of {name})"


def relation(formulas: Formulas, name: str, a: Formula, b: Formula) -> Formula:
    """Compare two formulas. Only "geq" and "gt" are kept, so that each comparison has one boundary to cross."""
    if name in ("eq", "neq"):
        equal = formulas.apply("and", relation(formulas, "geq", a, b), relation(formulas, "geq", b, a))
        return equal if name == "eq" else formulas.apply("not", equal)
    return formulas.apply({"leq": "geq", "lt": "gt"}.get(name, name), *((b, a) if name[0] == "l" else (a, b)))


class Translator:
    """Translates the mathematics of one model.

    Args:
        formulas: Where the results go.
        functions: The model's function definitions, by id.
        meanings: For each id that a formula may use, the symbol that it stands for.
    """

    def __init__(
        self, formulas: Formulas, functions: Mapping[str, "libsbml.FunctionDefinition"], meanings: Mapping[str, str]
    ) -> None:
        self.formulas = formulas
        self.functions = functions
        self.meanings = meanings
        self._calls: dict[tuple[str, tuple[Formula, ...]], Formula] = {}
        self._calling: list[str] = []

    def translate(self, element: "libsbml.SBase", local: Mapping[str, Formula] | None = None) -> Formula | None:
        """Return the formula in an element, or None if there is none. `local` ids hide the model's."""
        if element is None or element.getMath() is None:
            return None

        def refuse(reason: str) -> SBMLError:
            return SBMLError(f"Line {element.getLine()}: the <{element.getElementName()}> {reason}.")

        try:
            return self._tree(element.getMath(), local or {}, refuse)
        except RecursionError:
            raise refuse("is nested too deeply") from None

    def _tree(
        self, node: "libsbml.ASTNode", local: Mapping[str, Formula], refuse: Callable[[str], SBMLError]
    ) -> Formula:
        kind = node.getType()
        formulas = self.formulas
        if kind in _NUMBERS or node.isNumber():
            return formulas.number(_NUMBERS[kind] if kind in _NUMBERS else node.getValue())
        if kind == libsbml.AST_NAME_TIME:
            return formulas.symbol(TIME)
        if kind == libsbml.AST_NAME:
            name = node.getName()
            if name not in local and name not in self.meanings:
                raise refuse(f"uses {name!r}, which the model does not define")
            return local[name] if name in local else formulas.symbol(self.meanings[name])
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise NotSupported("the delay function, which makes delay differential equations")
        operands = [self._tree(child, local, refuse) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), tuple(operands), refuse)
        if (formula := self._operation(kind, operands)) is None:
            raise refuse(f"gives <{node.getName() or node.getOperatorName()}> operands that it cannot take")
        return formula

    def _operation(self, kind: int, operands: list[Formula]) -> Formula | None:
        formulas = self.formulas
        count = len(operands)
        if kind in _ASSOCIATIVE:
            name, neutral = _ASSOCIATIVE[kind]
            return formulas.apply(name, *operands) if operands else formulas.number(neutral)
        if kind in _RELATIONS and count >= 2:
            links = [relation(formulas, _RELATIONS[kind], *pair) for pair in pairwise(operands)]
            return links[0] if count == 2 else formulas.apply("and", *links)
        if kind == libsbml.AST_MINUS and count in (1, 2):
            return formulas.apply("negative" if count == 1 else "minus", *operands)
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            result = operands[-1] if count % 2 else formulas.number(math.nan)
            for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
                result = formulas.apply("if", condition, value, result)
            return result
        if kind == libsbml.AST_FUNCTION_RATE_OF and count == 1 and not formulas.terms[operands[0]].operands:
            term = formulas.terms[operands[0]]
            return formulas.symbol(rate_of(term.name)) if term.name else formulas.number(0)
        name, wanted = _FIXED.get(kind, ("", -1))
        if name in ("root", "log") and count == 1:
            operands = [formulas.number(2 if name == "root" else 10), *operands]
        return formulas.apply(name, *operands) if len(operands) == wanted else None

    def _call(self, name: str, operands: tuple[Formula, ...], refuse: Callable[[str], SBMLError]) -> Formula:
        if (name, operands) not in self._calls:
            function = self.functions.get(name)
            if function is None or function.getBody() is None or function.getNumArguments() != len(operands):
                raise refuse(f"calls {name!r}, which is not defined as a function of {len(operands)} arguments")
            if name in self._calling or len(self._calling) > DEEPEST:
                raise refuse(f"calls {name!r}, which calls itself or lies over {DEEPEST} calls deep")
            names = [function.getArgument(k).getName() for k in range(len(operands))]
            self._calling.append(name)
            self._calls[name, operands] = self._tree(
                function.getBody(), dict(zip(names, operands, strict=True)), refuse
            )
            self._calling.pop()
        return self._calls[name, operands]


def _children(node: "libsbml.ASTNode") -> list["libsbml.ASTNode"]:
    """libSBML nests a long sum or product in pairs, to the left. Undo that, or it would be too deep to walk."""
    kind = node.getType()
    later = []
    while kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
        if node.getChild(0).getType() != kind:
            break
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]
