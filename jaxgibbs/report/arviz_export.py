"""Hand draws to ArviZ, in the container of the installed version."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgibbs.errors import InputError, import_extra

_SAMPLE_DIMS = ("chain", "draw")


def to_arviz(
    draws: Mapping[str, np.ndarray],
    dims: Mapping[str, tuple[str, ...]] | None = None,
    coords: Mapping[str, Sequence] | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> Any:
    """Return draws (chain, draw, ...) as an InferenceData (ArviZ 0.x) or a DataTree (1.x).

    `dims` names each variable's axes after chain and draw, and `coords` labels them. An axis named
    twice, as in a covariance matrix, gets "_bis" added the second time, with the same labels.
    Attributes that netCDF cannot store become JSON text."""
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    if not draws:
        raise InputError("There are no draws to export. Keep at least one quantity when sampling.")
    variables, labels = {}, {}
    for name, values in draws.items():
        array = np.asarray(values)
        axes = _axes(name, array, (dims or {}).get(name))
        variables[name] = (tuple(axes), array)
        for (axis, source), size in zip(axes.items(), array.shape, strict=True):
            if axis not in labels:
                labels[axis] = _labels(axis, (coords or {}).get(source, range(size)))
            if len(labels[axis]) != size:
                raise InputError(
                    f"{name!r} has {size} entries along {axis!r}, which has {len(labels[axis])} "
                    "labels. Give axes of different lengths different names, and label every entry."
                )
    if clashes := sorted(variables.keys() & labels.keys()):
        raise InputError(f"{clashes[0]!r} names both a quantity and an axis. Rename one of them.")
    stored = {key: _storable(value) for key, value in (attrs or {}).items()}
    posterior = xarray.Dataset(variables, labels, {"inference_library": "jaxgibbs", **stored})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    if nested := [name for name in (*variables, *labels) if "/" in name]:
        raise InputError(f"ArviZ reads the '/' in {nested[0]!r} as a path. Rename it.")
    return xarray.DataTree.from_dict({"posterior": posterior})


def _axes(name: str, array: np.ndarray, given: tuple[str, ...] | None) -> dict[str, str]:
    """Map a distinct name for each axis to the name under which its labels are given."""
    if given is None:
        given = tuple(f"{name}_dim_{i}" for i in range(array.ndim - 2))
    if array.ndim != len(given) + 2:
        raise InputError(
            f"{name!r} has shape {array.shape}, but its axes are {(*_SAMPLE_DIMS, *given)}. "
            "Pass draws as (chain, draw, ...) and name only the axes after those two."
        )
    if "column" in given:
        raise InputError(
            f"{name!r} has an axis called 'column', which the forest plot of ArviZ 1 keeps for "
            "itself. Call it something else, such as 'feature'."
        )
    axes: dict[str, str] = {}
    for source in (*_SAMPLE_DIMS, *given):
        axis = source
        while axis in axes:
            axis += "_bis"
        axes[axis] = source
    return axes


def _labels(axis: str, given: Sequence) -> np.ndarray:
    numeric = all(isinstance(label, int | float | np.number) for label in given)
    labels = np.array(list(given) if numeric else [str(label) for label in given])
    unique, counts = np.unique(labels, return_counts=True)
    if (counts > 1).any():
        raise InputError(
            f"The label {unique[counts.argmax()].item()!r} is repeated along {axis!r}. "
            "ArviZ needs distinct labels, so rename one."
        )
    return labels


def _storable(value: Any) -> str | int | float:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | float) or (type(value) is int and abs(value) < 2**63):
        return value
    return json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
