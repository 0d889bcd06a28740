"""Reading a folder of recordings: finding the audio, matching transcripts to it, and reporting unused files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import NamedTuple

from ..kaldi.data.recordings import looks_like_audio
from ..kaldi.tables.reader import FormatError
from ..support.errors import abbreviate_keys, log, require, shorten, warn_about
from ..support.processes import Switches
from ..support.walking import corpus_files
from .corpus import Utterance
from .labels import HEADING
from .lists import Listed, RecordingIndex, is_exact_name, read_list, read_timed_table
from .manifests import is_manifest
from .speakers import (
    is_surely_a_speaker,
    labelled_speaker,
    names_in,
    plain_label,
    speaker_in_name,
    speakers_by_folder,
    suggest_speakers,
    with_adults_apart,
)
from .table import TABLE, is_our_table
from .transcripts import ANNOTATION_TIER, DOUBTFUL_TIER, MARKS_TIER, TRANSCRIPT_EXTENSIONS, read_transcript
from .words import Vocabulary

_SIDECAR_EXTENSIONS = (*TRANSCRIPT_EXTENSIONS, ".csv", ".tsv")  # of a transcript of a single recording
_LIST_EXTENSIONS = (".csv", ".tsv", ".psv", ".jsonl", ".json", ".txt", ".trn", ".lab", ".transcription", ".list", "")
_LIST_NAMES = ("text", "prompts", "transcript", "transcripts", "transcription", "transcriptions")  # without extension
_MAY_HOLD_SPEECH = re.compile(
    r"\.(docx?|odt|rtf|pdf|pages|md|html?|xlsx?|ods|numbers|eaf|trs|exb|xml|ttml|sbv|sub|smi|lrc|stm|ctm|rttm|wrd|text"
    r"|scp|parquet|zip|tar|t?gz|7z|rar)"
)
_TRANSCRIPT_FOLDER = re.compile(r"(?i)te?xts?|labs?|labels|trn|textgrids?|subtitles|transcript(ion)?s?")
_NAME_ADDITION = re.compile(r"(?i)(\.[a-z][\w-]*|[ _-](transcript(ion)?|text|captions?|otter_ai))$")  # a.en.vtt

# The warning for each guess by which a part of a transcript is not read.
_GUESSES = {
    DOUBTFUL_TIER: "tiers are not read, as their names or times suggest annotations. If one is a speaker, rename the"
    " tier, or add its rows to the table of --dry-run",
    MARKS_TIER: 'tiers have only labels such as "speech", "silent" or "x", so they give times but no words. If the'
    " labels are the words, add them to the table of --dry-run",
    HEADING: "text above the first time stamp is taken for a heading, and not read. If it is speech, give it a label"
    " and a time stamp",
}


class _File(NamedTuple):
    """A recording, and the speaker that its folder or file name implies."""

    path: Path
    name: str  # its path below the speaker's folder
    speaker: str
    has_folder: bool  # whether a folder, the file name or a list really identifies the speaker


def read_folder(speech: Path, vocabulary: Vocabulary, name_pattern: str | None) -> list[Utterance]:
    """Read a folder of recordings, or a single one, with the transcripts that are found for them."""
    speech = Path(os.path.abspath(speech))
    folder = speech if speech.is_dir() else speech.parent
    recordings, others = _list_files(speech)
    require(recordings, _no_recordings(speech, others))
    transcripts = _Transcripts(recordings, others, vocabulary, folder)

    files = _place(recordings, folder if speech.is_dir() else speech.with_suffix(""), name_pattern)
    files = [transcripts.with_listed_speaker(file) for file in files]
    utterances = with_adults_apart(list(_placed_utterances(files, transcripts.utterances, vocabulary)))
    if not name_pattern:
        _suggest(files, utterances, folder)
    return utterances


def _list_files(speech: Path) -> tuple[list[Path], list[Path]]:
    """List the recordings, and the other files."""
    if not speech.is_dir():
        beside = [path for path in sorted(speech.parent.iterdir()) if path.name.startswith(f"{speech.stem}.")]
        return [speech], [path for path in beside if path.is_file() and not looks_like_audio(path)]
    files = corpus_files(speech)
    outputs = {path.parent for path in files if path.name == "adapt.json" and path.parent != speech}
    files = [path for path in files if not outputs or outputs.isdisjoint(path.parents)]
    is_audio = {path: path.suffix.lower() not in TRANSCRIPT_EXTENSIONS and looks_like_audio(path) for path in files}
    recordings = [path for path in files if is_audio[path]]
    others = [path for path in files if not is_audio[path]]

    if not any(path.suffix.lower() in _SIDECAR_EXTENSIONS for path in others):
        index = RecordingIndex(recordings)
        for parallel in _folders_beside(speech):
            found = [path for path in corpus_files(parallel) if index.has(path.stem)]
            if found:
                log.info("Looking for transcripts in %s.", parallel)
                others += found
    return recordings, others


def _folders_beside(folder: Path) -> list[Path]:
    try:
        beside = sorted(folder.parent.iterdir())
    except OSError:
        return []
    return [path for path in beside if _TRANSCRIPT_FOLDER.fullmatch(path.name) and path != folder and path.is_dir()]


def _no_recordings(folder: Path, others: Sequence[Path]) -> str:
    message = f"{folder}: it holds no audio or video file, and is not a data directory with wav.scp or feats.scp."
    below = [path.parent for path in others if path.name in ("wav.scp", "feats.scp")]
    below += [path for path in others if is_manifest(path) or path.name == TABLE]
    return f"{message} Pass {below[0]}?" if below else message


class _Transcripts:
    """Finds and reads each recording's transcript, and reports the files that remain unused."""

    def __init__(
        self, recordings: Sequence[Path], others: Sequence[Path], vocabulary: Vocabulary, folder: Path
    ) -> None:
        self.utterances: dict[Path, list[Utterance]] = {}
        self._listed: set[Path] = set()
        self._spellings: dict[str, str] = {}  # the first spelling of each speaker name in the lists
        self._folder = folder
        self._vocabulary = vocabulary
        self._index = RecordingIndex(recordings)
        self._audio_folders = {path.parent for path in recordings}
        # Read as an ordinary list, such a table would lose its left_out column without a word.
        tables = [path for path in others if path.suffix.lower() in (".csv", ".tsv") and is_our_table(path)]
        warn_about(self._names(tables), f"tables in the form of {TABLE} are read only if passed as the speech")
        others = [path for path in others if path not in tables]
        self._unused = dict.fromkeys(others)

        self._read_sidecars([path for path in others if path.suffix.lower() in _SIDECAR_EXTENSIONS])
        manifests = [path for path in self._unused if is_manifest(path) or path.name == "wav.scp"]
        self._read_lists(
            [path for path in self._unused if path.suffix.lower() in _LIST_EXTENSIONS and path not in manifests]
        )
        warn_about(
            self._names(manifests), "data directories and Lhotse manifests are read only if passed as the speech"
        )
        self._name_unused([path for path in self._unused if path not in manifests])

    def with_listed_speaker(self, file: _File) -> _File:
        speakers = (
            {utterance.speaker for utterance in self.utterances[file.path]} if file.path in self._listed else set()
        )
        if len(speakers) != 1 or speakers == {""}:
            return file
        (speaker,) = speakers
        return file._replace(speaker=self._spellings.setdefault(plain_label(speaker), speaker), has_folder=True)

    def _read_sidecars(self, paths: Sequence[Path]) -> None:
        owners = {path: self._owners(path) for path in paths}

        def rank(path: Path) -> tuple[bool, int, bool, int]:
            owner = owners[path][0]
            preference = _SIDECAR_EXTENSIONS.index(path.suffix.lower())
            return not is_exact_name(path.stem, owner), preference, path.parent != owner.parent, len(path.name)

        spare = []
        unread: dict[str, set[str]] = {reason: set() for reason in (ANNOTATION_TIER, *_GUESSES)}
        for path in sorted((path for path in paths if owners[path]), key=rank):
            is_table = path.suffix.lower() not in TRANSCRIPT_EXTENSIONS
            waiting = [recording for recording in owners[path] if recording not in self.utterances]
            with self._reading(path):
                utterances = read_timed_table(path, self._vocabulary) if is_table or path.suffix == ".txt" else []
                if is_table and not utterances:
                    self._unused[path] = None  # it may still be a list of recordings
                elif not waiting:
                    spare.append(path)
                else:
                    utterances = utterances or read_transcript(path, self._vocabulary)
                    for utterance in utterances:
                        if utterance.left_out in unread:
                            unread[utterance.left_out].add(utterance.speaker or os.path.relpath(path, self._folder))
                    utterances = [utterance for utterance in utterances if utterance.left_out not in unread]
                    if any(utterance.span or self._vocabulary.has_speech(utterance.text) for utterance in utterances):
                        self.utterances |= dict.fromkeys(waiting, self._from(path, utterances))
        if annotations := sorted(unread[ANNOTATION_TIER]):
            log.info("Not read, as they annotate the speech: the tiers %s.", abbreviate_keys(annotations))
        for reason, warning in _GUESSES.items():
            warn_about(sorted(unread[reason]), warning)
        if spare:
            log.info("Not read, as their recordings have another transcript: %s.", abbreviate_keys(self._names(spare)))

    def _owners(self, path: Path) -> list[Path]:
        """Find the recordings that the transcript file `path` belongs to, by their having the same base name.

        They must be in the transcript's folder or, if that has no audio, in a parallel one: wav/a.wav for txt/a.txt.
        """
        name = path.stem if self._index.has(path.stem) else _NAME_ADDITION.sub("", path.stem)
        if path.parent in self._audio_folders:
            return self._index.find(name, path.parent.parts, path.parent)
        found = self._index.find(name, path.parent.parts)
        # Only one folder's name may differ: txt/cy/a.txt does not belong to wav/ann/a.wav.
        is_parallel = sum(not self._index.has_folder(folder) for folder in path.parent.parts) <= 1
        return found if is_parallel and len({recording.parent for recording in found}) == 1 else []

    def _read_lists(self, paths: Sequence[Path]) -> None:
        """Read the transcript tables: files such as metadata.csv, whose rows give a recording's name and words.

        A table with no header for its transcript column is applied last, as that column is a guess. It only supplies
        transcripts for recordings that still have none.
        """

        def rank(path: Path) -> tuple[bool, int]:
            return not self._index.has_folder(path.parent.name), _LIST_EXTENSIONS.index(path.suffix.lower())

        lists: dict[Path, Listed] = {}
        for path in sorted(paths, key=rank):
            if path.suffix or path.name.lower() in _LIST_NAMES:
                with self._reading(path):
                    lists[path] = read_list(path, self._index, self._vocabulary)
        for path, listed in sorted(lists.items(), key=lambda item: item[1].is_guessed):
            if not listed.utterances:
                self._unused[path] = None
                continue
            self._describe(path, listed)
            for recording, utterances in listed.utterances.items():
                self._add_listed(recording, self._from(path, utterances))

    def _describe(self, path: Path, listed: Listed) -> None:
        """Log how many recordings get their transcript from the table at `path`, whose content is `listed`.

        Warn where the table contradicts a transcript read earlier, unless its transcript column was guessed.
        """
        name = os.path.relpath(path, self._folder)
        worded = {recording: utterances for recording, utterances in listed.utterances.items() if utterances[0].text}
        new = [utterances[0].text for recording, utterances in worded.items() if not self._has_words(recording)]
        log.info("%s lists %d recordings, and gives the words of %d.", name, len(listed.utterances), len(new))
        if listed.is_guessed and new:
            log.info('No header names its transcript column, so the column with "%s" is taken.', shorten(new[0]))
        differing = [
            f"{recording.name} has those of {self.utterances[recording][0].source}"
            for recording, utterances in worded.items()
            if self._has_words(recording) and self._words_in(utterances) != self._words_in(self.utterances[recording])
        ]
        if not listed.is_guessed:
            warn_about(differing, f"{name} gives other words than another file. Remove the one that is wrong")

    @contextmanager
    def _reading(self, path: Path) -> Iterator[None]:
        """Mark a file as used. If it is damaged, warn and continue, or with --strict raise a `VtlnError`."""
        del self._unused[path]
        try:
            yield
        except FormatError as error:
            require(not Switches.current().strict, f"{path}: {error}")
            log.warning("%s is not used: %s", path, error)

    def _from(self, path: Path, utterances: Iterable[Utterance]) -> list[Utterance]:
        source = os.path.relpath(path, self._folder)
        return [utterance._replace(source=source) for utterance in utterances]

    def _words_in(self, utterances: Iterable[Utterance]) -> list[str]:
        words = self._vocabulary.spell(" ".join(utterance.text for utterance in utterances))
        return self._vocabulary.scored_words(" ".join(words))

    def _has_words(self, recording: Path) -> bool:
        return any(utterance.text or utterance.span for utterance in self.utterances.get(recording, []))

    def _add_listed(self, recording: Path, utterances: list[Utterance]) -> None:
        """Store the utterances that a transcript table (such as a CSV file) gives for a recording.

        If the recording already has a transcript, that is kept, and the table can only supply a missing speaker name.
        """
        known = self.utterances.get(recording, [])
        first, second = (known, utterances) if self._has_words(recording) else (utterances, known)
        if len(second) == 1 and second[0].speaker and not any(utterance.speaker for utterance in first):
            who = second[0]
            first = [
                utterance._replace(speaker=who.speaker, is_adult=who.is_adult, left_out=who.left_out)
                for utterance in first
            ]
        elif first is known:
            return
        self.utterances[recording] = first
        self._listed.add(recording)

    def _name_unused(self, paths: Sequence[Path]) -> None:
        extensions = {path: path.suffix.lower() for path in paths}
        orphans = [path for path in paths if extensions[path] in _SIDECAR_EXTENSIONS]
        foreign = [
            path for path in paths if _MAY_HOLD_SPEECH.fullmatch(extensions[path]) or ".json" in extensions[path]
        ]
        rest = sorted(set(paths) - {*orphans, *foreign})
        warn_about(
            self._names(orphans),
            "files are not used, as they are neither named after a recording nor lists of recordings",
        )
        warn_about(
            self._names(foreign),
            "files are in a form that is not read. Unpack archives, and save transcripts as TextGrid, text or CSV",
        )
        if rest:
            log.info("Neither speech nor a transcript: %s.", abbreviate_keys(self._names(rest)))

    def _names(self, paths: Iterable[Path]) -> list[str]:
        return [os.path.relpath(path, self._folder) for path in paths]


