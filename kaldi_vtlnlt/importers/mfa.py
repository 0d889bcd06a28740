"""Reading a folder of recordings as Montreal Forced Aligner (MFA) does.

An acoustic model must be adapted on the same utterances, channels and speakers that MFA will later align with it. So
this reader copies the rules of MFA 3.4, even where our general folder reader would guess the user's intent better.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from ..kaldi.data.recordings import looks_like_audio
from ..kaldi.tables.reader import FormatError
from ..support.errors import VtlnError, import_extra, log, require, warn_about
from ..support.processes import Switches
from ..support.walking import corpus_files
from .corpus import MAX_SECONDS, Utterance
from .lists import RecordingIndex, read_list, read_timed_table
from .speakers import is_adult_role, plain_label, speaker_in_name, suggest_speakers
from .table import is_our_table
from .transcripts import TRANSCRIPT_EXTENSIONS, file_content, parsing, read_text
from .words import Vocabulary

# If several files have the same base name, MFA uses the first extension in this order.
_AUDIO_EXTENSIONS = (".wav", ".flac", ".ogg", ".aiff", ".mp3", ".opus")
_TEXT_EXTENSIONS = (".lab", ".txt", ".textgrid")

_OTHER_TEXT_EXTENSIONS = {*TRANSCRIPT_EXTENSIONS} - {*_TEXT_EXTENSIONS}
_TABLE_EXTENSIONS = (".csv", ".tsv")
_NAMELESS_TIERS = ("utterance", "utterances", "text", "texts", "word", "words")
_SECOND_FIELD = "prosodylab"  # the --speaker_characters for names such as experiment_speaker_item

_NO_TRANSCRIPT = "MFA skips a recording without words in a .lab, .txt or TextGrid beside it"
_BAD_TRANSCRIPT = "MFA cannot read its transcript"
_ONLY_ALIGNED = "MFA fails on a TextGrid with only word and phone tiers. Add a .lab file or an utterance tier"
_BAD_FORMAT = "MFA does not read this audio format. Convert it to WAV"
_SAME_NAME = "MFA reads only one of the recordings with this name"
UNUSABLE_FILES = (_BAD_TRANSCRIPT, _ONLY_ALIGNED, _BAD_FORMAT)  # MFA aligns nothing of such a recording


@dataclass(frozen=True)
class MfaCorpus:
    """A folder in MFA's corpus layout, or a single recording in such a folder.

    Attributes:
        folder: The folder, as an absolute path.
        transcripts: The transcript file of each recording that MFA aligns.
        skipped: The reason why MFA skips each of the other recordings.
        speakers: Each recording's speaker, unless the tiers of its TextGrid name the speakers.
        speaker_characters: The value of MFA's --speaker_characters that gives these speakers: "" for MFA's default of
            one speaker per folder, and None if no value does.
    """

    folder: Path
    transcripts: dict[Path, Path]
    skipped: dict[Path, str]
    speakers: dict[Path, str]
    speaker_characters: str | None

    @classmethod
    def find(cls, speech: Path, name_pattern: str | None) -> MfaCorpus | None:
        """Pair the recordings with their transcripts, or return None if the speech has another layout.

        Raises:
            VtlnError: If `name_pattern`, which is the value of --speaker-in-name, fits no file.
        """
        speech = Path(os.path.abspath(speech))
        if not speech.exists() or (speech / "wav.scp").exists() or (speech / "feats.scp").exists():
            return None
        folder = speech if speech.is_dir() else speech.parent
        files = corpus_files(speech) if speech.is_dir() else sorted(folder.iterdir())
        by_name = {(path.with_suffix(""), path.suffix.lower()): path for path in files}

        def namesake(path: Path, extensions: Sequence[str]) -> Path | None:
            return next(filter(None, (by_name.get((path.with_suffix(""), each)) for each in extensions)), None)

        transcripts, skipped = {}, {}
        for path in files if speech.is_dir() else [speech]:
            if path.suffix.lower() in TRANSCRIPT_EXTENSIONS or not looks_like_audio(path):
                continue
            if (audio := namesake(path, _AUDIO_EXTENSIONS)) != path:
                skipped[path] = _SAME_NAME if audio else _BAD_FORMAT
            elif transcript := namesake(path, _TEXT_EXTENSIONS):
                transcripts[path] = transcript
            else:
                skipped[path] = _NO_TRANSCRIPT
        if not transcripts:
            return None
        if len(skipped) > len(transcripts):
            elsewhere = _transcribed_in_other_formats([*transcripts, *skipped], files)
            if len(elsewhere & skipped.keys()) > len(transcripts):
                return None
        stems = {path.with_suffix("") for path in (*transcripts, *skipped)}
        texts = [path for path in files if speech.is_dir() and path.suffix.lower() in (".lab", ".textgrid")]
        warn_about(
            [str(path.relative_to(folder)) for path in texts if path.with_suffix("") not in stems],
            "transcripts are not used, as their folder has no recording of the same name",
        )
        speakers = _name_speakers([*transcripts, *skipped], folder, name_pattern)
        option = _speaker_characters({path: speakers[path] for path in transcripts}, name_pattern)
        return cls(folder, transcripts, skipped, speakers, option)

    def read(self, wanted: str | None = None) -> list[Utterance]:
        """Read the utterances. A damaged transcript gives a warning, or with --strict a `VtlnError`.

        `wanted` is the value of --speakers, which the caller applies to the result.
        """
        found = {recording: self._read_recording(recording) for recording in self.transcripts}
        if self.speaker_characters != "":
            found = _merge_tiers(found, wanted)
        found |= {recording: [Utterance(left_out=reason)] for recording, reason in self.skipped.items()}
        warn_about(
            [each.source for utterances in found.values() for each in utterances if each.text.startswith("\ufeff")],
            "transcripts start with a byte order mark, which makes their first word OOV for MFA. Save them without it",
        )
        is_by_tier = any(each.speaker for utterances in found.values() for each in utterances)
        if self.speaker_characters == "" and len(set(self.speakers.values())) == 1 and not is_by_tier:
            in_top = [path.relative_to(self.folder) for path in self.transcripts if path.parent == self.folder]
            if len(in_top) > 1:
                suggest_speakers(in_top, self.folder.name)
        return [
            utterance._replace(speaker=utterance.speaker or self.speakers[path], file=str(path), key=path.stem)
            for path, utterances in found.items()
            for utterance in utterances
        ]

    def _read_recording(self, recording: Path) -> list[Utterance]:
        path = self.transcripts[recording]
        source = os.path.relpath(path, self.folder)
        try:
            is_textgrid = path.suffix.lower() == ".textgrid"
            utterances = self._read_textgrid(path, recording) if is_textgrid else [_read_lab(path)]
        except FormatError as error:
            require(not Switches.current().strict, f"{path}: {error}")
            log.warning("%s is not used: %s", path, error)
            return [Utterance(source=source, left_out=_BAD_TRANSCRIPT)]
        found = [each._replace(source=source) for each in utterances if each.text or each.left_out]
        return found or [Utterance(source=source, left_out=_NO_TRANSCRIPT)]

    def _read_textgrid(self, path: Path, recording: Path) -> list[Utterance]:
        """Make each labelled interval an utterance, and each tier a speaker.

        In a stereo recording, the first half of the tiers is on the left channel and the second half on the right.
        """
        tiers = _read_tiers(path)
        seconds, num_channels = _length_and_channels(recording)
        is_aligned = any(name.endswith("phones") for name, _ in tiers)  # MFA's output tiers are not transcripts
        has_speaker_tiers = self.speaker_characters == ""
        utterances, num_spoken = [], 0
        channels = {}  # by MFA's name for the speaker
        for number, (name, intervals) in enumerate(tiers):
            if intervals is None or name.lower() == "notes" or (is_aligned and name.endswith(("words", "phones"))):
                continue
            speaker = name.strip() if name.strip() not in _NAMELESS_TIERS else ""
            channel = int(number >= len(tiers) / 2) if num_channels == 2 else None
            channels[speaker if speaker and has_speaker_tiers else self.speakers[recording]] = channel
            num_spoken += bool(intervals)
            for start, end, text in intervals:
                span = (start, min(end, seconds) if start < seconds else end)
                utterances.append(Utterance(text, speaker, span, (speaker,), is_adult_role(speaker), channel=channel))
        if num_spoken > 1 and not has_speaker_tiers:
            log.warning("%s: MFA treats all its tiers as one speaker when speakers come from file names.", path)
        if utterances or not is_aligned:
            return utterances

        # MFA falls back on the words of the earlier alignment, but crashes unless their speaker has an utterance tier.
        for name, intervals in tiers:
            if name.endswith("words"):
                speaker = name.partition(" - ")[0] if " - " in name else ""
                if (speaker or self.speakers[recording]) not in channels:
                    return [Utterance(left_out=_ONLY_ALIGNED)]
                words = " ".join(text for _, _, text in intervals or ())
                channel = channels[speaker or self.speakers[recording]]
                utterances.append(Utterance(words, speaker, is_adult=is_adult_role(speaker), channel=channel))
        return utterances


def _merge_tiers(found: dict[Path, list[Utterance]], wanted: str | None) -> dict[Path, list[Utterance]]:
    """Drop the tier names, as MFA does when speakers come from file names, except on tiers that are to be left out.

    Those are the tiers that `wanted`, the value of --speakers, excludes by name, and by default the adults' tiers. They
    stay separate speakers, because only whole speakers are left out.
    """
    patterns = [pattern.strip() for pattern in (wanted or "").split(",")]
    excluded = [plain_label(pattern[1:]) for pattern in patterns if pattern.startswith("-")]
    has_children = any(each.text and not each.is_adult for utterances in found.values() for each in utterances)
    keeps_adults = "all" in patterns or not has_children

    def merged(utterance: Utterance) -> Utterance:
        tier = plain_label(utterance.speaker)
        is_excluded = any(tier == pattern or fnmatchcase(tier, pattern) for pattern in excluded)
        if is_excluded or (utterance.is_adult and not keeps_adults):
            return utterance
        return utterance._replace(speaker="", labels=(), is_adult=False)

    return {recording: list(map(merged, utterances)) for recording, utterances in found.items()}


def _transcribed_in_other_formats(recordings: Sequence[Path], files: Sequence[Path]) -> set[Path]:
    """Find the recordings that have a transcript which MFA does not read, such as subtitles or a row of a table."""
    outputs = {path.parent for path in files if path.name == "adapt.json"}
    index, found = RecordingIndex(recordings), set()
    for path in files:
        if not outputs.isdisjoint(path.parents):
            continue
        if path.suffix.lower() in _OTHER_TEXT_EXTENSIONS:
            name = path.stem if index.has(path.stem) else Path(path.stem).stem  # as in a.en.vtt
            found.update(index.find(name, path.parent.parts) or _listed_with_words(path, index))
        elif path.suffix.lower() in _TABLE_EXTENSIONS and not is_our_table(path):
            found.update(_listed_with_words(path, index))
    return found


def _listed_with_words(table: Path, index: RecordingIndex) -> list[Path]:
    """List the recordings whose words a table gives."""
    vocabulary = Vocabulary([])
    with suppress(FormatError), _without_logging():  # if the table is used, the general reader reports its faults
        if index.has(table.stem) and read_timed_table(table, vocabulary):
            return index.find(table.stem, table.parent.parts)
        listed = read_list(table, index, vocabulary)
        first_row = re.split(r"[\t|;,()]", read_text(table, vocabulary).partition("\n")[0])
        has_headers = not any(index.name_in(cell.strip('"')) for cell in first_row)
        if not (listed.is_guessed and has_headers):  # a column such as "task" has words too
            return [path for path, utterances in listed.utterances.items() if any(each.text for each in utterances)]
    return []


@contextmanager
def _without_logging() -> Iterator[None]:
    was_disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was_disabled


def _read_lab(path: Path) -> Utterance:
    try:
        return Utterance(" ".join(file_content(path).decode().split()))
    except UnicodeDecodeError as error:
        raise FormatError("it is not UTF-8, so MFA skips it. Save it as UTF-8.") from error


def _read_tiers(path: Path) -> list[tuple[str, list[tuple[float, float, str]] | None]]:
    """Read the name and the labelled intervals of each tier. A point tier has None.

    This makes the same call to praatio as MFA, so that it refuses the same files.
    """
    textgrid, errors = (import_extra(f"praatio.{name}", "engine") for name in ("textgrid", "utilities.errors"))
    file_content(path)  # refuses a named pipe, on which praatio would wait
    with parsing("TextGrid in text form"):
        try:
            grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=False, reportingMode="silence")
        except UnicodeError as error:
            raise FormatError("it is not UTF-8 or UTF-16 text, so MFA skips it. Save it as UTF-8 text.") from error
        except errors.DuplicateTierName as error:
            raise FormatError("two of its tiers have the same name, so MFA skips it. Rename one.") from error
    tiers = []
    for tier in grid.tiers:
        has_intervals = isinstance(tier, textgrid.IntervalTier)
        entries = tier.entries if has_intervals else []
        intervals = [(round(start, 4), round(end, 4), text.strip()) for start, end, text in entries]
        tiers.append((tier.name, [interval for interval in intervals if interval[2]] if has_intervals else None))
    if not all(abs(time) <= MAX_SECONDS for _, intervals in tiers for *times, _ in intervals or () for time in times):
        raise FormatError(f"it has a time beyond the limit of {MAX_SECONDS} seconds.")
    return tiers


def _length_and_channels(recording: Path) -> tuple[float, int]:
    import soundfile

    if recording.is_file():  # opening a named pipe would wait
        with suppress(soundfile.SoundFileError, OSError):
            header = soundfile.info(os.fsencode(recording))
            return header.duration, header.channels
    return MAX_SECONDS, 1  # reading the audio will report the fault


def _name_speakers(recordings: Sequence[Path], folder: Path, name_pattern: str | None) -> dict[Path, str]:
    """Return each recording's speaker, from --speaker-in-name or else from the name of its parent folder."""
    if not name_pattern:
        return {path: path.parent.name for path in recordings}
    in_name = {path: speaker_in_name(name_pattern, path.relative_to(folder)) for path in recordings}
    unnamed = [str(path.relative_to(folder)) for path in recordings if not in_name[path]]
    if len(unnamed) == len(recordings):
        raise VtlnError(f"--speaker-in-name={name_pattern} does not fit any file's name, such as {unnamed[0]}.")
    warn_about(unnamed, f"--speaker-in-name={name_pattern} does not fit these files, so the folder names the speaker")
    return {path: in_name[path] or path.parent.name for path in recordings}


def _speaker_characters(speakers: dict[Path, str], name_pattern: str | None) -> str | None:
    """Find the value of MFA's --speaker_characters that groups the recordings into the same speakers."""
    if not name_pattern or name_pattern.isdecimal():
        return str(int(name_pattern)) if name_pattern else ""
    stems = [path.stem for path in speakers]
    groupings = {"": [path.parent.name for path in speakers]}
    # Try the length of the speaker names first, so that MFA uses the same names where possible.
    for length in (max(map(len, speakers.values())), *range(1, max(map(len, stems)) + 1)):
        groupings[str(length)] = [stem[:length] for stem in stems]
    if all("_" in stem for stem in stems):
        groupings[_SECOND_FIELD] = [stem.split("_")[1] for stem in stems]
    for value, names in groupings.items():
        if len(set(zip(names, speakers.values(), strict=True))) == len(set(names)) == len(set(speakers.values())):
            return value
    return None
