"""Reading the user's speech, in any supported layout, as a `Corpus`.

The stages: read a folder, manifests, a data directory or a table; make Kaldi ids; select the speakers; validate the
times; spell the transcripts as the model does; reject implausible transcripts.
"""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..kaldi.data.datadir import DataDir, StoredUtterance, read_audio_utterances
from ..kaldi.data.recordings import looks_like_audio
from ..options import warn_unused
from ..support.errors import VtlnError, abbreviate_keys, log, require, shorten, warn_about
from ..support.textfile import to_bytes
from ..support.walking import corpus_files
from .corpus import MAX_SECONDS, Corpus, Utterance, counted, warn_by_reason
from .folders import read_folder
from .ids import with_ids
from .manifests import MANIFEST_NAME, is_manifest, read_manifests, with_partner
from .mfa import MfaCorpus
from .speakers import ADULT, NOT_CHOSEN, choose_speakers
from .table import TABLE, is_table, read_table
from .times import implausible_transcripts, within_recordings, without_overlaps
from .words import Vocabulary, counting_unit

MOSTLY_OOV = "the model lacks most of the words"

_WORDS_SHOWN = 10


def read_corpus(
    speech: Path,
    vocabulary: Vocabulary,
    *,
    needs_audio: bool,
    speakers: str | None = None,
    speaker_in_name: str | None = None,
    mfa_corpus: MfaCorpus | None = None,
) -> Corpus:
    """Read the speech, spell its transcripts as the model does, and log what was found.

    A data directory's features are used if it has any, unless the model `needs_audio`. With `mfa_corpus`, the speech
    is read as MFA reads it. The other options are those of `adapt`.

    Raises:
        VtlnError: If the speech is missing, damaged or beyond a limit, or none of it can be used.
    """
    require(
        speech.exists(),
        f"{speech}: no such directory or file. Pass a folder of recordings, a data directory or a Lhotse manifest.",
    )
    data = _open_data_dir(speech, needs_audio)
    has_table = is_table(speech)
    manifests = [] if data or has_table or mfa_corpus else _find_manifests(speech)
    if data or manifests or has_table:
        warn_unused("where the speech has a table of its speakers", speaker_in_name=speaker_in_name)

    marked: list[Utterance] = []
    if data:
        utterances = choose_speakers(_read_data_dir(data, vocabulary), speakers)
        chosen = {utterance.speaker for utterance in utterances if not utterance.left_out}
        data = replace(data, speakers=tuple(each for each in data.speakers if each.name in chosen or not speakers))
    elif has_table:
        found = with_ids(read_table(speech, vocabulary))
        marked = [utterance for utterance in found if utterance.left_out]
        utterances = within_recordings(choose_speakers(found, speakers))
    elif mfa_corpus:
        utterances = within_recordings(choose_speakers(with_ids(mfa_corpus.read(speakers)), speakers))
    else:
        found = read_manifests(manifests) if manifests else read_folder(speech, vocabulary, speaker_in_name)
        utterances = without_overlaps(within_recordings(choose_speakers(with_ids(found), speakers)))
    _report_left_out(utterances, marked)
    table = data.table if data else manifests[0] if manifests else speech if speech.is_dir() else speech.parent
    corpus = _spell(Corpus(table, utterances, data, vocabulary), vocabulary)
    require(corpus.utterances, f"{speech}: it has no speech that can be used.")
    corpus = corpus.without_transcripts(implausible_transcripts(corpus.utterances, vocabulary))
    log.info(
        "%s: %s of %s, %d with a transcript.",
        speech,
        counted(
            len(corpus.utterances),
            "utterance" if data or any(utterance.span for utterance in corpus.utterances) else "recording",
        ),
        counted(len(corpus.speakers), "speaker"),
        sum(utterance.transcript is not None for utterance in corpus.utterances),
    )
    return corpus


def _report_left_out(utterances: Sequence[Utterance], marked: Sequence[Utterance]) -> None:
    """Warn of the utterances whose speech is not used, with one warning for each reason.

    `marked` are those that the user excluded in the left_out column of utterances.csv. They share a single warning.
    """
    warn_about([f"row {each.row} ({each.left_out})" for each in marked], "rows are marked as left_out, and not used")
    reported = {utterance.key for utterance in marked}
    reasons = {
        utterance.key: utterance.left_out
        for utterance in utterances
        if utterance.left_out not in ("", ADULT, NOT_CHOSEN) and utterance.key not in reported
    }  # `choose_speakers` has reported the speakers whom it leaves out
    warn_by_reason(utterances, reasons, "utterances are left out, each as")


def _open_data_dir(speech: Path, needs_audio: bool) -> DataDir | None:
    has_audio, has_features = (speech / "wav.scp").exists(), (speech / "feats.scp").exists()
    if not has_audio and not has_features:
        return None
    require(
        has_audio or not needs_audio,
        f"{speech}: it has no wav.scp. Vosk needs audio, not features, and so does an MFA model with pitch.",
    )
    return DataDir.read(speech, audio=needs_audio or not has_features)


