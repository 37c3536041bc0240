"""The parameter table."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxode.fit import Free, Prior
from jaxode.fit.priors import DISTRIBUTIONS, SCALES, to_scale
from jaxode.petab.tables import Row

# The priors of version 1, each with its name in version 2.
_PRIORS_OF_VERSION_1 = {
    **{name: name for name in ("uniform", "normal", "laplace")},
    **{f"log{name.title()}": f"log-{name}" for name in ("uniform", "normal", "laplace")},
    **{f"parameterScale{name.title()}": name for name in ("uniform", "normal", "laplace")},
}
# Version 2 gives no scales. Positive bounds with at least this ratio are searched on the log scale.
_LEAST_RATIO_FOR_LOG = 100


class Parameter(NamedTuple):
    """A parameter in the table.

    Attributes:
        row: Its row.
        nominal: Its nominal value, which may be NaN if it is estimated.
        free: Its bounds, scale and priors; or None if it is not estimated.
    """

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
        if name in parameters and row.conflicts_with(parameters[name].row):
            raise row.error("parameterId", f"{name!r} is listed twice.")
        nominal = row.value("nominalValue", is_required=not is_estimated)
        free = None
        if is_estimated:
            free = _free_in_version_1(row) if version == 1 else _free_in_version_2(row, has_priors=has_priors)
        parameters[name] = Parameter(row=row, nominal=nominal, free=free)
    return parameters


def _is_estimated(row: Row) -> bool:
    return row.choice("estimate", ("1", "0", "true", "false", "1.0", "0.0"), default="") in ("1", "true", "1.0")


def _bounds(row: Row) -> tuple[float, float]:
    """Return the lower and the upper bound, and refuse a pair that no number lies between."""
    low = row.value("lowerBound")
    high = row.value("upperBound")
    if low > high or low == math.inf or high == -math.inf:
        raise row.error("lowerBound", f"the lower bound, {low:g}, must not be above the upper one, {high:g}.")
    return low, high


def _free_in_version_1(row: Row) -> Free:
    """Read the bounds, the scale and the two priors of an estimated parameter."""
    low, high = _bounds(row)
    scale = row.choice("parameterScale", SCALES, default="lin")
    if scale != "lin" and low <= 0:
        raise row.error("lowerBound", f"on the {scale} scale it must be above 0; got {low:g}.")
    prior = _prior_in_version_1(row, "objective", scale)
    starts = _prior_in_version_1(row, "initialization", scale)
    return _free(row, "objectivePriorParameters", low, high, log=scale != "lin", prior=prior, starts=starts)


def _prior_in_version_1(row: Row, purpose: str, scale: str) -> Prior | None:
    """Read a parameter's prior for a `purpose`, "objective" or "initialization"; or return None if it has none.

    These priors are not truncated. A uniform one with no parameters lies between the bounds. A `parameterScale...` one
    is a density on the parameter's `scale`.
    """
    kind_column = f"{purpose}PriorType"
    numbers_column = f"{purpose}PriorParameters"
    if not row.text(kind_column) and not row.text(numbers_column):
        return None
    kind = row.choice(kind_column, list(_PRIORS_OF_VERSION_1), default="parameterScaleUniform")
    scale = scale if kind.startswith("parameterScale") else "lin"
    numbers = [row.parse(numbers_column, item) for item in row.items(numbers_column)]
    if not numbers and kind.lower().endswith("uniform"):
        numbers = [to_scale(scale, bound) for bound in _bounds(row)]
    try:
        return Prior(_PRIORS_OF_VERSION_1[kind], *numbers, scale=scale, truncated=False)
    except ValueError as error:
        raise row.error(numbers_column, str(error)) from None


def _free_in_version_2(row: Row, has_priors: bool) -> Free:
    """Read the bounds and the prior of an estimated parameter, and choose its scale.

    If any parameter has a prior (`has_priors`), the others have a uniform one; but between infinite bounds there is
    none.
    """
    low, high = _bounds(row)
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
    log = low > 0 and high >= _LEAST_RATIO_FOR_LOG * low
    return _free(row, "priorParameters", low, high, log=log, prior=prior, starts=None)


def _free(row: Row, column: str, low: float, high: float, log: bool, prior: Prior | None, starts: Prior | None) -> Free:
    """Make a `Free`, and report any error in it as one in the given column of the row."""
    try:
        return Free(low, high, log=log, prior=prior, starts=starts)
    except ValueError as error:
        raise row.error(column, str(error)) from None
