"""The parameter table."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxode.fit import Free, Prior
from jaxode.fit.priors import DISTRIBUTIONS, SCALES, to_scale
from jaxode.petab.tables import Row

# The priors of version 1, each with its name in version 2.
_PRIORS_1 = {
    **{name: name for name in ("uniform", "normal", "laplace")},
    **{f"log{name.title()}": f"log-{name}" for name in ("uniform", "normal", "laplace")},
    **{f"parameterScale{name.title()}": name for name in ("uniform", "normal", "laplace")},
}
_WIDE = 100  # Version 2 gives no scales. Positive bounds with at least this ratio are searched on the log scale.


class Parameter(NamedTuple):
    """A row of the table. `free` is None if it is not estimated, and its `nominal` value may be NaN if it is."""

    row: Row
    nominal: float
    free: Free | None


def read_parameters(rows: Sequence[Row], version: int) -> dict[str, Parameter]:
    """Return the parameters by id. One that several files list must be the same in each."""
    has_priors = any(_is_estimated(row) and row.text("priorDistribution") for row in rows)
    parameters: dict[str, Parameter] = {}
    for row in rows:
        name = row.identifier("parameterId")
        is_estimated = _is_estimated(row)
        if name in parameters and (parameters[name].row.path == row.path or parameters[name].row.cells != row.cells):
            raise row.error("parameterId", f"{name!r} is listed twice.")
        nominal = row.value("nominalValue", is_required=not is_estimated)
        free = None if not is_estimated else _free_1(row) if version == 1 else _free_2(row, has_priors)
        parameters[name] = Parameter(row, nominal, free)
    return parameters


def _is_estimated(row: Row) -> bool:
    return row.choice("estimate", ("1", "0", "true", "false", "1.0", "0.0"), default="") in ("1", "true", "1.0")


def _bounds(row: Row) -> tuple[float, float]:
    low = row.value("lowerBound")
    high = row.value("upperBound")
    if low > high or low == math.inf or high == -math.inf:
        raise row.error("lowerBound", f"the lower bound, {low:g}, must not be above the upper one, {high:g}.")
    return low, high


def _free_1(row: Row) -> Free:
    (low, high) = _bounds(row)
    scale = row.choice("parameterScale", SCALES, default="lin")
    if scale != "lin" and low <= 0:
        raise row.error("lowerBound", f"on the {scale} scale it must be above 0; got {low:g}.")
    prior, starts = (_prior_1(row, purpose, scale) for purpose in ("objective", "initialization"))
    return _free(row, "objectivePriorParameters", low, high, scale != "lin", prior, starts)


def _prior_1(row: Row, purpose: str, scale: str) -> Prior | None:
    """These are not truncated. A uniform one with no parameters lies between the bounds."""
    of_kind = f"{purpose}PriorType"
    of_numbers = f"{purpose}PriorParameters"
    if not row.text(of_kind) and not row.text(of_numbers):
        return None
    kind = row.choice(of_kind, list(_PRIORS_1), default="parameterScaleUniform")
    scale = scale if kind.startswith("parameterScale") else "lin"
    numbers = [row.parse(of_numbers, item) for item in row.items(of_numbers)]
    if not numbers and kind.lower().endswith("uniform"):
        numbers = [to_scale(scale, bound) for bound in _bounds(row)]
    try:
        return Prior(_PRIORS_1[kind], *numbers, scale=scale, truncated=False)
    except ValueError as error:
        raise row.error(of_numbers, str(error)) from None


def _free_2(row: Row, has_priors: bool) -> Free:
    """If any parameter has a prior, the others have a uniform one; but between infinite bounds there is none."""
    (low, high) = _bounds(row)
    prior = None
    if row.text("priorDistribution"):
        kind = row.choice("priorDistribution", DISTRIBUTIONS, default="")
        numbers = [row.parse("priorParameters", item) for item in row.items("priorParameters")]
        try:
            prior = Prior(kind, *numbers)
        except ValueError as error:
            raise row.error("priorParameters", str(error)) from None
    elif row.text("priorParameters"):
        raise row.error("priorDistribution", "it is empty, but the prior has parameters.")
    elif has_priors and 0 < high - low < math.inf:
        prior = Prior("uniform", low, high)
    return _free(row, "priorParameters", low, high, low > 0 and high >= _WIDE * low, prior, None)


def _free(row: Row, column: str, low: float, high: float, log: bool, prior: Prior | None, starts: Prior | None) -> Free:
    try:
        return Free(low, high, log=log, prior=prior, starts=starts)
    except ValueError as error:
        raise row.error(column, str(error)) from None
