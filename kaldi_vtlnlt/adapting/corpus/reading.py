"""Reading the user's speech, in whatever form it comes, as a corpus.

folder, manifests or data directory -> stretches of speech -> the chosen speakers' -> spelt as the model does
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...kaldi.data.audio import MIN_SEGMENT, looks_like_audio
from ...kaldi.data.datadir import DataDir
from ...options import warn_unused
from ...support.errors import abbreviate_keys, log, require, warn_about
from ...support.textfile import c_sorted, to_bytes
from ...support.walking import walk
from .folders import read_folder
from .manifests import MANIFEST_ENDING, is_manifest, read_manifests, with_partner
from .speakers import choose_speakers
from .transcripts import TO_THE_END, Stretch, Turn, without_labels
from .turns import Corpus, Recording, counted
from .words import Vocabulary, counting_unit, plain_words

_MAX_OVERLAP = 0.25  # of a turn, in which others speak too
_WORDS_SHOWN = 10


def read_corpus(
    speech: Path,
    vocabulary: Vocabulary,
    *,
    needs_audio: bool,
    speakers: str | None = None,
    speaker_in_name: str | None = None,
) -> Corpus:
    """Read the speech, spell its transcripts as the model does, and say what was found.

    Of a data directory the features are taken if it has them, unless the model `needs_audio`. The other options are
    those of `adapt`.
    """
    require(
        speech.exists(),
        f"{speech}: no such directory or file. Pass a folder of recordings, a data directory or a Lhotse manifest.",
    )
    data = _open_data_dir(speech, needs_audio)
    manifests = [] if data else _find_manifests(speech)
    if data or manifests:
        warn_unused("where the speech has a table of its speakers", speaker_in_name=speaker_in_name)

    if data:
        stretches = choose_speakers(_read_data_dir(data, vocabulary), speakers)
        chosen = {stretch.speaker for stretch in stretches}
        data = replace(data, speakers=tuple(each for each in data.speakers if each.name in chosen or not speakers))
        table = data.table
    else:
        found = read_manifests(manifests) if manifests else read_folder(speech, vocabulary, speaker_in_name)
        found = _with_ids(found)
        stretches = _without_unusable(choose_speakers(found, speakers), found)
        require(stretches, f"{speech}: its transcripts mark no speech that can be used.")
        table = manifests[0] if manifests else speech if speech.is_dir() else speech.parent

    by_speaker: dict[str, list[Recording]] = {}
    for recording in _spell(stretches, vocabulary):
        by_speaker.setdefault(recording.speaker, []).append(recording)
    corpus = Corpus(table, {name: by_speaker[name] for name in c_sorted(by_speaker)}, data)
    is_cut = data or any(stretch.utterance.segment for stretch in stretches)
    log.info(
        "%s: %s of %s, %d with a transcript.",
        speech,
        counted(len(stretches), "utterance" if is_cut else "recording"),
        counted(len(by_speaker), "speaker"),
        sum(recording.transcript is not None for recording in corpus.recordings),
    )
    return corpus


def _open_data_dir(speech: Path, needs_audio: bool) -> DataDir | None:
    has_audio, has_features = (speech / "wav.scp").exists(), (speech / "feats.scp").exists()
    if not has_audio and not has_features:
        return None
    require(has_audio or not needs_audio, f"{speech}: it has no wav.scp. Vosk takes audio, and no features.")
    return DataDir.read(speech, audio=needs_audio or not has_features)


def _find_manifests(speech: Path) -> list[Path]:
    """List the manifests that `speech` stands for. A folder does so only if it has no recordings."""
    if speech.is_dir():
        manifests = [path for path in sorted(speech.iterdir()) if is_manifest(path)]
        if not manifests or any(map(looks_like_audio, walk(speech, skip_hidden=True))):
            return []
        log.info("Reading the manifests %s.", abbreviate_keys([path.name for path in manifests]))
        return manifests
    if MANIFEST_ENDING.fullmatch(speech.name):
        return with_partner(speech)
    require(
        looks_like_audio(speech),
        f"{speech}: it is neither a recording nor a Lhotse manifest (.jsonl or .json, gzipped or not). Unpack an"
        " archive. For a transcript or a list, pass the folder that holds it and the recordings.",
    )
    return []


def _read_data_dir(data: DataDir, vocabulary: Vocabulary) -> list[Stretch]:
    lines = data.optional_map("text")
    # Together, the lines that are not UTF-8 show their code page better than each alone.
    foreign = [key for key, line in lines.items() if re.search("[\udc80-\udcff]", line)]
    decoded = vocabulary.decode(b"\n".join(to_bytes(lines[key]) for key in foreign))
    lines |= zip(foreign, decoded.split("\n"), strict=False)
    return [
        Stretch(utterance, speaker.name, Turn(without_labels(lines.get(utterance.key, ""))))
        for speaker in data.speakers
        for utterance in speaker.utterances
    ]


def _with_ids(stretches: Sequence[Stretch]) -> list[Stretch]:
    """Turn names into ids as Kaldi wants them: each utterance's starts with its speaker's."""
    speaker_ids: dict[str, str] = {}
    taken: set[str] = set()
    keys: set[str] = set()
    renamed = []
    for utterance, speaker, turn in stretches:
        if speaker not in speaker_ids:
            speaker_ids[speaker] = _new_id(speaker, taken)
        name = f"{speaker_ids[speaker]}-{utterance.key.removeprefix(f'{speaker}-')}"
        if utterance.segment:
            name += f"-{round(utterance.segment[0] * 100):07d}"
        renamed.append(Stretch(utterance._replace(key=_new_id(name, keys)), speaker_ids[speaker], turn))
    return renamed


def _new_id(name: str, taken: set[str]) -> str:
    """Make an id without white space, and note it as taken. Where two names would give the same, one gets a number."""
    stem = re.sub(r"[\s\x00-\x1f]+", "_", name) or "speaker"
    candidate = stem
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{stem}_{number}"
    taken.add(candidate)
    return candidate


def _without_unusable(stretches: Sequence[Stretch], everybody: Sequence[Stretch]) -> list[Stretch]:
    """Leave out turns that are too short to be speech, and those that others talk over."""
    timed: dict[object, list[Stretch]] = {}
    for stretch in everybody:
        if stretch.utterance.segment:
            timed.setdefault((stretch.utterance.entry, stretch.utterance.channel), []).append(stretch)
    short, overlapped = set(), set()
    for turns in timed.values():
        starts, ends = np.array([turn.utterance.segment for turn in turns]).T
        ends[ends == TO_THE_END] = np.inf
        voices = np.array([turn.speaker for turn in turns])
        for turn, start, end in zip(turns, starts, ends, strict=True):
            others = voices != turn.speaker
            overlap = (np.minimum(ends[others], end) - np.maximum(starts[others], start)).clip(min=0).sum()
            if start < 0 or end - start < MIN_SEGMENT + 0.001:
                short.add(turn.utterance.key)
            elif overlap > _MAX_OVERLAP * (end - start):
                overlapped.add(turn.utterance.key)
    keys = [stretch.utterance.key for stretch in stretches]
    if all(key in overlapped or key in short for key in keys):
        warn_about(sorted(overlapped.intersection(keys)), "all turns overlap those of others, so voices may be mixed")
        overlapped.clear()
    warn_about([key for key in keys if key in short], f"turns last no more than {MIN_SEGMENT} s, and are left out")
    if left_out := [key for key in keys if key in overlapped]:
        log.info("Left out, as others talk over them (%d): %s.", len(left_out), abbreviate_keys(left_out))
    return [stretch for key, stretch in zip(keys, stretches, strict=True) if key not in short and key not in overlapped]


def _spell(stretches: Sequence[Stretch], vocabulary: Vocabulary) -> list[Recording]:
    """Spell the transcripts as the model does, and set aside those whose errors would say nothing of the speech."""
    vocabulary.numbers.clear()  # of cells that were only tried
    spelt = {stretch.utterance.key: vocabulary.spell(stretch.turn.text) for stretch in stretches}
    # An empty transcript is more often one that nobody wrote than one of silence.
    spelt = {key: words for key, words in spelt.items() if plain_words(" ".join(words))}
    if vocabulary.code_pages:
        log.info(
            "Text that is not UTF-8 is read as %s, which fits the model's words best.", ", ".join(vocabulary.code_pages)
        )
    if vocabulary.numbers:
        readings = [f'{number} as "{words}"' for number, words in vocabulary.numbers.items()]
        log.info("Numbers in digits are read: %s.", abbreviate_keys(readings, 3))

    counts = {key: vocabulary.count_unknown(words) for key, words in spelt.items()}
    aside = {key for key, (unknown, total) in counts.items() if unknown > total / 2}
    # Where most of a speaker's transcripts are foreign, the others likely are too, with a few words known by chance.
    speaker_of = {stretch.utterance.key: stretch.speaker for stretch in stretches}
    bad, all_of = Counter(speaker_of[key] for key in aside), Counter(speaker_of[key] for key in spelt)
    aside |= {key for key in spelt if counts[key][0] and bad[speaker_of[key]] > all_of[speaker_of[key]] / 2}

    kept = {key: " ".join(words) for key, words in spelt.items() if key not in aside}
    if aside:
        log.warning(
            "%d of %s are set aside, as the model lacks most of their words: %s. The commonest unknown words: %s. Are"
            " they in the model's language and script? Their speech is still used, but no errors are counted in it.",
            *(
                len(aside),
                counted(len(spelt), "transcript"),
                abbreviate_keys([key for key in spelt if key in aside], 3),
            ),
            _commonest_unknown([spelt[key] for key in spelt if key in aside], vocabulary),
        )
    if unknown := sum(counts[key][0] for key in kept):
        log.warning(
            "the model lacks %d of the transcripts' %s, which count as errors before and after. The commonest: %s.",
            *(unknown, counted(sum(counts[key][1] for key in kept), counting_unit(" ".join(kept.values())))),
            _commonest_unknown([spelt[key] for key in kept], vocabulary),
        )
    return [Recording(each.utterance, each.speaker, kept.get(each.utterance.key)) for each in stretches]


def _commonest_unknown(transcripts: Sequence[Sequence[str]], vocabulary: Vocabulary) -> str:
    counts = Counter(word for words in transcripts for word in words if word not in vocabulary)
    return ", ".join(f"{word[:30]} ({count})" for word, count in counts.most_common(_WORDS_SHOWN))