def _place(recordings: Sequence[Path], top: Path, name_pattern: str | None) -> list[_File]:
    """Assign each recording the speaker that its folders or its file name imply."""
    paths = [path.relative_to(top) if top in path.parents else PurePath(path.name) for path in recordings]
    files = []
    unnamed = []
    for recording, path, (speaker, has_folder) in zip(
        recordings, paths, speakers_by_folder(paths, top.name), strict=True
    ):
        folders = path.parts[:-1]
        below = folders[folders.index(speaker) + 1 :] if speaker in folders else folders
        in_name = speaker_in_name(name_pattern, path) if name_pattern else None
        if name_pattern and not in_name:
            unnamed.append(str(path))
        files.append(_File(recording, "-".join([*below, path.stem]), in_name or speaker, has_folder or bool(in_name)))
    problem = f"--speaker-in-name={name_pattern} does not fit"
    require(len(unnamed) < len(files), f"{problem} any file's name, such as {paths[0]}.")
    warn_about(unnamed, f"{problem} these files, so the folder names the speaker")
    return files


def _placed_utterances(
    files: Sequence[_File], found: dict[Path, list[Utterance]], vocabulary: Vocabulary
) -> Iterator[Utterance]:
    """Yield the utterances of all recordings, each with its audio path and its speaker's name filled in.

    `found` has the utterances read from each recording's transcript. The speaker is the one that the folder or file
    name implies, unless `labelled_speaker` prefers the transcript's speaker label.
    """
    utterances_of = _usable_utterances(files, found, vocabulary)
    names: dict[str, set[str]] = {}
    for file in files:
        names.setdefault(file.speaker, set()).update(names_in(utterances_of[file.path]))
    spellings = {plain_label(file.speaker): file.speaker for file in files}  # the tier Ann is the folder ann

    for file in files:
        utterances = utterances_of[file.path]
        voices = len({plain_label(utterance.speaker) for utterance in utterances if not utterance.is_adult})
        name = f"{file.speaker}_{file.name}" if file.has_folder else file.name
        for utterance in utterances:
            label = labelled_speaker(utterance, name, voices, names[file.speaker], file.has_folder)
            speaker = spellings.setdefault(plain_label(label), label) if label else file.speaker
            yield utterance._replace(
                speaker=speaker, labels=(utterance.speaker, *utterance.labels), file=str(file.path), key=file.name
            )


