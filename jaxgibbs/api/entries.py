"""Name the scalar entries of a fit's values, as in `Sigma[glu, bp]`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgibbs.api.problem import Problem


def axis_labels(problem: Problem, name: str, shape: tuple[int, ...]) -> list[Sequence[Any]]:
    """Return the labels along each axis of a value; positions if the model does not name them."""
    if name not in problem.axes:
        return [range(size) for size in shape]
    labels = problem.labels
    return [labels[axis] for axis in problem.axes[name]]


def entry_name(name: str, labels: Sequence[Sequence[Any]], entry: Sequence[int]) -> str:
    inside = ", ".join(str(axis[index]) for axis, index in zip(labels, entry, strict=True))
    return f"{name}[{inside}]" if len(entry) else name


def flatten(
    problem: Problem, values: Mapping[str, np.ndarray], leading: int = 2
) -> tuple[np.ndarray, list[str]]:
    """Put the distinct entries of all values along one last axis, and name them.

    The first `leading` axes, usually chain and draw, are kept. A symmetric matrix gives its upper
    triangle.
    """
    parts, names = [], []
    for name, array in values.items():
        shape, axes = array.shape[leading:], problem.axes.get(name, ())
        distinct = np.ones(shape, bool)
        if len(axes) > 1 and axes[-1] == axes[-2]:
            distinct = np.triu(distinct)
        labels = axis_labels(problem, name, shape)
        names += [entry_name(name, labels, entry) for entry in np.argwhere(distinct).tolist()]
        parts.append(array.reshape(*array.shape[:leading], -1)[..., distinct.ravel()])
    return np.concatenate(parts, axis=-1), names
