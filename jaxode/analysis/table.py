"""The table of methods in the manual. `python -m jaxode.analysis.table` prints it."""

from dataclasses import replace
from typing import Any

from jaxode.analysis.order import error_constant, order
from jaxode.analysis.stability import is_l_stable, real_interval, stability_angle
from jaxode.methods.catalogue import NAMES, named
from jaxode.methods.explicit_stiff import AshourHanna
from jaxode.methods.nordsieck import Nordsieck


def _stability(method: Any) -> str:
    angle = stability_angle(method)
    if angle is None:
        return f"[{real_interval(method):.3g}, 0]"
    return f"A({angle:.{3 if angle > 89.99 else 2}f}°)" if angle < 90 else "L" if is_l_stable(method) else "A"


def _by_order(method: Nordsieck, orders: range) -> str:
    if method.switches:
        return "switches"
    return ", ".join(_stability(replace(method, order=q)) for q in orders) if method.stiff else "bounded"


def _cells(name: str) -> list[str]:
    method = named(name)
    if isinstance(method, Nordsieck):
        orders = range(1 + method.order_gain, method.max_order + 1)
        return [f"{orders[0]} to {orders[-1]}", "", _by_order(method, orders), f"`{method.order_choice}`"]
    doubling = "" if method.has_estimate else ", doubling"
    control = "own rule" if method.controller is None else f"`{method.controller}`{doubling}"
    if method.order is None:
        return ["any", "", "bounded", control]
    if method.switches or isinstance(method, AshourHanna):
        return [str(method.order), "", "switches" if method.switches else "not linear", control]
    return [str(order(method)), f"{round(error_constant(method), 12) + 0.0:.3g}", _stability(method), control]


def method_table() -> str:
    """Return the table, in Markdown."""
    rows = [["name", "order", "error constant", "stability, by order", "step control"], ["---"] * 5]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows + [[f"`{name}`", *_cells(name)] for name in NAMES])


if __name__ == "__main__":
    print(method_table())
