"""Turn libSBML's trees into formulas, with each call of a function replaced by its body."""

import math
from collections.abc import Callable, Mapping, Sequence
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
# For each operator that takes any number of operands: its name in the graph, and its value for no operands.
_ASSOCIATIVE = {
    libsbml.AST_PLUS: ("plus", 0.0),
    libsbml.AST_TIMES: ("times", 1.0),
    libsbml.AST_LOGICAL_AND: ("and", 1.0),
    libsbml.AST_LOGICAL_OR: ("or", 0.0),
    libsbml.AST_LOGICAL_XOR: ("xor", 0.0),
    libsbml.AST_FUNCTION_MAX: ("max", -math.inf),
    libsbml.AST_FUNCTION_MIN: ("min", math.inf),
}
# For each of the other operators: its name in the graph, and how many operands it takes.
_OF_FIXED_ARITY = {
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
_MIRRORED = {"leq": "geq", "lt": "gt"}  # a <= b is b >= a.
_DEFAULT_FIRST_OPERAND = {"root": 2, "log": 10}  # The degree and the base, where MathML gives none.


def rate_of(name: str) -> str:
    """Name the symbol that stands for another's rate of change."""
    return f"(rate of {name})"


def relation(formulas: Formulas, name: str, a: Formula, b: Formula) -> Formula:
    """Return the comparison of a with b that `name` stands for: "eq", "neq", "lt", "leq", "gt" or "geq".

    It is written with "geq" and "gt" alone, so that each comparison has one boundary to cross.
    """
    if name in ("eq", "neq"):
        equal = formulas.apply("and", relation(formulas, "geq", a, b), relation(formulas, "geq", b, a))
        return equal if name == "eq" else formulas.apply("not", equal)
    if name in _MIRRORED:
        return formulas.apply(_MIRRORED[name], b, a)
    return formulas.apply(name, a, b)


def piecewise(formulas: Formulas, pieces: Sequence[Formula], otherwise: Formula) -> Formula:
    """Return nested "if"s that give the first value whose condition holds. `pieces` is value, condition, value, ..."""
    result = otherwise
    for value, condition in reversed(list(zip(pieces[::2], pieces[1::2], strict=True))):
        result = formulas.apply("if", condition, value, result)
    return result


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
        self._calls: dict[tuple[str, tuple[Formula, ...]], Formula] = {}  # By the function's id and the operands.
        self._calling: list[str] = []  # The ids of the functions whose bodies are being translated.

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
        """Translate a node and all that is under it. `refuse` makes an error that gives the line in the file."""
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
        """Apply the operator of a libSBML `AST_` kind. Return None if it is unknown or cannot take these operands."""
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
            has_otherwise = count % 2 == 1
            if has_otherwise:
                return piecewise(formulas, operands[:-1], otherwise=operands[-1])
            return piecewise(formulas, operands, otherwise=formulas.number(math.nan))
        if kind == libsbml.AST_FUNCTION_RATE_OF and count == 1 and not formulas.terms[operands[0]].operands:
            term = formulas.terms[operands[0]]
            return formulas.symbol(rate_of(term.name)) if term.name else formulas.number(0)
        if kind not in _OF_FIXED_ARITY:
            return None
        name, arity = _OF_FIXED_ARITY[kind]
        if name in _DEFAULT_FIRST_OPERAND and count == 1:
            operands = [formulas.number(_DEFAULT_FIRST_OPERAND[name]), *operands]
        return formulas.apply(name, *operands) if len(operands) == arity else None

    def _call(self, name: str, operands: tuple[Formula, ...], refuse: Callable[[str], SBMLError]) -> Formula:
        """Return the body of one of the model's functions, with the operands in place of its arguments."""
        if (name, operands) not in self._calls:
            function = self.functions.get(name)
            if function is None or function.getBody() is None or function.getNumArguments() != len(operands):
                raise refuse(f"calls {name!r}, which is not defined as a function of {len(operands)} arguments")
            if name in self._calling or len(self._calling) > DEEPEST:
                raise refuse(f"calls {name!r}, which calls itself or lies over {DEEPEST} calls deep")
            names = [function.getArgument(k).getName() for k in range(len(operands))]
            arguments = dict(zip(names, operands, strict=True))
            self._calling.append(name)
            self._calls[name, operands] = self._tree(function.getBody(), arguments, refuse)
            self._calling.pop()
        return self._calls[name, operands]


def _children(node: "libsbml.ASTNode") -> list["libsbml.ASTNode"]:
    """List a node's operands.

    libSBML nests a long sum or product in pairs, to the left. That is flattened, or it would be too deep to walk.
    """
    kind = node.getType()
    later = []
    while kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
        if node.getChild(0).getType() != kind:
            break
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]
