"""A measured figure beside its target."""

import operator
from typing import NamedTuple

_RELATIONS = {"≥": operator.ge, "≤": operator.le}


def amount(value: float, unit: str = "s") -> str:
    """Three digits, in a unit that suits the size."""
    if unit == "B":
        value, unit = (value / 1e9, "GB") if value >= 9.995e8 else (value / 1e6, "MB")
    elif unit == "s" and value < 0.9995:
        value, unit = value * 1e3, "ms"
    digits = f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"
    return f"{digits} {unit}".strip()


class Figure(NamedTuple):
    """With "≥" the ratio is theirs to ours, a speed-up. With "≤" it is ours to theirs."""

    what: str
    ours: float
    peer: str
    theirs: float
    relation: str
    target: float
    unit: str = "s"
    note: str = ""
    valid: bool = True
    """False if our answer missed the error that the comparison is made at."""

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours if self.relation == "≥" else self.ours / self.theirs

    @property
    def holds(self) -> bool:
        return self.valid and _RELATIONS[self.relation](self.ratio, self.target)

    def __str__(self) -> str:
        return (
            f"  {'holds ' if self.holds else 'MISSED'} {self.ratio:6.2f} {self.relation} "
            f"{self.target:<4g} {self.what}: ours {amount(self.ours, self.unit)}, "
            f"{self.peer} {amount(self.theirs, self.unit)}{self.note and f' ({self.note})'}"
        )
