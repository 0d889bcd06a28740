"""The diagonal Gaussians of an acoustic model, as arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

_BLOCK_GAUSSIANS = 2048


@dataclass(frozen=True, eq=False)
class Gmms:
    """The diagonal Gaussians of all pdfs in one stack: pdf p owns rows `starts[p]` to `starts[p + 1]`."""

    starts: np.ndarray  # (pdfs + 1,)
    weights: np.ndarray  # (gaussians,)
    means: np.ndarray  # (gaussians, dim)
    precisions: np.ndarray  # (gaussians, dim)

    @property
    def dim(self) -> int:
        return int(self.means.shape[1])

    @property
    def num_pdfs(self) -> int:
        return len(self.starts) - 1

    @property
    def pdf_of_gaussian(self) -> np.ndarray:
        return np.repeat(np.arange(self.num_pdfs), np.diff(self.starts))

    @property
    def pdf_means(self) -> np.ndarray:
        """(pdfs, dim): the mean of each whole mixture."""
        return self._average_by_pdf(lambda block: block.means)

    @property
    def pdf_squares(self) -> np.ndarray:
        """(pdfs, dim): the mean of x^2 under each whole mixture."""
        return self._average_by_pdf(lambda block: block.means**2 + 1 / block.precisions)

    def _average_by_pdf(self, values_of: Callable[[Gmms], np.ndarray]) -> np.ndarray:
        """Average a per-Gaussian quantity over each pdf with the mixture weights, giving (pdfs, dim).

        `values_of` computes the quantity for a `Gmms`, as (gaussians, dim).
        """
        return np.concatenate(
            [
                np.add.reduceat(block.weights[:, None] * values_of(block), block.starts[:-1])
                for _, block in self.blocks()
            ]
        )

    @property
    def covariance(self) -> np.ndarray:
        """The (dim, dim) covariance of a frame drawn from the model, with all pdfs equally likely."""
        probabilities = self.weights / self.weights.sum()
        centred = self.means - probabilities @ self.means
        between_gaussians = (centred.T * probabilities) @ centred
        within_gaussians = np.diag(probabilities @ (1 / self.precisions))
        return between_gaussians + within_gaussians

    def merged(self) -> Gmms:
        """Make one Gaussian for each pdf, with the mean and variance of its mixture."""
        variances = self._average_by_pdf(
            lambda block: (block.means - block.pdf_means[block.pdf_of_gaussian]) ** 2 + 1 / block.precisions
        )
        return Gmms(np.arange(self.num_pdfs + 1), np.ones(self.num_pdfs), self.pdf_means, 1 / variances)

    @property
    def constants(self) -> np.ndarray:
        """Kaldi's gconsts: each Gaussian's weighted log-likelihood at zero."""
        per_dimension = np.log(self.precisions / (2 * np.pi)) - self.means**2 * self.precisions
        return np.log(np.maximum(self.weights, 1e-300)) + per_dimension.sum(axis=1) / 2

    def rows(self, pdf: int) -> slice:
        return slice(self.starts[pdf], self.starts[pdf + 1])

    def blocks(self) -> Iterator[tuple[slice, Gmms]]:
        """Split the model into blocks of consecutive pdfs, and yield each block's rows and the block as a `Gmms`.

        A temporary array over all Gaussians of a large model takes tens of megabytes, whereas a block fits the cache.
        """
        first_pdfs = np.flatnonzero(np.diff(self.starts[:-1] // _BLOCK_GAUSSIANS, prepend=-1))
        for first, end in zip(first_pdfs, [*first_pdfs[1:], self.num_pdfs], strict=True):
            rows = slice(self.starts[first], self.starts[end])
            starts = self.starts[first : end + 1] - rows.start
            yield rows, Gmms(starts, self.weights[rows], self.means[rows], self.precisions[rows])

    @classmethod
    def stack(cls, mixtures: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Gmms:
        """Build the arrays from each pdf's (weights, means times precisions, precisions), as Kaldi stores them."""
        weights, scaled_means, precisions = zip(*mixtures, strict=True)
        sizes = [len(pdf_weights) for pdf_weights in weights]
        all_precisions = np.concatenate(precisions, dtype=float)
        means = np.concatenate(scaled_means, dtype=float)
        means /= all_precisions
        return cls(
            starts=np.cumsum([0, *sizes]),
            weights=np.concatenate(weights, dtype=float),
            means=means,
            precisions=all_precisions,
        )
