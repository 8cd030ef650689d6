"""Put a table's normal variables in the order in which each is regressed on those before it."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

_MOST_STAGES = 4
_FEWEST_STAGE_ROWS = 50
_LEAST_STAGE_SHARE = 0.015  # of all the latent cells, that a stage must spare

Kind = Literal["number", "ordinal", "sided"]


class Variable(NamedTuple):
    """One column as the sampler sees it. A binary or nominal one is *sided*."""

    kind: Kind
    num_levels: int  # 0 for a number
    values: np.ndarray  # (n,): standardised numbers or level codes; NaN for gaps and intervals
    limits: np.ndarray | None = None  # (2, n): the interval of a number whose value is NaN

    @property
    def width(self) -> int:
        """How many normal variables stand for it."""
        return self.num_levels - 1 if self.kind == "sided" else 1

    @property
    def is_interval(self) -> np.ndarray:
        if self.limits is None:
            return np.zeros(len(self.values), bool)
        return np.isnan(self.values) & np.isfinite(self.limits).any(axis=0)

    @property
    def unknown(self) -> np.ndarray:
        return np.isnan(self.values) & ~self.is_interval

    def take(self, rows: np.ndarray) -> "Variable":
        limits = None if self.limits is None else self.limits[:, rows]
        return self._replace(values=self.values[rows], limits=limits)


class Order(NamedTuple):
    columns: tuple[int, ...]
    stages: tuple[int, ...]  # rising counts of leading columns; the last is all of them


def choose_order(variables: Sequence[Variable], staged: bool) -> Order:
    """Put last the columns that many rows lack together, such as questions for adults only.

    Those rows then skip them, which saves most of the time and of the missing information.
    Otherwise numbers lead and nominal columns follow, since a nominal column's latents can depend
    on earlier variables without limit, but not so on later ones.
    """
    left = list(range(len(variables)))
    tails: list[list[int]] = []
    if staged and variables:
        unknown = np.stack([variable.unknown for variable in variables])
        rows = np.ones(unknown.shape[1], bool)
        while len(tails) < _MOST_STAGES - 1 and (
            tail := _best_tail(variables, unknown, left, rows)
        ):
            tails.append(tail)
            rows &= unknown[tail].all(axis=0)
            left = [j for j in left if j not in tail]
    parts = [left, *reversed(tails)]
    columns = [j for part in parts for j in sorted(part, key=lambda j: _rank(variables[j]))]
    return Order(tuple(columns), tuple(np.cumsum([len(part) for part in parts]).tolist()))


def _rank(variable: Variable) -> tuple[bool, bool]:
    return variable.kind != "number", variable.width > 1


def _best_tail(
    variables: Sequence[Variable], unknown: np.ndarray, left: list[int], rows: np.ndarray
) -> list[int]:
    """Grow a set of the columns `left` greedily, and return it where it spares the most cells."""
    widths = np.array([variable.width for variable in variables])
    is_number = np.array([variable.kind == "number" for variable in variables])
    best, most, tail = [], _LEAST_STAGE_SHARE * widths.sum() * len(rows), []
    gaps, ahead = unknown[:, rows], np.isin(np.arange(len(variables)), left)
    while ahead.sum() > 1:
        j = int(np.where(ahead, gaps.sum(axis=1), -1).argmax())
        gaps, ahead[j] = gaps[:, gaps[j]], False
        if gaps.shape[1] < _FEWEST_STAGE_ROWS:
            break
        tail.append(j)
        mostly_numbers = 2 * widths[~ahead & is_number].sum() > widths[~ahead].sum()
        spared = gaps.shape[1] * widths[tail].sum()
        if spared > most and not (mostly_numbers and (widths[ahead] > 1).any()):
            best, most = list(tail), spared
    return best
