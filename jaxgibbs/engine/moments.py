"""Running means and variances of each chain, for values whose draws are not kept."""

from typing import NamedTuple

import numpy as np

from jaxgibbs import diagnostics


class Moments(NamedTuple):
    count: int  # type: ignore[assignment]  # draws a chain
    mean: np.ndarray  # (chain, ...)
    squares: np.ndarray  # (chain, ...): the sum of squared deviations from the mean

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Moments":
        return cls(0, np.zeros(shape), np.zeros(shape))

    @classmethod
    def of(cls, draws: np.ndarray) -> "Moments":
        """Summarise draws (chain, draw, ...), a chain at a time so that they are not copied."""
        squares = np.stack([chain.var(axis=0) * len(chain) for chain in draws])
        return cls(draws.shape[1], draws.mean(axis=1), squares)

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

    def agreement(self, num_superchains: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return R-hat and the grand mean's ESS, from how far the chains' means lie apart.

        With superchains these are the nested R-hat and the ESS from the superchains' means.
        """
        chains, shape = len(self.mean), self.mean.shape[1:]
        if chains < 2:
            return np.full(shape, np.nan), np.full(shape, np.nan)
        means = self.mean.reshape(num_superchains or chains, -1, *shape)
        between = means.mean(axis=1).var(axis=0, ddof=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            ess = np.minimum(len(means) * self.pooled_variance() / between, chains * self.count)
            if num_superchains is None:
                return diagnostics.rhat_from_moments(self.mean, self.variance, self.count), ess
            within = means.var(axis=1, ddof=1).mean(axis=0) + self.variance.mean(axis=0)
            return np.sqrt(1 + between / within), ess

    def pooled_variance(self) -> np.ndarray:
        """The variance of all chains' draws together."""
        total = self.squares.sum(axis=0) / (self.count * len(self.mean)) + self.mean.var(axis=0)
        return total * self.count * len(self.mean) / max(self.count * len(self.mean) - 1, 1)