def _usable_utterances(
    files: Sequence[_File], found: dict[Path, list[Utterance]], vocabulary: Vocabulary
) -> dict[Path, list[Utterance]]:
    """Decide for each recording whether to segment it as its transcript in `found` does, and return its utterances.

    If most utterances have start and end times, they stay separate, and any without times are marked as left out.
    Otherwise the whole recording becomes one utterance. Speaker labels that `_labels_hold` rejects are removed.
    """
    unlabelled = {
        file.speaker for file in files if any(each.text and not each.speaker for each in found.get(file.path, []))
    }
    usable = {}
    mixed, guesses = [], []
    for file in files:
        utterances = [
            utterance
            for utterance in found.get(file.path, [])
            if not utterance.text or vocabulary.has_speech(utterance.text)
        ]
        guesses += [utterance.speaker for utterance in utterances if utterance.is_label_guessed]
        is_timed = sum(bool(utterance.span) for utterance in utterances) > len(utterances) / 2
        has_several = len(_voices(utterances)) > 1
        if not _labels_hold(utterances, file, is_timed, others_have_none=file.speaker in unlabelled):
            if has_several or any(utterance.is_adult for utterance in utterances):
                mixed.append(utterances[0].source)
            utterances = [utterance._replace(speaker="", is_adult=False) for utterance in utterances]
        elif has_several and not is_timed:
            mixed.append(utterances[0].source)
        timed = [
            utterance if utterance.span else utterance._replace(left_out="it has no times") for utterance in utterances
        ]
        usable[file.path] = timed if is_timed else [_as_one_utterance(utterances)]
    warn_about(
        mixed,
        "transcripts may name other speakers, but have no times or lie in a speaker's folder, so each is given to one"
        " speaker. If that is wrong, add times and move them out of that folder, or correct the table of --dry-run",
    )
    if guesses:
        log.info("Taken for labels, and not for words: %s.", abbreviate_keys(sorted(set(guesses))))
    return usable


