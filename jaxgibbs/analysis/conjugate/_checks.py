"""Checks on the numbers that the closed forms are given."""

import numpy as np
from numpy.typing import ArrayLike

from jaxgibbs.errors import InputError


def numbers(name: str, values: ArrayLike) -> np.ndarray:
    """Return a float64 copy, in which NaN marks a missing value."""
    try:
        array = np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, with NaN for a gap: {error}") from None
    if np.isinf(array).any():
        raise InputError(f"{name} has infinite values. Give finite numbers.")
    return array


def observations(name: str, values: ArrayLike) -> np.ndarray:
    """Return one number or one column as a vector."""
    array = numbers(name, values)
    if array.size not in (1, *array.shape[:1]):
        raise InputError(f"{name} has shape {array.shape}. Give one number or one column.")
    return array.ravel()


def counts(name: str, values: np.ndarray) -> np.ndarray:
    if (bad := values[(values < 0) | (values != np.round(values))]).size:
        raise InputError(f"{name} holds {bad[0]:g}. Give whole numbers, zero or more.")
    return values


def number(name: str, value: ArrayLike) -> float:
    array = numbers(name, value)
    if array.ndim or np.isnan(array):
        raise InputError(f"{name} is {value!r}. Give one number.")
    return float(array)


def positive(name: str, value: ArrayLike) -> float:
    if (checked := number(name, value)) <= 0:
        raise InputError(f"{name} is {checked:g}. Give a positive number.")
    return checked


def whole(name: str, value: ArrayLike) -> int:
    if not (checked := positive(name, value)).is_integer():
        raise InputError(f"{name} is {checked:g}. Give a whole number.")
    return int(checked)


def counts_and_sizes(
    name: str, values: ArrayLike, size_name: str, sizes: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Pair counts with their trials or exposures, leaving out the missing counts."""
    y, size = observations(name, values), observations(size_name, sizes)
    if size.size not in (1, y.size):
        raise InputError(
            f"{name} has {y.size} value(s), but {size_name} has {size.size}. "
            f"Give {size_name} one number, or one for each."
        )
    seen = ~np.isnan(y)
    size = np.broadcast_to(size, y.shape)[seen]
    if np.isnan(size).any():
        raise InputError(f"{size_name} is missing beside an observed count. Fill it or drop both.")
    return counts(name, y[seen]), size
