"""Matching labelled tables, such as DataFrames, to a stream by the names of their columns.

The first labelled update fixes the order of A. Nothing here imports pandas or its relatives.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from funnystrom._matrices.gram_operator import Gram
from funnystrom._support import checks
from funnystrom_core.arrays import Array

Labels: TypeAlias = tuple[str, ...]
"""As text, so that they can be saved without pickling."""

_NAMED = 5  # labels in one message


def of_columns(table: Any) -> Labels | None:
    """The labels along the last axis of a table or of one row, if it has any."""
    if isinstance(table, np.ndarray):
        return None
    if hasattr(type(table), "indexes"):  # xarray
        return _as_text(table.indexes.get(table.dims[-1])) if table.dims else None
    if len(getattr(table, "shape", ())) == 1:  # a Series
        return _as_text(getattr(table, "index", None))
    if hasattr(type(table), "column_names"):  # Arrow, whose `columns` are the data
        return _as_text(table.column_names)
    return _as_text(getattr(table, "columns", None))


def _index(table: Any) -> Any:
    """The labels of a table's rows as it keeps them, or None."""
    if len(table.shape) == 1:
        name = getattr(table, "name", None)
        return [name] if isinstance(name, str) else None
    if hasattr(type(table), "indexes"):
        return table.indexes.get(table.dims[0])
    return getattr(table, "index", None)


def _as_text(labels: Any) -> Labels | None:
    if not isinstance(labels, Iterable):  # None, or the method `index` of a sequence
        return None
    return tuple(map(str, labels.tolist() if hasattr(labels, "tolist") else labels))


def _listing(labels: Sequence[str]) -> str:
    rest = f" and {len(labels) - _NAMED} more" if len(labels) > _NAMED else ""
    return ", ".join(map(repr, labels[:_NAMED])) + rest


def _order(what: str, given: Labels, wanted: Labels) -> Array | None:
    """Where each wanted label stands among the given ones, or None if they agree already."""
    if given == wanted:
        return None
    place = {label: position for position, label in enumerate(given)}
    known = set(wanted)
    missing = [label for label in wanted if label not in place]
    unknown = [label for label in given if label not in known]
    faults = []
    if missing:
        faults.append(f"lack {_listing(missing)}")
    if unknown:
        faults.append(f"have {_listing(unknown)}, which the sketch does not have there")
    if not faults and (len(place) < len(given) or len(known) < len(wanted)):
        faults.append("repeat a label, and are not in the sketch's order")
    if faults:
        raise ValueError(
            f"{what} cannot be matched by name: they {' and '.join(faults)}; "
            "correct the labels, or pass a plain array to go by position"
        )
    return np.array([place[label] for label in wanted])


def _reordered(name: str, table: Any, order: Array | None, axis: int) -> Any:
    if order is None:
        return table
    if hasattr(type(table), "isel"):  # xarray, whose data may be yet to be loaded
        return table.isel({table.dims[axis]: order})
    return checks.real_array(name, table).take(order, axis)


def match_columns(name: str, table: Any, known: Labels | None, n: int) -> tuple[Any, Labels | None]:
    """The table with its columns in the sketch's order, and the sketch's labels from now on."""
    given = of_columns(table)
    if given is None or (known is None and len(given) != n):  # a wrong shape has its own message
        return table, known
    if known is None:
        return table, given
    order = _order(f"the columns of {name}", given, known)
    return _reordered(name, table, order, -1), known


def match_rows(start: int, table: Any, known: Labels | None, n: int) -> tuple[Any, Labels | None]:
    """As `match_columns`, for rows of A from `start` on, which may have labels of their own."""
    matched, known = match_columns("rows", table, known, n)
    if known is None or of_columns(table) is None:
        return matched, known
    index = _index(table)
    # Integers are most often the count that pandas gives to rows, which may start anywhere.
    if np.asarray(index).dtype.kind in "iu":
        return matched, known
    given = _as_text(index)
    if not given or not set(given) <= set(known) or start + len(given) > n:
        return matched, known
    order = _order(f"the rows from start={start}", given, known[start : start + len(given)])
    return _reordered("rows", matched, order, 0), known


def match_symmetric(H: Any, known: Labels | None, n: int) -> tuple[Any, Labels | None]:
    """As `match_columns`, for a symmetric H, whose rows have to be put in the same order."""
    if isinstance(H, Gram):
        X, known = match_columns("H", H._X, known, n)
        return (H if X is H._X else Gram(X, center=H._center)), known
    columns = of_columns(H)
    if columns is None or tuple(H.shape) != (n, n):
        return H, known
    rows = _as_text(_index(H))
    if rows is None or set(rows) != set(columns):
        rows = columns
    known = known or columns
    H = _reordered("H", H, _order("the columns of H", columns, known), 1)
    return _reordered("H", H, _order("the rows of H", rows, known), 0), known


def merged(ours: Labels | None, theirs: Labels | None) -> Labels | None:
    """The labels of the sum of two sketches. Y = AΩ cannot be put in another order afterwards."""
    if ours is None or theirs is None or ours == theirs:
        return ours or theirs
    position = next(i for i, label in enumerate(ours) if label != theirs[i])
    raise ValueError(
        f"other has the label {theirs[position]!r} for column {position}, and this sketch "
        f"{ours[position]!r}; only sketches with the same labels in the same order can be merged, "
        "so give the first table of each the same columns"
    )
