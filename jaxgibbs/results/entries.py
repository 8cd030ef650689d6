"""Name the scalar entries of a fit's values, as in `Sigma[glu, bp]`, and pick them by name."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgibbs.errors import InputError
from jaxgibbs.models.problem import Problem


class Naming(NamedTuple):
    """What a Problem says of its values, for values that are not a problem's."""

    axes: Mapping[str, tuple[str, ...]]
    labels: Mapping[str, Sequence[Any]]
    absent: Mapping[str, np.ndarray]


Labelled = Naming | Problem


def axis_labels(problem: Labelled, name: str, shape: tuple[int, ...]) -> list[Sequence[Any]]:
    """Return the labels along each axis of a value; positions if the model does not name them."""
    if name not in problem.axes:
        return [range(size) for size in shape]
    labels = problem.labels
    return [labels[axis] for axis in problem.axes[name]]


def entry_name(name: str, labels: Sequence[Sequence[Any]], entry: Sequence[int]) -> str:
    inside = ", ".join(str(axis[index]) for axis, index in zip(labels, entry, strict=True))
    return f"{name}[{inside}]" if len(entry) else name


def distinct_entries(
    problem: Labelled, name: str, shape: tuple[int, ...], diagonal: bool = True
) -> np.ndarray:
    """Return a mask of a value's entries: all, or the upper triangle of a symmetric matrix.

    Those that the problem marks `absent`, as a column that one group lacks, are left out.
    """
    mask = np.ones(shape, bool) & np.logical_not(problem.absent.get(name, False))
    return np.triu(mask, 0 if diagonal else 1) if _is_symmetric(problem, name) else mask


def flatten(
    problem: Labelled, values: Mapping[str, np.ndarray], leading: int = 2, diagonal: bool = True
) -> tuple[np.ndarray, list[str]]:
    """Put the distinct entries of all values along one last axis, and name them.

    The first `leading` axes, usually chain and draw, are kept.
    """
    parts, names = [], []
    for name, array in values.items():
        shape = array.shape[leading:]
        distinct = distinct_entries(problem, name, shape, diagonal)
        labels = axis_labels(problem, name, shape)
        names += [entry_name(name, labels, entry) for entry in np.argwhere(distinct).tolist()]
        parts.append(array.reshape(*array.shape[:leading], -1)[..., distinct.ravel()])
    return np.concatenate(parts, axis=-1), names


def select(
    problem: Labelled,
    draws: Mapping[str, np.ndarray],
    wanted: str | Sequence[str] | None,
    diagonal: bool = True,
) -> tuple[np.ndarray, list[str]]:
    """Return draws (chain, draw, k) and names of whole values ("theta") or entries ("theta[a]")."""
    wanted = list(draws) if wanted is None else [wanted] if isinstance(wanted, str) else wanted
    parts, names = [], []
    for name in wanted:
        if name in draws:
            part, found = flatten(problem, {name: draws[name]}, diagonal=diagonal)
        else:
            value, index = _find_entry(problem, draws, name)
            part, found = draws[value][(..., *index, None)], [name]
        parts.append(part)
        names += found
    if not names:
        raise InputError(f"No parameter was chosen. Give names from {list(draws)}, or None.")
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1), names


def _find_entry(
    problem: Labelled, draws: Mapping[str, np.ndarray], wanted: str
) -> tuple[str, tuple[int, ...]]:
    known = {}
    for name, array in draws.items():
        labels = axis_labels(problem, name, array.shape[2:])
        for index in np.ndindex(array.shape[2:]):
            known[entry_name(name, labels, index)] = name, index
    if wanted in known:
        return known[wanted]
    close = difflib.get_close_matches(str(wanted), known, 1) or list(known)
    raise InputError(
        f"No draws were kept of {wanted!r}. Give a value, from {list(draws)}, or one entry, such "
        f"as {close[0]!r}."
    )


def _is_symmetric(problem: Labelled, name: str) -> bool:
    axes = problem.axes.get(name, ())
    return len(axes) > 1 and axes[-1] == axes[-2]
