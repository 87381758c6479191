"""Numbers as people read them, on the page and in the terminal."""


def fixed(value: float, digits: int = 1) -> str:
    """What rounds to zero has no sign."""
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def percent(value: float) -> str:
    return fixed(value, 2 if 0 < abs(value) < 1 else 1) + "%"


def mass(kg: float) -> str:
    if abs(kg) >= 10_000:
        return f"{fixed(kg / 1000)} t"
    return f"{fixed(kg * 1000, 0)} g" if 0 < abs(kg) < 1 else f"{fixed(kg, 0 if abs(kg) >= 100 or not kg else 1)} kg"


def span(hours: float) -> str:
    return f"{fixed(hours * 60, 0)} min" if hours < 1 else f"{fixed(hours)} h"


def power(watts: float) -> str:
    return f"{fixed(watts / 1000)} kW" if abs(watts) >= 1000 else f"{fixed(watts, 0)} W"
