"""Checks of arguments, shared by the public calls."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from funnystrom_core import limits
from funnystrom_core.arrays import Array, DType


def unwrapped(value: Any) -> Any:
    """The Python number in an array or tensor of no dimensions, and any other value as it is."""
    if isinstance(value, (int, float)) or np.ma.is_masked(value):
        return value
    # `item` comes first, since a tensor on a GPU or with a gradient refuses to become an array.
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        return value.item()
    if getattr(value, "ndim", 0) == 0 and hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.item() if array.ndim == 0 else value
    return value


def integer(name: str, value: object, least: int) -> int:
    """An integer of at least `least`."""
    value = unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def real(name: str, value: object) -> float:
    """A finite number."""
    value = unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def non_negative(name: str, value: object) -> float:
    """A finite number that is zero or more."""
    if (number := real(name, value)) < 0:
        raise ValueError(f"{name} must be zero or positive, not {value}")
    return number


def positive(name: str, value: object) -> float:
    """A finite number above zero."""
    if (number := real(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return number


def fraction(name: str, value: object) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < (number := real(name, value)) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")
    return number


def flag(name: str, value: object) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    """One of the allowed names."""
    if isinstance(value, str) and value in allowed:
        return value
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def working_dtype(name: str, dtype: Any) -> DType:
    """float32 for float32, and float64 for every other real type."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        raise TypeError(
            f"{name} is complex ({dtype}), and only real numbers are supported; a Hermitian "
            "X + iY has the eigenvalues of the real [[X, -Y], [Y, X]], which has each twice"
        )
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {dtype}")
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)


def real_array(name: str, value: Any) -> Array:
    """An array of real numbers, of its own type and not copied."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be an array of real numbers, not {type(value).__name__} "
            f"with entries of type {array.dtype}"
        )
    working_dtype(name, array.dtype)
    return array


def finite_array(name: str, value: Any) -> Array:
    """As `real_array`, without NaN or infinity."""
    array = real_array(name, value)
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise ValueError(f"{name} is not finite: it has {array[where]} at {list(where)}")
    return array


def columns(name: str, value: Any, n: int) -> Array:
    """A finite vector or block with n rows."""
    array = finite_array(name, value)
    if array.ndim not in (1, 2) or len(array) != n:
        raise ValueError(f"{name} must have shape ({n},) or ({n}, k) to match A, not {array.shape}")
    return array


def memory_size() -> int:
    """The bytes of memory that the machine, the cgroups and the resource limits all allow."""
    return limits.memory().size


class TooLargeError(MemoryError, ValueError):
    """An argument asks for more memory than there is. It is caught as either of its bases."""


def fits_in_memory(what: str, size: float, remedy: str) -> None:
    """Refuse work that needs `size` bytes before any of it is done."""
    if size > memory_size():
        limit = limits.memory()
        raise TooLargeError(
            f"{what} needs {_in_units(size)} of memory, and {limit.source} "
            f"{_in_units(limit.size)}; {remedy}"
        )


def _in_units(size: float) -> str:
    """A number of bytes in GB, or in MB if it is less than one GB."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
