"""Where the words of a transcript end in its alignment."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..kaldi.model.expdir import read_integer_rows, silence_phones
from ..kaldi.model.transitions import Transitions
from ..support.atomic import PathLike


class WordBoundaries:
    """Matches the aligned phones with the lexicon, so the phones need no marks of their position in the word."""

    def __init__(self, transitions: Transitions, lang_dir: PathLike) -> None:
        self._transitions = transitions
        self._silence = silence_phones(lang_dir)
        self._pronunciations: dict[int, list[list[int]]] = {}
        for word, _, *phones in read_integer_rows(Path(lang_dir) / "phones/align_lexicon.int"):
            self._pronunciations.setdefault(word, []).append(phones)

    def end_frames(self, alignment: np.ndarray, words: Sequence[int]) -> list[int]:
        """For each word, the number of frames up to its end. Empty if the alignment does not spell the words."""
        if not self._transitions.is_path(alignment):
            return []
        phone_starts = self._transitions.phone_starts(alignment)
        phones = self._transitions.phone[alignment[phone_starts]].tolist()
        phone_boundaries = [*phone_starts.tolist(), len(alignment)]
        return [phone_boundaries[end] for end in self._end_phones(phones, words)]

    def count_speech_frames(self, alignment: np.ndarray) -> int:
        is_silence = np.isin(self._transitions.phone[alignment], self._silence)
        return int((~is_silence).sum())

    def _end_phones(self, phones: list[int], words: Sequence[int]) -> list[int]:
        """For each word, the number of phones up to its end."""
        # A word can have several pronunciations, so the words so far can be matched in several ways. Each is kept
        # as its word ends, under the position that it has reached.
        matches: dict[int, list[int]] = {0: []}
        for word in words:
            extended = {}
            for position, word_ends in matches.items():
                for end in self._possible_ends(word, phones, position):
                    extended[end] = [*word_ends, end]
            matches = extended
        for position, word_ends in matches.items():
            if np.isin(phones[position:], self._silence).all():
                return word_ends
        return []

    def _possible_ends(self, word: int, phones: list[int], position: int) -> list[int]:
        """Where the word can end if it starts at `position`, or after one phone of silence there."""
        starts = [position]
        if position < len(phones) and phones[position] in self._silence:
            starts.append(position + 1)
        ends = []
        for start in starts:
            for pronunciation in self._pronunciations.get(word, []):
                end = start + len(pronunciation)
                if phones[start:end] == pronunciation:
                    ends.append(end)
        return ends
