"""The user's speech, whatever form it came in, as utterances. Each is a row of the table that `adapt` writes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ..kaldi.data.datadir import DataDir, StoredUtterance
from ..support.errors import warn_about
from ..support.textfile import c_sorted

TO_THE_END = -1.0  # as in Kaldi's segments
UNREADABLE = "its audio cannot be read"


class Utterance(NamedTuple):
    """What one speaker says: a whole recording, or a timed part of one. Each step of reading fills in more."""

    text: str = ""  # as the user wrote it
    speaker: str = ""  # the transcript's label at first, and in a corpus the id
    span: tuple[float, float] | None = None  # in seconds
    labels: tuple[str, ...] = ()  # further names that --speakers may use, such as CHAT's code and role
    is_adult: bool = False
    is_label_guessed: bool = False  # it stood in the text, where it might be a word
    source: str = ""  # the file that the text came from
    file: str = ""  # the recording, or its entry in wav.scp
    channel: int | None = None
    key: str = ""
    stored: StoredUtterance | None = None  # in a data directory, by which its audio or its features are read
    transcript: str | None = None  # words between spaces, spelt as the model does
    set_aside: str = ""  # why its text is not used
    left_out: str = ""  # why its speech is not used

    @property
    def as_stored(self) -> StoredUtterance:
        return self.stored or StoredUtterance(self.key, self.file, self.span, channel=self.channel)


@dataclass(frozen=True)
class Corpus:
    table: Path  # for messages: wav.scp, feats.scp, the folder or the manifest
    rows: list[Utterance]  # all that were found
    data: DataDir | None = None  # if the speech is a data directory

    @cached_property
    def speakers(self) -> dict[str, list[Utterance]]:
        """The utterances that are used. None of the lists is empty."""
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
        """Whether the utterances' entries are of stored features, and not of audio."""
        return self.data is not None and self.data.table.name == "feats.scp"

    def with_features(self, data: DataDir) -> Corpus:
        """Give the same speech with the entries of `data`. An utterance that has no features there is left out."""
        stored = {each.key: each for each in data.utterances}
        rows = [utterance._replace(stored=stored.get(utterance.key)) for utterance in self.rows]
        return Corpus(data.table, rows, data).without(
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
        """Set aside the text of these utterances, and name them. Their speech is still used."""
        warn_by_reason(self.rows, reasons, "transcripts are set aside, as")
        rows = [
            utterance._replace(transcript=None, set_aside=reasons[utterance.key])
            if utterance.key in reasons
            else utterance
            for utterance in self.rows
        ]
        return replace(self, rows=rows)


def warn_by_reason(utterances: Sequence[Utterance], reasons: Mapping[str, str], opening: str) -> None:
    """Name the utterances whose keys have a reason, with their transcripts' files, in one warning for each reason."""
    for reason in dict.fromkeys(reasons.values()):
        own = [utterance for utterance in utterances if reasons.get(utterance.key) == reason]
        warn_about(
            [f"{utterance.key} in {utterance.source}" if utterance.source else utterance.key for utterance in own],
            f"{opening} {reason}",
        )


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"
