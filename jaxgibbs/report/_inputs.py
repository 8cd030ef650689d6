"""Checks of what the plots are given."""

from collections.abc import Sized
from typing import Any

import numpy as np

from jaxgibbs.errors import InputError


def named_array(values: Any, names: Sized, what: str, axes: tuple[str, ...]) -> np.ndarray:
    """Return a non-empty array with the given axes, of which those called "k" match the names."""
    array = np.asarray(values)
    if (
        array.dtype.kind not in "biuf"
        or array.ndim != len(axes)
        or array.size == 0
        or any(axis == "k" and n != len(names) for axis, n in zip(axes, array.shape, strict=True))
    ):
        raise InputError(
            f"{what} must be numbers of shape ({', '.join(axes)}), not empty, with one name for "
            f"each of the k. Got {array.dtype} of shape {array.shape} and {len(names)} name(s)."
        )
    return array


def vectors(**named: Any) -> list[np.ndarray]:
    """Return float vectors of one length."""
    arrays = [np.asarray(values, dtype=float) for values in named.values()]
    if arrays[0].ndim != 1 or arrays[0].size == 0 or len({a.shape for a in arrays}) > 1:
        shapes = ", ".join(f"{name} {a.shape}" for name, a in zip(named, arrays, strict=True))
        raise InputError(f"These must be non-empty vectors of one length: {shapes}.")
    return arrays


def check_positive(**named: int) -> None:
    for name, value in named.items():
        if value < 1:
            raise InputError(f"{name} must be at least 1, but is {value!r}.")
