"""Reading Lhotse manifests as plain JSON, because importing Lhotse would load PyTorch."""

from __future__ import annotations

import gzip
import json
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import IO, Any

from ..kaldi.tables.streams import is_plain_file_name
from ..support.errors import VtlnError, log, require, shorten, warn_about
from ..support.unpacking import check_ratio
from .corpus import MAX_SECONDS, Utterance
from .speakers import labelled

Item = dict[str, Any]

MANIFEST_NAME = re.compile(r"(?i).*\.jsonl?(\.gz)?")
_SAME_SPEECH = ("Resample", "Volume")  # transforms that change neither the voice nor the times
_ROUNDING = 0.001  # seconds
_BLOCK_CHARACTERS = 1 << 20


def is_manifest(path: Path) -> bool:
    try:
        return bool(MANIFEST_NAME.fullmatch(path.name) and path.is_file() and _kind(next(_items(path), None)))
    except VtlnError:
        return False


def _kind(item: object) -> str | None:
    if not isinstance(item, dict) or "id" not in item:
        return None
    if str(item.get("type")).endswith("Cut"):
        return "cuts"
    if "sources" in item:
        return "recordings"
    return "supervisions" if "recording_id" in item else None


def _items(path: Path) -> Iterator[Any]:
    try:
        with open(path, "rb") as stream:
            is_zipped = stream.read(2) == b"\x1f\x8b"
        with (gzip.open if is_zipped else open)(path, "rt", encoding="utf-8-sig") as text:
            lines = (line for line in _lines(text, path) if line.strip())
            first = next(lines, "[]")
            if first.lstrip().startswith("["):
                yield from json.loads(first + "".join(lines))
            else:
                yield from map(json.loads, chain([first], lines))
    except (OSError, EOFError, ValueError, zlib.error, RecursionError) as error:
        raise VtlnError(f"{path}: cannot read it as a Lhotse manifest, in JSON or JSON lines: {error}.") from error


def _lines(text: IO[str], path: Path) -> Iterator[str]:
    """Yield lines, reading a long line in blocks so that a gzip bomb is refused before it fills the memory."""
    packed_size = path.stat().st_size
    size = 0
    blocks = []
    while block := text.readline(_BLOCK_CHARACTERS):
        size += len(block)
        check_ratio(path, size, packed_size)
        blocks.append(block)
        if block.endswith("\n"):
            yield "".join(blocks)
            blocks.clear()
    yield "".join(blocks)


def with_partner(path: Path) -> list[Path]:
    """Pair a recordings manifest with its supervisions manifest, or the reverse, by Lhotse's naming convention."""
    kind = _kind(next(_items(path), None))
    require(kind, f"{path}: it is no Lhotse manifest of cuts, recordings or supervisions. For a list, pass its folder.")
    other = {"recordings": "supervisions", "supervisions": "recordings"}.get(kind or "")
    if not kind or not other:
        return [path]
    beside = [
        each for each in sorted(path.parent.iterdir()) if is_manifest(each) and _kind(next(_items(each))) == other
    ]
    name = path.name.replace(kind, other).partition(".json")[0]
    partners = [each for each in beside if each.name.partition(".json")[0] == name][:1] or beside
    require(partners or kind == "recordings", f"{path}: the manifest of its recordings is not beside it.")
    if partners:
        log.info("Taking the %s from %s.", other, " and ".join(map(str, partners)))
    return [path, *partners]


def read_manifests(paths: Sequence[Path]) -> list[Utterance]:
    """Read one utterance for each supervision, and for each cut without one. Cuts take precedence over the rest.

    Raises:
        VtlnError: If a manifest cannot be parsed, or an item is damaged.
    """
    items: dict[str | None, list[tuple[Path, Item]]] = {"cuts": [], "recordings": [], "supervisions": [], None: []}
    for path in paths:
        for item in _items(path):
            items[_kind(item)].append((path, item))
    for path, item in items[None]:
        raise VtlnError(f"{path}: {str(item)[:60]} is no cut, recording or supervision.")

    reader = _CutReader()
    for path, cut in items["cuts"] or _as_cuts(items["recordings"], items["supervisions"], paths[0]):
        try:
            reader.read(cut, path)
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise VtlnError(f"{path}: {shorten(str(cut['id']))} is damaged: {shorten(cause)}.") from error
    unnamed = [utterance.key for utterance in reader.utterances if not (utterance.left_out or any(utterance.labels))]
    warn_about(unnamed, f"{paths[0]}: utterances name no speaker, so each of their recordings is taken for one")
    return reader.utterances


