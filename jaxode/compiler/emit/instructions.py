"""Spell scalar operations as LLVM instructions on vectors."""

import numpy as np

from jaxode.compiler.graph.nodes import BOOL, COMPARISONS, Arithmetic

_SIGNED = {"div": "sdiv", "rem": "srem", "shr": "ashr"}
_UNSIGNED = {"div": "udiv", "rem": "urem", "shr": "lshr"}
_INTRINSICS = {"abs": "fabs", **{n: n for n in ("sqrt", "fma", "floor", "ceil", "rint", "trunc", "copysign")}}


def scalar_type(dtype: np.dtype) -> str:
    """Name the LLVM type of one lane."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def suffix(dtype: np.dtype, lanes: int) -> str:
    """Name a type as the names of intrinsics do."""
    scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else scalar_type(dtype)
    return scalar if lanes == 1 else f"v{lanes}{scalar}"


def literal(value: np.number) -> str:
    """Spell a NumPy scalar exactly."""
    if value.dtype.kind == "f":
        return f"0x{np.float64(value).view(np.uint64):016X}"
    return str(bool(value)).lower() if value.dtype.kind == "b" else str(value.view(f"i{value.itemsize}"))


class Instructions:
    """The instructions for vectors of one width. Declarations that they need are added to `globals`."""

    def __init__(self, lanes: int, declarations: dict[str, str]) -> None:
        self.lanes = lanes
        self.globals = declarations

    def type(self, dtype: np.dtype) -> str:
        """Name the type of a value: a vector, or in one lane a scalar."""
        return scalar_type(dtype) if self.lanes == 1 else f"<{self.lanes} x {scalar_type(dtype)}>"

    def constant(self, value: np.number) -> str:
        """Spell a number that every lane holds."""
        return literal(value) if self.lanes == 1 else f"splat ({scalar_type(value.dtype)} {literal(value)})"

    def call(self, result: str, name: str, arguments: list[tuple[str, str]]) -> str:
        """Call an intrinsic or a library function with (type, value) arguments."""
        self.globals.setdefault(name, f"declare {result} @{name}({', '.join(kind for kind, _ in arguments)})")
        return f"call {result} @{name}({', '.join(map(' '.join, arguments))})"

    def arithmetic(self, node: Arithmetic, operands: list[str]) -> str:
        """Spell an operation that neither branches nor touches memory."""
        op = node.operator
        source = node.args[-1].dtype
        kind = self.type(source)
        typed = f"{self.type(source)} {', '.join(operands)}"
        if op == "select":
            return f"select {self.type(BOOL)} {operands[0]}, {kind} {operands[1]}, {kind} {operands[2]}"
        if op == "bitcast":
            return f"bitcast {typed} to {self.type(node.dtype)}"
        if op == "convert":
            return self._convert(source, node.dtype, operands[0])
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.{suffix(source, self.lanes)}"
            return self.call(kind, name, [(kind, operand) for operand in operands])
        if op in COMPARISONS and source.kind == "f":
            return f"fcmp {'une' if op == 'ne' else 'o' + op} {typed}"
        if op in COMPARISONS:
            return f"icmp {'' if op in ('eq', 'ne') else 's' if source.kind == 'i' else 'u'}{op} {typed}"
        if source.kind == "f":
            return f"f{op.removeprefix('rounded_')} {typed}"
        return f"{(_SIGNED if source.kind == 'i' else _UNSIGNED).get(op, op)} {typed}"

    def _convert(self, source: np.dtype, target: np.dtype, operand: str) -> str:
        if source.kind == "f" and target.kind != "f":
            sign = "s" if target.kind == "i" else "u"
            name = f"llvm.fpto{sign}i.sat.{suffix(target, self.lanes)}.{suffix(source, self.lanes)}"
            return self.call(self.type(target), name, [(self.type(source), operand)])
        if source.kind == "f":
            op = "fpext" if target.itemsize > source.itemsize else "fptrunc"
        elif target.kind == "f":
            op = "sitofp" if source.kind == "i" else "uitofp"
        elif source.kind == "b" or target.itemsize > source.itemsize:
            op = "sext" if source.kind == "i" else "zext"
        else:
            op = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return f"{op} {self.type(source)} {operand} to {self.type(target)}"
