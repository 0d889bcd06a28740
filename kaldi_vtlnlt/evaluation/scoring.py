"""Word error rates, with intervals and paired tests over speakers."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..kaldi.data.datadir import read_utt2spk
from ..support.atomic import PathLike
from ..support.errors import abbreviate_keys, import_extra, require
from ..support.textfile import c_sorted, fields, read_map

_RESAMPLES = 10_000


class Score(NamedTuple):
    """Counts for each speaker."""

    speakers: list[str]
    words: np.ndarray
    edits: np.ndarray  # (speakers, 3): insertions, deletions, substitutions

    @property
    def errors(self) -> np.ndarray:
        return self.edits.sum(axis=1)

    @property
    def wer(self) -> float:
        return float(100 * self.errors.sum() / self.words.sum())

    def interval(self) -> tuple[float, float]:
        """The central 95% of a bootstrap over speakers."""
        draws = np.random.default_rng(0).integers(len(self.words), size=(_RESAMPLES, len(self.words)))
        rates = 100 * self.errors[draws].sum(axis=1) / np.maximum(self.words[draws].sum(axis=1), 1)
        low, high = np.percentile(rates, [2.5, 97.5])
        return float(low), float(high)

    def p_value(self, other: Score) -> float:
        """Two-sided, from swapping the two systems at random for each speaker."""
        differences = self.errors - other.errors
        signs = np.random.default_rng(0).choice([-1, 1], (_RESAMPLES, len(differences)))
        return float((1 + (np.abs(signs @ differences) >= abs(differences.sum())).sum()) / (1 + _RESAMPLES))

    def __str__(self) -> str:
        insertions, deletions, substitutions = self.edits.sum(axis=0)
        return (
            f"%WER {self.wer:.2f} [ {self.errors.sum()} / {self.words.sum()},"
            f" {insertions} ins, {deletions} del, {substitutions} sub ]"
        )


def score(data_dir: PathLike, hypotheses: PathLike) -> Score:
    """Print the word error rate.

    Words are compared whatever their letter case.

    Args:
        data_dir: A data directory, whose text file has the references.
        hypotheses: A file in the format of text, such as the hyp.txt of decode.

    Returns:
        Each speaker's counts of words and errors. From Python, nothing is printed.

    Example:
        kaldi-vtlnlt score data/kids exp/mono/decode_kids/hyp.txt
    """
    edit_distance = import_extra("kaldialign", "engine").edit_distance
    references, found = read_map(Path(data_dir) / "text", allow_empty=True), read_map(hypotheses, allow_empty=True)
    utt2spk = read_utt2spk(Path(data_dir), references)
    for name, keys in ((hypotheses, found), (f"{data_dir}/utt2spk", utt2spk)):
        missing = [key for key in references if key not in keys]
        require(not missing, f"{name}: it lacks the utterances {abbreviate_keys(missing)}.")
    counts = {speaker: np.zeros(4, int) for speaker in c_sorted({utt2spk[key] for key in references})}
    for key, text in references.items():
        words, heard = fields(text.casefold()), fields(found[key].casefold())
        edits = edit_distance(words, heard) if words else {"ins": len(heard), "del": 0, "sub": 0}
        counts[utt2spk[key]] += [len(words), edits["ins"], edits["del"], edits["sub"]]
    table = np.array(list(counts.values())).reshape(-1, 4)
    require(table[:, 0].sum(), f"{data_dir}/text: it has no words.")
    return Score(list(counts), table[:, 0], table[:, 1:])
