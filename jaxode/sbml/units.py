"""Spell the units that a model declares. They label results, and play no part in the mathematics."""

import math
from collections import defaultdict
from typing import NamedTuple

from jaxode.sbml.reading import libsbml

_SYMBOLS = {"mole": "mol", "litre": "L", "liter": "L", "second": "s", "metre": "m", "meter": "m", "gram": "g"}
_SYMBOLS |= {"kilogram": "kg", "kelvin": "K", "volt": "V", "ampere": "A", "farad": "F", "siemens": "S", "joule": "J"}
_SYMBOLS |= {"coulomb": "C", "newton": "N", "pascal": "Pa", "watt": "W", "hertz": "Hz", "katal": "kat", "ohm": "Ω"}
# By the power of ten.
_PREFIXES = {-18: "a", -15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", -2: "c", -1: "d", 0: "", 3: "k", 6: "M"}
# By the number of seconds. A year has 365 or 365.25 days.
_DURATIONS = {60: "min", 3600: "h", 86400: "d", 604800: "week", 31536000: "year", 31557600: "year"}
_BY_DIMENSIONS = {3: "volume", 2: "area", 1: "length"}
_LARGEST_SCALE = 300  # A larger power of ten could overflow a float.


class Factor(NamedTuple):
    """A base unit, with any prefix, to some power."""

    symbol: str
    exponent: float


Unit = list[Factor]
# Levels 1 and 2 have these without being told.
_BUILT_IN: dict[str, Unit] = {
    "substance": [Factor(symbol="mol", exponent=1)],
    "volume": [Factor(symbol="L", exponent=1)],
    "area": [Factor(symbol="m", exponent=2)],
    "length": [Factor(symbol="m", exponent=1)],
    "time": [Factor(symbol="s", exponent=1)],
}


class Units:
    """The units of one model. Each is None where the model does not say."""

    def __init__(self, model: "libsbml.Model") -> None:
        self.model = model
        self._defined = {
            definition.getId(): list(map(_factor, definition.getListOfUnits()))
            for definition in model.getListOfUnitDefinitions()
        }

    def named(self, name: str) -> Unit | None:
        """Return the unit that an attribute names."""
        if name in self._defined or name in _BUILT_IN:
            return (_BUILT_IN | self._defined)[name]
        return [Factor(symbol=_SYMBOLS.get(name, name), exponent=1)] if name else None

    def default(self, quantity: str) -> Unit | None:
        """Return the model's unit of substance, time, volume, area or length.

        A model of Level 2 that defines no unit at all has seconds by default, but seldom means it.
        """
        if self.model.getLevel() > 2:
            return self.named(getattr(self.model, f"get{quantity.title()}Units")())
        return self.named(quantity) if self._defined else None

    def of_size(self, compartment: "libsbml.Compartment") -> Unit | None:
        """Return the unit of a compartment's size."""
        if compartment.isSetUnits():
            return self.named(compartment.getUnits())
        dimensions = compartment.getSpatialDimensionsAsDouble()
        quantity = "volume" if math.isnan(dimensions) else _BY_DIMENSIONS.get(dimensions)
        return None if quantity is None else self.default(quantity)

    def of_amount(self, species: "libsbml.Species") -> Unit | None:
        """Return the unit of a species' amount."""
        return self.named(species.getSubstanceUnits()) if species.isSetSubstanceUnits() else self.default("substance")

    def of_flux(self) -> Unit | None:
        """Return the unit of the reactions' rates."""
        extent = self.named(self.model.getExtentUnits()) if self.model.getLevel() > 2 else self.default("substance")
        return quotient(extent, self.default("time"))


def quotient(above: Unit | None, below: Unit | None) -> Unit | None:
    """Divide one unit by another."""
    if above is None or below is None:
        return None
    return [*above, *(Factor(symbol, -exponent) for symbol, exponent in below)]


def spelled(unit: Unit | None) -> str:
    """Write a unit as in `µmol/(L s)`. One that is unknown or dimensionless is empty."""
    exponents: dict[str, float] = defaultdict(float)
    for symbol, exponent in unit or ():
        exponents[symbol] += exponent
    exponents.pop("dimensionless", None)
    above = [_power(symbol, exponent) for symbol, exponent in exponents.items() if exponent > 0]
    below = [_power(symbol, -exponent) for symbol, exponent in exponents.items() if exponent < 0]
    if not below:
        return " ".join(above)
    numerator = " ".join(above) or "1"
    denominator = below[0] if len(below) == 1 else f"({' '.join(below)})"
    return f"{numerator}/{denominator}"


def _power(symbol: str, exponent: float) -> str:
    return symbol if exponent == 1 else f"{symbol}^{exponent:g}"


def _factor(unit: "libsbml.Unit") -> Factor:
    """Spell one of SBML's units, (multiplier 10^scale kind)^exponent, with a prefix or a name where one fits."""
    kind = libsbml.UnitKind_toString(unit.getKind())
    scale = unit.getScale() if unit.isSetScale() else 0
    multiplier = 1.0 if math.isnan(unit.getMultiplier()) else unit.getMultiplier()
    exponent = 1.0 if math.isnan(unit.getExponentAsDouble()) else unit.getExponentAsDouble()
    scale = max(min(scale, _LARGEST_SCALE), -_LARGEST_SCALE)
    size = float(f"{multiplier * 10.0**scale:.9g}")  # Rounded, so that it can be compared with round numbers.
    symbol = _SYMBOLS.get(kind, kind)
    if kind == "second" and size in _DURATIONS:
        return Factor(_DURATIONS[int(size)], exponent)
    if size == 1:
        return Factor(symbol, exponent)
    for power, prefix in _PREFIXES.items():
        if kind in _SYMBOLS and kind != "kilogram" and size == float(f"1e{power}"):
            return Factor(prefix + symbol, exponent)
    return Factor(f"{size:g}" if kind == "dimensionless" else f"({size:g} {symbol})", exponent)
