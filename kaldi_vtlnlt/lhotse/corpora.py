"""Corpus preparation that writes Lhotse manifests as well as Kaldi data directories."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from lhotse import Recording, RecordingSet, SupervisionSegment, SupervisionSet

from ..commands import corpora
from ..kaldi.data.datadir import DataDir
from ..support.atomic import PathLike

# As Lhotse's own recipes return them: {"train": {"recordings": ..., "supervisions": ...}, "test": ...}
Manifests = dict[str, dict[str, Any]]


def prepare_demo(output_dir: PathLike, **options: Any) -> Manifests:
    """Synthesise the demo corpus, with Lhotse manifests.

    Args:
        output_dir: Where to write the data directories, and the manifests beside them.
        **options: The options of `kaldi_vtlnlt.prepare_demo`: `adults`, `children`, `utterances` and `seed`.

    Returns:
        For "train" and for "test", the manifests "recordings" and "supervisions".

    Raises:
        VtlnError: An option is out of range, or `output_dir` cannot be written.
    """
    corpora.prepare_demo(output_dir, **options)
    return _write_manifests(Path(output_dir))


def prepare_speechocean762(corpus_dir: PathLike, output_dir: PathLike, **options: Any) -> Manifests:
    """Prepare speechocean762, with Lhotse manifests.

    Args:
        corpus_dir: The unpacked corpus.
        output_dir: Where to write the data directories, and the manifests beside them.
        **options: The options of `kaldi_vtlnlt.prepare_speechocean762`: `train_speakers`, `test_speakers` and
            `children_split`.

    Returns:
        For "train" and for "test", the manifests "recordings" and "supervisions".

    Raises:
        VtlnError: A file of the corpus is missing or malformed, an option is invalid, or `output_dir` cannot be
            written.
    """
    corpora.prepare_speechocean762(corpus_dir, output_dir, **options)
    return _write_manifests(Path(output_dir))


def prepare_tidigits(corpus_dir: PathLike, output_dir: PathLike, **options: Any) -> Manifests:
    """Prepare TIDIGITS, with Lhotse manifests.

    Args:
        corpus_dir: The directory that contains the corpus's `train` and `test`.
        output_dir: Where to write the data directories, and the manifests beside them.
        **options: The options of `kaldi_vtlnlt.prepare_tidigits`: `all_children`.

    Returns:
        For "train" and for "test", the manifests "recordings" and "supervisions".

    Raises:
        VtlnError: `corpus_dir` does not contain TIDIGITS, or `output_dir` cannot be written.
    """
    corpora.prepare_tidigits(corpus_dir, output_dir, **options)
    return _write_manifests(Path(output_dir))


def _write_manifests(output_dir: Path) -> Manifests:
    """Write and return the recording and supervision manifests of the data directories `train` and `test`."""
    manifests = {}
    for part in ("train", "test"):
        manifests[part] = _manifests_of(DataDir.read(output_dir / part, audio=True))
        for kind, manifest in manifests[part].items():
            # Write atomically. The temporary name keeps the extension, from which Lhotse infers the format.
            file_name = f"{kind}_{part}.jsonl.gz"
            unfinished = output_dir / f".{file_name}"
            manifest.to_file(unfinished)
            unfinished.replace(output_dir / file_name)
    return manifests


def _manifests_of(data: DataDir) -> dict[str, Any]:
    """Make the manifests of a data directory in which each utterance is a whole audio file."""
    texts = data.optional_map("text")
    genders = data.optional_map("spk2gender")
    ages = data.optional_map("spk2age")
    recordings = {utterance.key: Recording.from_file(utterance.entry, utterance.key) for utterance in data.utterances}
    supervisions = []
    for key, speaker in data.utt2spk.items():
        supervision = SupervisionSegment(
            id=key,
            recording_id=key,
            start=0,
            duration=recordings[key].duration,
            text=texts[key],
            language="English",
            speaker=speaker,
            gender=genders.get(speaker),
            custom={"age": int(ages[speaker])} if speaker in ages else None,
        )
        supervisions.append(supervision)
    return {
        "recordings": RecordingSet.from_recordings(recordings.values()),
        "supervisions": SupervisionSet.from_segments(supervisions),
    }
