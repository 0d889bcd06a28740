"""The user's speech, whatever form it came in, as each speaker's recordings."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ...kaldi.data.datadir import DataDir, Utterance


class Recording(NamedTuple):
    """A file of a folder, a timed turn in one, or an utterance of a data directory or manifest."""

    utterance: Utterance
    speaker: str
    transcript: str | None  # words between spaces, spelt as the model does

    @property
    def key(self) -> str:
        return self.utterance.key


@dataclass(frozen=True)
class Corpus:
    table: Path  # for messages: wav.scp, feats.scp, the folder or the manifest
    speakers: dict[str, list[Recording]]  # none of the lists is empty
    data: DataDir | None = None  # if the speech is a data directory

    @property
    def recordings(self) -> list[Recording]:
        return [recording for recordings in self.speakers.values() for recording in recordings]

    @property
    def has_features(self) -> bool:
        """Whether the utterances' entries are of stored features, and not of audio."""
        return self.data is not None and self.data.table.name == "feats.scp"

    def with_features(self, data: DataDir) -> Corpus:
        """Give the same speech with the entries of `data`, less the recordings that have no features there."""
        known = {recording.key: recording for recording in self.recordings}
        speakers = {
            speaker.name: [known[utterance.key]._replace(utterance=utterance) for utterance in speaker.utterances]
            for speaker in data.speakers
            if speaker.utterances
        }
        return Corpus(data.table, speakers, data)


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"
