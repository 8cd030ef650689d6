"""Running means and variances of each chain, for values whose draws are not kept."""

from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    count: int  # type: ignore[assignment]  # draws a chain
    mean: np.ndarray  # (chain, ...)
    squares: np.ndarray  # (chain, ...): the sum of squared deviations from the mean

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Moments":
        return cls(0, np.zeros(shape), np.zeros(shape))

    @property
    def variance(self) -> np.ndarray:
        """Each chain's sample variance."""
        return self.squares / max(self.count - 1, 1)

    def copy(self) -> "Moments":
        return Moments(self.count, self.mean.copy(), self.squares.copy())

    def add(self, chains: slice, before: int, values: np.ndarray) -> None:
        """Take in draws (chain, draw, ...) of chains that have had `before`; `count` is not moved.

        Welford's update goes draw by draw, so the result does not depend on the chunks.
        """
        mean, squares = self.mean[chains], self.squares[chains]
        for count, draw in enumerate(np.moveaxis(values, 1, 0), before + 1):
            offset = draw - mean
            mean += offset / count
            squares += offset * offset * ((count - 1) / count)

    def effective_size(self) -> np.ndarray:
        """Estimate the ESS of the grand mean from how far the chains' means lie apart."""
        chains = len(self.mean)
        if chains < 2:
            return np.full(self.mean.shape[1:], np.nan)
        between = self.mean.var(axis=0, ddof=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return chains * np.minimum(self.pooled_variance() / between, self.count)

    def pooled_variance(self) -> np.ndarray:
        """The variance of all chains' draws together."""
        total = self.squares.sum(axis=0) / (self.count * len(self.mean)) + self.mean.var(axis=0)
        return total * self.count * len(self.mean) / max(self.count * len(self.mean) - 1, 1)
