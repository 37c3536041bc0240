"""Check an option that has a fixed set of values."""

from collections.abc import Collection


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse an option that is not among its choices. True and False do not count as 1 and 0."""
    if isinstance(value, bool) or value not in choices:
        listed = f"{choices[0]} to {choices[-1]}" if isinstance(choices, range) else ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")
