"""Spell scalar operations as LLVM instructions on vectors."""

import numpy as np

from jaxode.compiler.graph.nodes import BOOL, COMPARISONS, Arithmetic

# LLVM's names for the operators on integers that depend on the sign, and for those on floats that are intrinsics.
_SIGNED = {"div": "sdiv", "rem": "srem", "shr": "ashr"}
_UNSIGNED = {"div": "udiv", "rem": "urem", "shr": "lshr"}
_INTRINSICS = {"abs": "fabs", **{n: n for n in ("sqrt", "fma", "floor", "ceil", "rint", "trunc", "copysign")}}


def scalar_type(dtype: np.dtype) -> str:
    """Name the LLVM type of one lane."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def suffix(dtype: np.dtype, lanes: int) -> str:
    """Name a type as the names of intrinsics do, such as the "v4f64" in `llvm.sqrt.v4f64`."""
    scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else scalar_type(dtype)
    return scalar if lanes == 1 else f"v{lanes}{scalar}"


def literal(value: np.number) -> str:
    """Spell a NumPy scalar exactly."""
    if value.dtype.kind == "f":
        return f"0x{np.float64(value).view(np.uint64):016X}"
    if value.dtype.kind == "b":
        return "true" if value else "false"
    return str(value.view(f"i{value.itemsize}"))


def _comparison(op: str, dtype: np.dtype) -> str:
    """Name the instruction that compares two values. As in NumPy, only "ne" holds if one of them is NaN."""
    if dtype.kind == "f":
        return "fcmp une" if op == "ne" else f"fcmp o{op}"
    if op in ("eq", "ne"):
        return f"icmp {op}"
    return f"icmp s{op}" if dtype.kind == "i" else f"icmp u{op}"


class Instructions:
    """The instructions for vectors of one width. Declarations that they need are added to `declarations`."""

    def __init__(self, lanes: int, declarations: dict[str, str]) -> None:
        self.lanes = lanes
        self.declarations = declarations

    def type(self, dtype: np.dtype) -> str:
        """Name the type of a value: a vector, or in one lane a scalar."""
        return scalar_type(dtype) if self.lanes == 1 else f"<{self.lanes} x {scalar_type(dtype)}>"

    def constant(self, value: np.number) -> str:
        """Spell a number that every lane holds."""
        return literal(value) if self.lanes == 1 else f"splat ({scalar_type(value.dtype)} {literal(value)})"

    def call(self, result: str, name: str, arguments: list[tuple[str, str]]) -> str:
        """Spell a call to an intrinsic or a library function, given its result's type and (type, operand) pairs."""
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations.setdefault(name, f"declare {result} @{name}({types})")
        typed_operands = ", ".join(map(" ".join, arguments))
        return f"call {result} @{name}({typed_operands})"

    def arithmetic(self, node: Arithmetic, operands: list[str]) -> str:
        """Spell an operation that neither branches nor touches memory."""
        op = node.operator
        source = node.args[-1].dtype
        kind = self.type(source)
        typed = f"{kind} {', '.join(operands)}"
        if op == "select":
            return f"select {self.type(BOOL)} {operands[0]}, {kind} {operands[1]}, {kind} {operands[2]}"
        if op == "bitcast":
            return f"bitcast {typed} to {self.type(node.dtype)}"
        if op == "convert":
            return self._convert(source, node.dtype, operands[0])
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.{suffix(source, self.lanes)}"
            return self.call(kind, name, [(kind, operand) for operand in operands])
        if op in COMPARISONS:
            return f"{_comparison(op, source)} {typed}"
        if source.kind == "f":
            return f"f{op.removeprefix('rounded_')} {typed}"
        names = _SIGNED if source.kind == "i" else _UNSIGNED
        return f"{names.get(op, op)} {typed}"

    def _convert(self, source: np.dtype, target: np.dtype, operand: str) -> str:
        """Spell a conversion between dtypes. A float that becomes an integer saturates."""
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
