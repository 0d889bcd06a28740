"""Caches the decoding results inside `adapt`, so that hundreds of runs on the same speech decode it only once.

The results of both decoders depend only on the model and one utterance. That would not hold for Vosk with a lookahead
graph, but these models have none.
"""

from __future__ import annotations

import hashlib
import pickle
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from kaldi_vtlnlt.adaptation.vosk_recogniser import Recogniser
from kaldi_vtlnlt.engine import decoding as decode


class Memo:
    """A key-value cache on disk, which several processes may share."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path = path
        self._execute("CREATE TABLE IF NOT EXISTS memo (key TEXT PRIMARY KEY, value BLOB)")

    def get(self, key: str) -> Any:
        rows = self._execute("SELECT value FROM memo WHERE key = ?", key)
        return pickle.loads(rows[0][0]) if rows else None

    def put(self, key: str, value: object) -> None:
        self._execute("REPLACE INTO memo VALUES (?, ?)", key, pickle.dumps(value))

    def _execute(self, statement: str, *values: object) -> list[Any]:
        with closing(sqlite3.connect(self._path, timeout=60)) as connection, connection:
            connection.execute("PRAGMA synchronous = OFF")
            return connection.execute(statement, values).fetchall()


def digest(content: bytes) -> str:
    return hashlib.sha1(content).hexdigest()


def remember_decoding(work: Path) -> None:
    """Put a cache in front of Vosk's worker and of the GMM decoder, for the rest of this process."""
    memo = Memo(work / "adapt.db")
    decode_new, best_path = Recogniser._decode_new, decode.best_path

    def remembered_vosk(self: Recogniser, segments_by_warp: dict[float, list[Any]]) -> None:
        """Always ask for the words and their confidence, so that one decode serves runs with and without them."""
        manner = self._manner
        self._manner = manner | {"with_words": not manner["is_rough"]}
        keys = {}
        missing: dict[float, list[Any]] = {}
        for warp, segments in segments_by_warp.items():
            for segment in segments:
                key = f"{self._model.path} {self._manner} {warp} {digest(Path(segment.entry).read_bytes())}"
                keys[segment.entry, warp] = key
                self._known[segment.entry, warp] = memo.get(key)
                if self._known[segment.entry, warp] is None:
                    missing.setdefault(warp, []).append(segment)
        if missing:
            decode_new(self, missing)
        for warp, segments in missing.items():
            for segment in segments:
                memo.put(keys[segment.entry, warp], self._known[segment.entry, warp])
        self._manner = manner
        if not manner["with_words"]:
            self._known.update({request: self._known[request]._replace(confidences=()) for request in keys})

    def remembered_best_path(graph: Any, transitions: Any, log_likelihoods: Any, *search: Any) -> Any:
        key = f"{graph.num_states} {search} {digest(log_likelihoods.tobytes())}"
        path = memo.get(key)
        if path is None:
            path = best_path(graph, transitions, log_likelihoods, *search)
            memo.put(key, path)
        return path

    Recogniser._decode_new = remembered_vosk
    decode.best_path = remembered_best_path
