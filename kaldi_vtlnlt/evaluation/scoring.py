"""Word error rates, with 95% intervals and paired tests."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

RESAMPLES = 10_000
ENOUGH_SPEAKERS = 10  # with fewer, an interval over speakers says next to nothing, and it is taken over pieces


def bootstrap_rate(errors: np.ndarray, words: np.ndarray) -> tuple[float, float]:
    """Find the interval of errors in percent of words, by a bootstrap over speakers. Both arrays are (speakers,).

    For a paired difference, pass the differences between two systems' errors.
    """
    from scipy.stats import bootstrap  # here, since the import takes a second

    def rate(errors: np.ndarray, words: np.ndarray, axis: int = -1) -> np.ndarray:
        return 100 * errors.sum(axis) / np.maximum(words.sum(axis), 1)

    if len(words) == 1:  # SciPy refuses a single speaker, who would be drawn every time
        return float(rate(errors, words)), float(rate(errors, words))
    random = np.random.default_rng(0)
    result = bootstrap(
        (errors, words), rate, paired=True, n_resamples=RESAMPLES, method="percentile", random_state=random
    )
    return float(result.confidence_interval.low), float(result.confidence_interval.high)


class Change(NamedTuple):
    """A figure before and after, and the 95% interval of after minus before. From one piece that is infinite."""

    before: float
    after: float
    low: float
    high: float

    @property
    def difference(self) -> float:
        return self.after - self.before

    @property
    def margin(self) -> float:
        return (self.high - self.low) / 2

    @property
    def clearly_rises(self) -> bool:
        return self.low > 0

    @property
    def clearly_falls(self) -> bool:
        return self.high < 0

    @property
    def is_clear(self) -> bool:
        return self.clearly_falls or self.clearly_rises


def paired_change(before: np.ndarray, after: np.ndarray, sizes: np.ndarray, speakers: np.ndarray) -> Change | None:
    """Compare two sums, each divided by that of `sizes`, by Student's interval. Return None if that sum is 0.

    All arrays have one entry for each piece of speech. This is no bootstrap, because `adapt` may have only a few
    pieces. A bootstrap of those is far too narrow, and has no width at all for one, so it would see gains in noise.
    """
    from scipy.special import stdtrit

    total = sizes.sum()
    if total == 0:
        return None
    difference = (after - before).sum() / total
    residuals = after - before - difference * sizes
    names, speaker_numbers = np.unique(speakers, return_inverse=True)
    if len(names) >= ENOUGH_SPEAKERS:
        residuals = np.bincount(speaker_numbers, residuals)
    count = len(residuals)
    margin = np.inf
    if count > 1:
        margin = stdtrit(count - 1, 0.975) * np.sqrt(count / (count - 1) * (residuals**2).sum()) / total
    figures = (before.sum() / total, after.sum() / total, difference - margin, difference + margin)
    return Change(*map(float, figures))


class Score(NamedTuple):
    """Counts for each speaker. As a string, it is the line that Kaldi's `compute-wer` prints.

    Args:
        speakers: Their names, in the order of the rows below.
        words: The number of reference words, (speakers,).
        edits: The insertions, deletions and substitutions, (speakers, 3).
    """

    speakers: list[str]
    words: np.ndarray
    edits: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The number of word errors of each speaker."""
        return self.edits.sum(axis=1)

    @property
    def wer(self) -> float:
        """The word error rate of all speakers together, in percent."""
        return float(100 * self.errors.sum() / self.words.sum())

    def interval(self) -> tuple[float, float]:
        """Find the 95% interval of `wer`, by a bootstrap over speakers."""
        return bootstrap_rate(self.errors, self.words)

    def p_value(self, other: Score) -> float:
        """Test for a difference either way, by swapping the two systems at random for each speaker.

        Args:
            other: Another system's score on the same speakers.
        """
        differences = self.errors - other.errors
        signs = np.random.default_rng(0).choice([-1, 1], (RESAMPLES, len(differences)))
        is_as_large = np.abs(signs @ differences) >= abs(differences.sum())
        # The observed difference counts as one more draw, so that p is never 0.
        return float((1 + is_as_large.sum()) / (1 + RESAMPLES))

    def __str__(self) -> str:
        insertions, deletions, substitutions = self.edits.sum(axis=0)
        return (
            f"%WER {self.wer:.2f} [ {self.errors.sum()} / {self.words.sum()},"
            f" {insertions} ins, {deletions} del, {substitutions} sub ]"
        )