def _as_cuts(
    recordings: Sequence[tuple[Path, Item]], supervisions: Sequence[tuple[Path, Item]], first: Path
) -> Iterator[tuple[Path, Item]]:
    """Make a cut of each recording. If there are supervisions, only the supervised recordings are kept."""
    by_recording: dict[str, list[Item]] = {str(recording["id"]): [] for _, recording in recordings}
    lost: list[Item] = []
    for _, supervision in supervisions:
        by_recording.get(str(supervision["recording_id"]), lost).append(supervision)
    is_supervised = any(by_recording.values())
    warn_about([str(each["id"]) for each in lost], f"{first}: supervisions are left out, as they have no recording")
    if is_supervised:
        warn_about(
            [key for key in by_recording if not by_recording[key]],
            f"{first}: recordings are left out, as they have no supervision",
        )
    for path, recording in recordings:
        found = by_recording[str(recording["id"])]
        if found or not is_supervised:
            whole = {"id": recording["id"], "start": 0, "duration": recording.get("duration")}
            yield path, whole | {"recording": recording, "supervisions": found}


class _CutReader:
    def __init__(self) -> None:
        self.utterances: list[Utterance] = []
        self._keys: dict[object, str] = {}  # by audio span, to find repeated cuts and supervisions

    def read(self, cut: Item, manifest: Path) -> None:
        if "tracks" in cut:  # a mixed cut: take the speech without the padding, noise and other speech
            cuts = [
                track["cut"] for track in cut["tracks"] if track.get("type", track["cut"].get("type")) != "PaddingCut"
            ]
            for part in [each for each in cuts if each.get("supervisions")] or cuts[:1]:
                self.read(part, manifest)
            return
        recording = cut.get("recording")
        if not recording:
            self._leave_out(cut, "it has no recording")
        elif any(transform["name"] not in _SAME_SPEECH for transform in recording.get("transforms") or []):
            self._leave_out(cut, "its audio is perturbed")
        else:
            whole = {"id": cut["id"], "start": 0, "duration": cut["duration"]}
            for supervision in cut.get("supervisions") or [whole]:
                self._read_supervision(supervision, cut, manifest)

    def _leave_out(self, item: Item, reason: str) -> None:
        text, speaker = (str(item.get(name) or "") for name in ("text", "speaker"))
        self.utterances.append(Utterance(text, speaker, key=str(item["id"]), left_out=reason))

    def _read_supervision(self, supervision: Item, cut: Item, manifest: Path) -> None:
        recording = cut["recording"]
        channel = supervision.get("channel", cut.get("channel"))
        channels = channel if isinstance(channel, list) else [] if channel is None else [channel]
        sources = [each for each in recording["sources"] if not channels or channels[0] in each["channels"]]
        if not sources:
            raise ValueError(f"its recording has no channel {channel}")
        source = sources[0]
        entry = _entry(source, manifest)
        if entry is None:
            self._leave_out(supervision, "its audio is neither a plain local file nor a command")
            return

        start = max(float(cut["start"]) + float(supervision["start"]), 0.0)
        end = float(cut["start"]) + float(supervision["start"]) + float(supervision["duration"])
        if not (start <= MAX_SECONDS and abs(end) <= MAX_SECONDS):  # which also refuses NaN
            raise ValueError(f"its times are not numbers up to {MAX_SECONDS} s")
        is_whole = start < _ROUNDING and abs(end - float(recording["duration"])) < _ROUNDING
        span = None if is_whole else (round(start, 4), round(end, 4))
        place = source["channels"].index(channels[0]) if len(channels) == 1 < len(source["channels"]) else None
        speaker = "" if supervision.get("speaker") is None else str(supervision["speaker"])
        key = str(supervision["id"])
        utterance = labelled(str(supervision.get("text") or ""), speaker, span)._replace(
            labels=(speaker,), source=manifest.name
        )
        audio = (entry, span, place, speaker)
        if audio not in self._keys:
            self.utterances.append(
                utterance._replace(speaker=speaker or str(recording["id"]), file=entry, channel=place, key=key)
            )
        if self._keys.setdefault(audio, key) != key:
            self._leave_out(supervision, "it is a copy of other speech")


def _entry(source: Item, manifest: Path) -> str | None:
    """Convert a source to a wav.scp entry. A path is relative to the working directory, or else to the manifest."""
    if source["type"] == "command":
        return f"{source['source']} |"
    if source["type"] != "file":
        return None
    places = [os.path.abspath(base / source["source"]) for base in (Path(), manifest.parent, manifest.parent.parent)]
    path = next(filter(os.path.exists, places), places[0])
    return path if is_plain_file_name(path) else None  # a file name must never be run as a command
