"""The corpus preparers, with Lhotse manifests beside their data directories."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from lhotse import Recording, RecordingSet, SupervisionSegment, SupervisionSet

from ..corpora import demo, speechocean762, tidigits
from ..kaldi.data.datadir import DataDir
from ..support.atomic import PathLike

# As Lhotse's own recipes return them: {"train": {"recordings": ..., "supervisions": ...}, "test": ...}
Manifests = dict[str, dict[str, Any]]


def _manifests(output_dir: PathLike) -> Manifests:
    parts = {}
    for name in ("train", "test"):
        data = DataDir.read(Path(output_dir) / name, audio=True)
        texts, genders, ages = map(data.optional_map, ("text", "spk2gender", "spk2age"))
        recordings = {each.key: Recording.from_file(each.entry, each.key) for each in data.utterances}
        supervisions = [
            SupervisionSegment(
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
            for key, speaker in data.utt2spk.items()
        ]
        parts[name] = {
            "recordings": RecordingSet.from_recordings(recordings.values()),
            "supervisions": SupervisionSet.from_segments(supervisions),
        }
        for kind, manifest in parts[name].items():
            partial = Path(output_dir) / f".{kind}_{name}.jsonl.gz"
            manifest.to_file(partial)
            partial.replace(partial.with_name(partial.name[1:]))
    return parts


def prepare_demo(output_dir: PathLike, **options: Any) -> Manifests:
    """`kaldi_vtlnlt.prepare_demo`, with manifests."""
    demo.prepare_demo(output_dir, **options)
    return _manifests(output_dir)


def prepare_speechocean762(corpus_dir: PathLike, output_dir: PathLike, **options: Any) -> Manifests:
    """`kaldi_vtlnlt.prepare_speechocean762`, with manifests."""
    speechocean762.prepare_speechocean762(corpus_dir, output_dir, **options)
    return _manifests(output_dir)


def prepare_tidigits(corpus_dir: PathLike, output_dir: PathLike, **options: Any) -> Manifests:
    """`kaldi_vtlnlt.prepare_tidigits`, with manifests."""
    tidigits.prepare_tidigits(corpus_dir, output_dir, **options)
    return _manifests(output_dir)
