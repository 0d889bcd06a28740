"""Word error rates, with 95% intervals and paired tests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..support.errors import abbreviate_keys, import_extra, require
from ..support.textfile import c_sorted, fields

RESAMPLES = 10_000
ENOUGH_SPEAKERS = 10  # with fewer, an interval over speakers is uninformative, so it is computed over segments


def bootstrap_rate(errors: np.ndarray, words: np.ndarray) -> tuple[float, float]:
    """Return the 95% interval of the WER in percent, by a bootstrap over speakers. Both arrays are (speakers,).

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
    """A measurement before and after adaptation, and the 95% interval (`low`, `high`) of after minus before.

    The interval is infinite if there is only one segment of speech.
    """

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
    """Compare the rates sum(before) / sum(sizes) and sum(after) / sum(sizes), with a paired Student's t interval.

    All arrays have one entry per segment of speech. For a WER, `before` and `after` are errors and `sizes` are word
    counts. The interval is over speakers if there are `ENOUGH_SPEAKERS`, and otherwise over segments. Returns None if
    `sizes` sums to 0.

    A bootstrap is not used, because `adapt` may have only a few segments. Its interval would then be far too narrow (of
    zero width for one segment), and would report noise as a gain.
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
    """The word and error counts of each speaker. As a string, it is the line that Kaldi's `compute-wer` prints.

    Args:
        speakers: The speaker ids, in the row order of `words` and `edits`.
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
        """Return the 95% interval of `wer`, by a bootstrap over speakers."""
        return bootstrap_rate(self.errors, self.words)

    def p_value(self, other: Score) -> float:
        """Return the two-sided p-value of the WER difference from `other`, by a paired permutation test over speakers.

        Args:
            other: Another system's score on the same speech.

        Raises:
            VtlnError: If the two scores have different speakers, or a speaker has different numbers of words.
        """
        unpaired = c_sorted(set(self.speakers) ^ set(other.speakers))
        require(
            not unpaired, f"a paired test needs the same speakers, but one score lacks {abbreviate_keys(unpaired)}."
        )
        row_of_speaker = {speaker: row for row, speaker in enumerate(other.speakers)}
        rows = [row_of_speaker[speaker] for speaker in self.speakers]
        unequal = [self.speakers[row] for row in np.flatnonzero(self.words != other.words[rows])]
        require(
            not unequal,
            f"a paired test needs the same references, but the word counts differ for {abbreviate_keys(unequal)}.",
        )
        differences = self.errors - other.errors[rows]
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


class ScoreComparison(NamedTuple):
    """Two systems' scores on the same speech. As a string, it is what `score --baseline` prints.

    Args:
        score: The system's score.
        baseline: The baseline's score.
        change: The WER in percent, from the baseline to the system, with the paired 95% interval of the difference.
    """

    score: Score
    baseline: Score
    change: Change

    def __str__(self) -> str:
        change = self.change
        unit = "speakers" if len(self.score.speakers) >= ENOUGH_SPEAKERS else "the utterances of these few speakers"
        outcome = (
            "lower" if change.clearly_falls else "higher" if change.clearly_rises else "not significantly different"
        )
        return (
            f"{self.score}\n{self.baseline} baseline\n"
            f"Difference {change.difference:+.2f} (95% interval {change.low:+.2f} to {change.high:+.2f},"
            f" paired over {unit}): the WER is {outcome}."
        )


class UtteranceErrors(NamedTuple):
    """The word errors of each utterance, in the order of the references."""

    speakers: list[str]
    references: list[list[str]]  # case-folded
    edits: np.ndarray  # (utterances, 3): insertions, deletions and substitutions

    @classmethod
    def align(
        cls, references: Mapping[str, str], hypotheses: Mapping[str, str], utt2spk: Mapping[str, str]
    ) -> UtteranceErrors:
        """Count each hypothesis's errors against its reference, ignoring case. A missing hypothesis counts as empty."""
        edit_distance = import_extra("kaldialign", "engine").edit_distance
        all_words = [fields(text.casefold()) for text in references.values()]
        edits = np.zeros((len(references), 3), int)
        for row, (key, reference) in enumerate(zip(references, all_words, strict=True)):
            hypothesis = fields(hypotheses.get(key, "").casefold())
            if reference:
                counts = edit_distance(reference, hypothesis)
                edits[row] = [counts["ins"], counts["del"], counts["sub"]]
            else:  # every word is an insertion
                edits[row] = [len(hypothesis), 0, 0]
        return cls([utt2spk[key] for key in references], all_words, edits)

    @property
    def words(self) -> np.ndarray:
        return np.array([len(reference) for reference in self.references], int)

    def by_speaker(self) -> Score:
        speakers = c_sorted(set(self.speakers))
        row_of_speaker = {speaker: row for row, speaker in enumerate(speakers)}
        totals = np.zeros((len(speakers), 4), int)
        rows = [row_of_speaker[speaker] for speaker in self.speakers]
        np.add.at(totals, rows, np.column_stack([self.words, self.edits]))
        return Score(speakers, totals[:, 0], totals[:, 1:])

    def compared_with(self, baseline: UtteranceErrors) -> ScoreComparison:
        """Compare with another system's errors on the same references, which must have at least one word."""
        before, after = (100 * system.edits.sum(axis=1) for system in (baseline, self))
        change = paired_change(before, after, self.words, np.array(self.speakers))
        assert change is not None
        return ScoreComparison(self.by_speaker(), baseline.by_speaker(), change)
