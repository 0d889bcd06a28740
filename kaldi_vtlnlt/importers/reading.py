"""Reading the user's speech, in whatever form it comes, as a corpus.

folder, manifests, data directory or table -> utterances -> the chosen speakers' -> spelt as the model does -> checked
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
from ..support.errors import VtlnError, abbreviate_keys, log, require
from ..support.textfile import to_bytes
from ..support.walking import corpus_files
from .corpus import Corpus, Utterance, counted, warn_by_reason
from .folders import read_folder
from .manifests import MANIFEST_ENDING, is_manifest, read_manifests, with_partner
from .speakers import ADULT, NOT_CHOSEN, choose_speakers
from .table import read_table
from .times import doubts_by_length, within_recordings, without_overlaps
from .words import Vocabulary, counting_unit, plain_words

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
    is_table = speech.is_file() and speech.suffix.lower() in (".csv", ".tsv")
    manifests = [] if data or is_table else _find_manifests(speech)
    if data or manifests or is_table:
        warn_unused("where the speech has a table of its speakers", speaker_in_name=speaker_in_name)

    if data:
        utterances = choose_speakers(_read_data_dir(data, vocabulary), speakers)
        chosen = {utterance.speaker for utterance in utterances if not utterance.left_out}
        data = replace(data, speakers=tuple(each for each in data.speakers if each.name in chosen or not speakers))
    elif is_table:
        utterances = within_recordings(choose_speakers(_with_ids(read_table(speech, vocabulary)), speakers))
    else:
        found = read_manifests(manifests) if manifests else read_folder(speech, vocabulary, speaker_in_name)
        utterances = without_overlaps(within_recordings(choose_speakers(_with_ids(found), speakers)))
    # `choose_speakers` has named those whom it leaves out.
    reasons = {
        utterance.key: utterance.left_out
        for utterance in utterances
        if utterance.left_out not in ("", ADULT, NOT_CHOSEN)
    }
    warn_by_reason(utterances, reasons, "utterances are left out, each as")
    table = data.table if data else manifests[0] if manifests else speech if speech.is_dir() else speech.parent
    corpus = _spell(Corpus(table, utterances, data), vocabulary)
    require(corpus.utterances, f"{speech}: it has no speech that can be used.")
    corpus = corpus.without_transcripts(doubts_by_length(corpus.utterances))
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
        if not manifests or any(map(looks_like_audio, corpus_files(speech))):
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


def _read_data_dir(data: DataDir, vocabulary: Vocabulary) -> list[Utterance]:
    lines = data.optional_map("text")
    # Together, the lines that are not UTF-8 show their code page better than each alone.
    foreign = [key for key, line in lines.items() if re.search("[\udc80-\udcff]", line)]
    decoded = vocabulary.decode(b"\n".join(to_bytes(lines[key]) for key in foreign))
    lines |= zip(foreign, decoded.split("\n"), strict=False)
    audio = _audio_of(data)
    utterances = []
    for speaker in data.speakers:
        for stored in speaker.utterances:
            key = stored.key
            shown = audio.get(key, stored)
            file = os.path.abspath(shown.entry) if os.path.isfile(shown.entry) else shown.entry
            utterance = Utterance(
                speaker=speaker.name, span=shown.segment, file=file, channel=shown.channel, key=key, stored=stored
            )
            utterances.append(utterance._replace(text=lines[key], source="text") if key in lines else utterance)
    return utterances


def _audio_of(data: DataDir) -> dict[str, StoredUtterance]:
    """Find the recordings, which the table shows in place of stored features. Those can do without them."""
    segments = data.path / "segments"
    try:
        return read_audio_utterances(data.path / "wav.scp", segments if segments.exists() else None)
    except (VtlnError, OSError):
        return {}


def _with_ids(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Convert names into ids as Kaldi wants them: each utterance's starts with its speaker's."""
    speaker_ids: dict[str, str] = {}
    taken: Counter[str] = Counter()
    keys: Counter[str] = Counter()
    renamed = []
    for utterance in utterances:
        if utterance.speaker not in speaker_ids:
            speaker_ids[utterance.speaker] = _new_id(utterance.speaker, taken)
        name = f"{speaker_ids[utterance.speaker]}-{utterance.key.removeprefix(f'{utterance.speaker}-')}"
        if utterance.span:
            name += f"-{round(utterance.span[0] * 100):07d}"
        renamed.append(utterance._replace(key=_new_id(name, keys), speaker=speaker_ids[utterance.speaker]))
    return renamed


def _new_id(name: str, taken: Counter[str]) -> str:
    """Make an id without white space, and note it as taken. Where two names would give the same, one gets a number."""
    candidate = stem = re.sub(r"[\s\x00-\x1f]+", "_", name) or "speaker"
    while taken[candidate]:
        taken[stem] += 1
        candidate = f"{stem}_{taken[stem]}"
    taken[candidate] += 1
    return candidate


def _spell(corpus: Corpus, vocabulary: Vocabulary) -> Corpus:
    """Spell the transcripts as the model does, and set aside those whose errors would say nothing of the speech."""
    vocabulary.numbers.clear()  # of cells that were only tried
    spelt = {utterance.key: vocabulary.spell(utterance.text) for utterance in corpus.utterances}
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
    speaker_of = {utterance.key: utterance.speaker for utterance in corpus.utterances}
    bad, all_of = Counter(speaker_of[key] for key in aside), Counter(speaker_of[key] for key in spelt)
    aside |= {key for key in spelt if counts[key][0] and bad[speaker_of[key]] > all_of[speaker_of[key]] / 2}

    kept = {key: " ".join(words) for key, words in spelt.items() if key not in aside}
    if unknown := sum(counts[key][0] for key in kept):
        log.warning(
            "the model lacks %d of the transcripts' %s, which count as errors before and after. The commonest: %s.",
            *(unknown, counted(sum(counts[key][1] for key in kept), counting_unit(" ".join(kept.values())))),
            _commonest_unknown([spelt[key] for key in kept], vocabulary),
        )
    if aside:
        unknown_words = _commonest_unknown([spelt[key] for key in spelt if key in aside], vocabulary)
        log.warning(
            "are the transcripts in the model's language and script? The commonest unknown words: %s.", unknown_words
        )
    corpus = replace(corpus, rows=[utterance._replace(transcript=kept.get(utterance.key)) for utterance in corpus.rows])
    return corpus.without_transcripts(dict.fromkeys(aside, "the model lacks most of the words"))


def _commonest_unknown(transcripts: Sequence[Sequence[str]], vocabulary: Vocabulary) -> str:
    counts = Counter(word for words in transcripts for word in words if word not in vocabulary)
    return ", ".join(f"{word[:30]} ({count})" for word, count in counts.most_common(_WORDS_SHOWN))
