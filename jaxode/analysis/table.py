"""The table of methods in the manual. `python -m jaxode.analysis.table` prints it."""

from dataclasses import replace

from jaxode.analysis.order import error_constant, order
from jaxode.analysis.stability import is_l_stable, real_interval, stability_angle
from jaxode.methods.base import Method
from jaxode.methods.catalogue import NAMES, named
from jaxode.methods.explicit_stiff import AshourHanna
from jaxode.methods.nordsieck import Nordsieck


def _stability(method: Method) -> str:
    """Describe one formula's stability: by its stable interval, its angle, "A" or "L"."""
    angle = stability_angle(method)
    if angle is None:
        return f"[{real_interval(method):.3g}, 0]"
    if angle < 90:
        decimals = 3 if angle > 89.99 else 2  # So that it is not rounded up to 90.
        return f"A({angle:.{decimals}f}°)"
    return "L" if is_l_stable(method) else "A"


def _by_order(method: Nordsieck, orders: range) -> str:
    """Describe the stability of a variable-order method, at each order if it is a stiff one."""
    if method.switches:
        return "switches"
    if not method.stiff:
        return "bounded"
    return ", ".join(_stability(replace(method, order=q)) for q in orders)


def _cells(name: str) -> list[str]:
    """Return a method's order, error constant, stability and step control, as text."""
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
    constant = round(error_constant(method), 12) + 0.0  # A constant that is only rounding becomes 0, and not -0.
    return [str(order(method)), f"{constant:.3g}", _stability(method), control]


def method_table() -> str:
    """Return the table, in Markdown."""
    heading = ["name", "order", "error constant", "stability, by order", "step control"]
    rows = [heading, ["---"] * len(heading), *([f"`{name}`", *_cells(name)] for name in NAMES)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    print(method_table())