def _find_manifests(speech: Path) -> list[Path]:
    """List the manifests that `speech` refers to. Those in a folder count only if the folder has no recordings."""
    if speech.is_dir():
        manifests = [path for path in sorted(speech.iterdir()) if is_manifest(path)]
        if not manifests or any(map(looks_like_audio, corpus_files(speech))):
            return []
        log.info("Reading the manifests %s.", abbreviate_keys([path.name for path in manifests]))
        return manifests
    if MANIFEST_NAME.fullmatch(speech.name):
        return with_partner(speech)
    require(
        looks_like_audio(speech),
        f"{speech}: it is neither a recording nor a Lhotse manifest (.jsonl or .json, gzipped or not). Unpack an"
        " archive. For a transcript or a list, pass the folder that holds it and the recordings."
        f" Save a corrected {TABLE} as CSV.",
    )
    return []


def _read_data_dir(data: DataDir, vocabulary: Vocabulary) -> list[Utterance]:
    lines = data.optional_map("text")
    # The code page is detected more reliably from all the non-UTF-8 lines together than from each one.
    foreign = [key for key, line in lines.items() if re.search("[\udc80-\udcff]", line)]
    decoded = vocabulary.decode(b"\n".join(to_bytes(lines[key]) for key in foreign))
    lines |= zip(foreign, decoded.split("\n"), strict=False)
    audio = _audio_of(data)
    utterances = []
    for speaker in data.speakers:
        for stored in speaker.utterances:
            key = stored.key
            shown = audio.get(key, stored)
            if not all(abs(time) <= MAX_SECONDS for time in shown.segment or ()):
                raise VtlnError(f"{data.path}: {shorten(key)} has a time beyond the limit of {MAX_SECONDS} seconds.")
            file = os.path.abspath(shown.entry) if os.path.isfile(shown.entry) else shown.entry
            utterance = Utterance(
                speaker=speaker.name, span=shown.segment, file=file, channel=shown.channel, key=key, stored=stored
            )
            utterances.append(utterance._replace(text=lines[key], source="text") if key in lines else utterance)
    return utterances


def _audio_of(data: DataDir) -> dict[str, StoredUtterance]:
    """Read each utterance's audio location from wav.scp and segments, or return {} if these cannot be read.

    utterances.csv shows the user the audio even when the data directory's stored features are used instead.
    """
    segments = data.path / "segments"
    try:
        return read_audio_utterances(data.path / "wav.scp", segments if segments.exists() else None)
    except (VtlnError, OSError):
        return {}


def _spell(corpus: Corpus, vocabulary: Vocabulary) -> Corpus:
    """Spell the transcripts as the model does, and reject those whose words are mostly out of vocabulary."""
    vocabulary.numbers.clear()  # forget the numbers in cells that were examined but not used
    spelled = {utterance.key: vocabulary.spell(utterance.text) for utterance in corpus.utterances}
    # An empty transcript more often means that nobody wrote one than that the recording is silent.
    spelled = {key: words for key, words in spelled.items() if vocabulary.scored_words(" ".join(words))}
    if vocabulary.code_pages:
        log.info(
            "Text that is not UTF-8 is read as %s, which fits the model's words best.", ", ".join(vocabulary.code_pages)
        )
    if vocabulary.numbers:
        readings = [f'{number} as "{words}"' for number, words in vocabulary.numbers.items()]
        log.info("Numbers in digits are read: %s.", abbreviate_keys(readings, 3))

    counts = {key: vocabulary.count_unknown(words) for key, words in spelled.items()}
    rejected = {key for key, (unknown, total) in counts.items() if unknown > total / 2}
    # If most of a speaker's transcripts are in another language, the rest probably are too, and match only by chance.
    speaker_of = {utterance.key: utterance.speaker for utterance in corpus.utterances}
    bad, all_of = Counter(speaker_of[key] for key in rejected), Counter(speaker_of[key] for key in spelled)
    rejected |= {key for key in spelled if counts[key][0] and bad[speaker_of[key]] > all_of[speaker_of[key]] / 2}

    kept = {key: " ".join(words) for key, words in spelled.items() if key not in rejected}
    if unknown := sum(counts[key][0] for key in kept):
        log.warning(
            "the model lacks %d of the transcripts' %s. These OOV words count as errors before and after adaptation."
            " The commonest: %s.",
            *(unknown, counted(sum(counts[key][1] for key in kept), counting_unit(" ".join(kept.values())))),
            _commonest_unknown([spelled[key] for key in kept], vocabulary),
        )
    if rejected:
        unknown_words = _commonest_unknown([spelled[key] for key in spelled if key in rejected], vocabulary)
        log.warning(
            "are the transcripts in the model's language and script? The commonest unknown words: %s.", unknown_words
        )
    corpus = replace(corpus, rows=[utterance._replace(transcript=kept.get(utterance.key)) for utterance in corpus.rows])
    return corpus.without_transcripts(dict.fromkeys(rejected, MOSTLY_OOV))


def _commonest_unknown(transcripts: Sequence[Sequence[str]], vocabulary: Vocabulary) -> str:
    counts = Counter(word for words in transcripts for word in words if word not in vocabulary)
    return ", ".join(f"{shorten(word, 40)} ({count})" for word, count in counts.most_common(_WORDS_SHOWN))
