"""The user's speech as utterances, whatever its original layout. Each utterance is a row of utterances.csv."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ..kaldi.data.datadir import DataDir, StoredUtterance
from ..support.errors import warn_about
from ..support.textfile import c_sorted
from .words import Vocabulary

TO_THE_END = -1.0  # as in Kaldi's segments
MAX_SECONDS = 1_000_000  # the limit for a time in a transcript or table: over 11 days
UNREADABLE = "its audio cannot be read"


class Utterance(NamedTuple):
    """One utterance: a whole recording, or a segment of one, with its speaker and transcript.

    A file reader sets the first fields. Later steps add the Kaldi ids, the words in the model's spelling, and any
    reason for not using the transcript or the speech.
    """

    text: str = ""  # the transcript as the user wrote it
    speaker: str = ""  # the transcript's label at first; in a `Corpus`, the speaker id
    span: tuple[float, float] | None = None  # start and end in seconds
    labels: tuple[str, ...] = ()  # other names that --speakers accepts, such as CHAT's code and role
    is_adult: bool = False
    is_label_guessed: bool = False  # the speaker label was taken from running text, where it might be a word
    source: str = ""  # the file that the text came from
    file: str = ""  # the recording, or its entry in wav.scp
    channel: int | None = None
    key: str = ""  # the utterance id
    stored: StoredUtterance | None = None  # its audio or features, if the speech is a data directory
    transcript: str | None = None  # space-separated words in the model's spelling
    set_aside: str = ""  # why its transcript is rejected
    left_out: str = ""  # why its speech is not used
    row: int | None = None  # its row number, if the speech is an utterances.csv

    @property
    def description(self) -> str:
        """The id and the place where the user can correct the utterance, for messages."""
        place = f"row {self.row}" if self.row else self.source
        return f"{self.key} in {place}" if place else self.key

    @property
    def as_stored(self) -> StoredUtterance:
        return self.stored or StoredUtterance(self.key, self.file, self.span, channel=self.channel)


@dataclass(frozen=True)
class Corpus:
    """All utterances that were found, including those that are left out."""

    table: Path  # for messages: wav.scp, feats.scp, the folder or the manifest
    rows: list[Utterance]
    data: DataDir | None = None  # if the speech is a data directory
    vocabulary: Vocabulary = field(default_factory=lambda: Vocabulary([]))  # in which the transcripts are spelled

    @cached_property
    def speakers(self) -> dict[str, list[Utterance]]:
        """The utterances that are used, by speaker. No list is empty."""
        groups: dict[str, list[Utterance]] = {}
        for utterance in self.rows:
            if not utterance.left_out:
                groups.setdefault(utterance.speaker, []).append(utterance)
        return {name: groups[name] for name in c_sorted(groups)}

    @property
    def utterances(self) -> list[Utterance]:
        return [utterance for utterances in self.speakers.values() for utterance in utterances]

    @property
    def has_features(self) -> bool:
        """Whether the utterances point to stored features rather than to audio."""
        return self.data is not None and self.data.table.name == "feats.scp"

    def with_features(self, data: DataDir) -> Corpus:
        """Point the utterances to the features in `data`. An utterance that has no features there is left out."""
        stored = {each.key: each for each in data.utterances}
        rows = [utterance._replace(stored=stored.get(utterance.key)) for utterance in self.rows]
        return replace(self, table=data.table, rows=rows, data=data).without(
            [utterance.key for utterance in rows if not utterance.stored], UNREADABLE
        )

    def without(self, keys: Iterable[str], reason: str) -> Corpus:
        """Leave out the speech of these utterances."""
        chosen = set(keys)
        rows = [
            utterance._replace(left_out=utterance.left_out or reason) if utterance.key in chosen else utterance
            for utterance in self.rows
        ]
        return replace(self, rows=rows)

    def without_transcripts(self, reasons: Mapping[str, str]) -> Corpus:
        """Reject the transcripts of these utterances, with a warning. Their speech is still used, as untranscribed."""
        warn_by_reason(self.rows, reasons, "transcripts are set aside, as")
        rows = [
            utterance._replace(transcript=None, set_aside=reasons[utterance.key])
            if utterance.key in reasons
            else utterance
            for utterance in self.rows
        ]
        return replace(self, rows=rows)


def warn_by_reason(utterances: Sequence[Utterance], reasons: Mapping[str, str], opening: str) -> None:
    """Log one warning for each distinct reason, naming the utterances to which it applies.

    `reasons` maps utterance ids to reasons. Each warning is `opening` followed by the reason.
    """
    groups: dict[str, list[str]] = {}
    for utterance in utterances:
        if utterance.key in reasons:
            groups.setdefault(reasons[utterance.key], []).append(utterance.description)
    for reason, descriptions in groups.items():
        warn_about(descriptions, f"{opening} {reason}")


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"