def _labels_hold(utterances: Sequence[Utterance], file: _File, is_timed: bool, others_have_none: bool) -> bool:
    """Decide whether to trust the speaker labels in one recording's transcript.

    Explicit labels, such as tier names, are always trusted. A label guessed from running text ("Ann: hello") may be
    just a word. If the folder or file name already identifies a speaker, guessed labels are trusted only to divide the
    recording among several speakers, never to give all of it to another.

    `is_timed` says that most utterances have start and end times. `others_have_none` says that some text of the speaker
    whom the folder or file name implies has no label, which counts against a guess.
    """
    if not any(utterance.is_label_guessed for utterance in utterances):
        return True
    has_speaker = any(is_surely_a_speaker(utterance, file.speaker) for utterance in utterances)
    if file.has_folder:
        return has_speaker and is_timed and len({plain_label(utterance.speaker) for utterance in utterances}) > 1
    return has_speaker or is_timed or not others_have_none


def _voices(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Return one utterance per labelled speaker, counting an adult and a child of the same name as two speakers."""
    return list({(plain_label(each.speaker), each.is_adult): each for each in utterances if each.speaker}.values())


def _as_one_utterance(utterances: Sequence[Utterance]) -> Utterance:
    """Join the utterances of a recording into one, which keeps the speaker label if there is only one label."""
    voices = _voices(utterances)
    whole = next(iter(voices), utterances[0] if utterances else Utterance())
    if len(voices) > 1:
        whole = Utterance(source=whole.source)
    return whole._replace(text=" ".join(utterance.text for utterance in utterances), span=None)


def _suggest(files: Sequence[_File], utterances: Sequence[Utterance], folder: Path) -> None:
    """Suggest --speaker-in-name where recordings that were given to one speaker may be from several."""
    speakers = {(utterance.file, utterance.speaker) for utterance in utterances}
    groups: dict[str, list[_File]] = {}
    for file in files:
        if (str(file.path), file.speaker) in speakers:  # its transcript did not name another
            groups.setdefault(file.speaker, []).append(file)
    for speaker, group in groups.items():
        if len(group) > 1 and not any(file.has_folder for file in group):
            suggest_speakers([file.path.relative_to(folder) for file in group], speaker)
    divided = [
        group for group in groups.values() if len({file.path.parent for file in group}) > 1 and group[0].has_folder
    ]
    if divided:
        log.info(
            "Subfolders such as %s belong to the speaker above them. If they are the speakers, pass"
            " --speaker-in-name='NAME/*'.",
            abbreviate_keys(sorted({str(file.path.parent.relative_to(folder)) for file in divided[0]}), 2),
        )
