"""The diagonal Gaussians of an acoustic model, as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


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
        return np.add.reduceat(self.weights[:, None] * self.means, self.starts[:-1])

    @property
    def pdf_squares(self) -> np.ndarray:
        """(pdfs, dim): the mean of x^2 under each whole mixture."""
        return np.add.reduceat(self.weights[:, None] * (self.means**2 + 1 / self.precisions), self.starts[:-1])

    @property
    def covariance(self) -> np.ndarray:
        """(dim, dim): that of one frame drawn from the model, all pdfs being equally likely."""
        probabilities = self.weights / self.weights.sum()
        centred = self.means - probabilities @ self.means
        between_gaussians = (centred.T * probabilities) @ centred
        within_gaussians = np.diag(probabilities @ (1 / self.precisions))
        return between_gaussians + within_gaussians

    def merged(self) -> Gmms:
        """Make one Gaussian for each pdf, with the mean and variance of its mixture."""
        means = self.pdf_means
        deviations = self.means - means[self.pdf_of_gaussian]
        variances = np.add.reduceat(self.weights[:, None] * (deviations**2 + 1 / self.precisions), self.starts[:-1])
        return Gmms(np.arange(self.num_pdfs + 1), np.ones(self.num_pdfs), means, 1 / variances)

    @property
    def constants(self) -> np.ndarray:
        """Kaldi's gconsts: each Gaussian's weighted log-likelihood at zero."""
        per_dimension = np.log(self.precisions / (2 * np.pi)) - self.means**2 * self.precisions
        return np.log(np.maximum(self.weights, 1e-300)) + per_dimension.sum(axis=1) / 2

    def rows(self, pdf: int) -> slice:
        return slice(self.starts[pdf], self.starts[pdf + 1])

    @classmethod
    def stack(cls, mixtures: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Gmms:
        """Build the arrays from each pdf's (weights, means times precisions, precisions), as Kaldi stores them."""
        weights, scaled_means, precisions = zip(*mixtures, strict=True)
        sizes = [len(pdf_weights) for pdf_weights in weights]
        all_precisions = np.concatenate(precisions, dtype=float)
        return cls(
            starts=np.cumsum([0, *sizes]),
            weights=np.concatenate(weights, dtype=float),
            means=np.concatenate(scaled_means, dtype=float) / all_precisions,
            precisions=all_precisions,
        )
