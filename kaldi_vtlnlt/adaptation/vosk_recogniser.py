"""Decoding speech segments with warped copies of a Vosk model, and cutting recordings into those segments."""

from __future__ import annotations

import json
import signal
import subprocess
import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ..frontends import make_frontend
from ..importers.corpus import Corpus, Utterance
from ..kaldi.data.recordings import LOUDEST_CHANNEL, AudioReader
from ..kaldi.model.reading import ModelDir
from ..kaldi.model.writing import write_warped_model
from ..support.atomic import remove
from ..support.errors import VtlnError, require
from ..support.processes import KILLED
from ..support.progress import Progress
from ..support.textfile import read_lines, to_text, write_lines
from ..vtln.fast import summary_matrix
from ..warping.config import FeatureConfig
from . import vosk_worker
from .evidence import Hypothesis
from .sampling import Segment, cut_at_pauses, frame_levels, is_steady, longest_segment, total_seconds

_BATCH_SECONDS = 90.0  # speech per recogniser; creating one takes as long as decoding 3 s
_DECODER_CONF = "conf/model.conf"
_NARROW_BEAMS = ("--beam=7", "--max-active=300", "--min-active=50", "--lattice-beam=0.5")

_FRAMES_PER_SECOND = 100  # frame rate of the energy levels that are used to find pauses
_VOICE_SECONDS = 30.0  # speech per speaker for fast VTN


def require_vosk() -> None:
    """Raise a `VtlnError` if the 'vosk' extra is not installed. Vosk is not imported: only the worker may do that."""
    require(
        find_spec("vosk") and find_spec("kaldialign"),
        "adapting a neural model needs Vosk. Install the 'vosk' extra: pip install '.[vosk]' in the checkout.",
    )


class Recogniser:
    """Decodes segments with warped copies of a Vosk model, and caches the hypothesis of each segment at each warp.

    Args:
        model: The model, in Vosk's layout.
        scratch: A directory for the warped copies.
        num_jobs: The number of parallel decoding processes.
        is_rough: Use narrow beams and no LM rescoring, which is several times faster. If false, each warped model is
            also tested in streaming mode, as a client would use it, while it is loaded anyway.
        with_words: Return the hypothesis that a Vosk client gets, with word confidences, instead of the best path. This
            takes nearly 50% longer with a large model.
    """

    def __init__(
        self, model: ModelDir, scratch: Path, num_jobs: int, *, is_rough: bool = False, with_words: bool = False
    ) -> None:
        self._model = _with_fast_settings(model, scratch) if is_rough else model
        self._manner = {"is_rough": is_rough, "with_words": with_words}
        self._directory = scratch / "vosk"
        self._num_jobs = num_jobs
        self._known: dict[tuple[str, float], Hypothesis] = {}  # by the segment's file and the warp

    def decode(self, segments: Sequence[Segment], warps: Iterable[float]) -> dict[str, Hypothesis]:
        """Decode each segment at the corresponding warp in `warps`, and return the hypotheses by segment key."""
        wanted = list(zip(segments, warps, strict=True))
        segments_by_warp: dict[float, list[Segment]] = {}
        for segment, warp in wanted:
            if (segment.entry, warp) not in self._known:
                segments_by_warp.setdefault(warp, []).append(segment)
        if segments_by_warp:
            self._decode_new(segments_by_warp)
        return {segment.key: self._known[segment.entry, warp] for segment, warp in wanted}

    def _decode_new(self, segments_by_warp: dict[float, list[Segment]]) -> None:
        tasks = []
        for warp, segments in segments_by_warp.items():
            name = f"{warp:g}"
            write_warped_model(self._model, warp, self._directory / name, link=True)
            tasks.append((name, _batches(segments)))
        warps = list(segments_by_warp)
        total = sum(map(len, segments_by_warp.values()))
        with Progress(total, "utterances") as progress, closing(self._run_worker(tasks)) as results:
            for number, file, *hypothesis in progress.track(results):
                self._known[file, warps[number]] = Hypothesis(*hypothesis)
        remove(self._directory)

    def _run_worker(self, tasks: list[tuple[str, list[list[str]]]]) -> Generator[list[Any], None, None]:
        """Decode in a `vosk_worker.py` subprocess, and yield its result for each audio file as it arrives.

        Each task is a model directory and the batches of files to decode with it. The subprocess runs in the models'
        parent directory and gets relative model paths, because Kaldi misreads some characters in paths.
        """
        rate = round(self._model.config.sample_frequency)
        request = {"tasks": tasks, "rate": rate, "num_jobs": self._num_jobs, **self._manner}
        (self._directory / "tasks.json").write_text(json.dumps(request))
        log_file = self._directory / "log"
        command = [sys.executable, vosk_worker.__file__, "tasks.json"]
        with (
            open(log_file, "wb") as log_stream,
            subprocess.Popen(command, cwd=self._directory, stdout=subprocess.PIPE, stderr=log_stream) as worker,
        ):
            assert worker.stdout is not None
            try:
                yield from map(json.loads, worker.stdout)
            except BaseException:
                worker.kill()
                raise
        if worker.returncode:
            was_streaming = (self._directory / vosk_worker.STREAM_MARK).exists()
            where = ", in a stream of two utterances as a client sends it" if was_streaming else ""
            raise VtlnError(f"{self._model.path}{where}: {_describe_failure(worker.returncode, log_file)}")


def _with_fast_settings(model: ModelDir, scratch: Path) -> ModelDir:
    """Return the model without its rescoring LMs and with narrow beams. Vosk's old flat layout has fixed beams."""
    files = {name: path for name, path in model.parts.files.items() if not name.startswith(("rescore/", "rnnlm/"))}
    if _DECODER_CONF in files:
        conf = scratch / "rough.conf"
        write_lines(conf, [*read_lines(files[_DECODER_CONF]), *_NARROW_BEAMS])  # the last value of an option counts
        files[_DECODER_CONF] = conf
    return replace(model, parts=replace(model.parts, files=files))


def _batches(segments: Sequence[Segment]) -> list[list[str]]:
    """Split the segments' audio files into batches of about `_BATCH_SECONDS`, each for a new Vosk recogniser.

    What a recogniser has already decoded can affect its pruning, so the batches must not depend on the number of jobs.
    """
    count = round(total_seconds(segments) / _BATCH_SECONDS)
    count = min(max(count, 1), len(segments))
    return [[segment.entry for segment in segments[first::count]] for first in range(count)]


def _describe_failure(exit_code: int, log_file: Path) -> str:
    """Return why the worker failed: out of memory, or else Kaldi's first error in the log, or else its last line."""
    output = to_text(log_file.read_bytes())
    remedy = "It loads the whole model. Free some memory, lower --nj, or use a smaller model."
    if exit_code == -signal.SIGKILL:
        return f"Vosk {KILLED}. {remedy}"
    if "bad_alloc" in output or "MemoryError" in output:
        return f"Vosk ran out of memory. {remedy}"
    lines = output.strip().splitlines()
    cause = lines[-1] if lines else "it crashed. Was the graph built for this model?"
    for line in lines:
        if line.startswith(("ERROR", "ASSERTION_FAILED")):
            cause = line
            break
    return f"Vosk cannot decode with this model: {cause}"


class AudioSegments:
    """Cuts a corpus's recordings into segments, saved as raw 16-bit files for Vosk, and computes their features."""

    def __init__(self, corpus: Corpus, config: FeatureConfig, scratch: Path) -> None:
        self._corpus = corpus
        self._reader = AudioReader(corpus.table, config, LOUDEST_CHANNEL, as_recorded=True)
        self._frontend = make_frontend("kaldi", config, warp_function=None, order=None)
        self._to_cepstra = summary_matrix(config, config.dim).T
        self._scratch = scratch.absolute()
        self._numbers = count()
        self.without_speech: list[str] = []  # the utterances that were read to their end, and gave no segment

    def cut(self, utterance: Utterance, seconds: float) -> Iterator[Segment]:
        """Split the first `seconds` of an utterance at pauses, and yield the segments that are not silence or noise."""
        excerpt = self._reader.excerpt(utterance.as_stored, seconds)
        frame_length = self._reader.rate // _FRAMES_PER_SECOND
        levels = frame_levels(excerpt.samples, frame_length)
        if not len(levels):
            return
        is_only_one = len(self._corpus.speakers[utterance.speaker]) == 1
        spans = cut_at_pauses(levels, round(longest_segment(utterance, is_only_one) * _FRAMES_PER_SECOND))
        spans = [(start, end) for start, end in spans if not is_steady(levels[start:end])]
        if not spans and excerpt.is_whole:
            self.without_speech.append(utterance.key)
        for span in spans:
            start, end = span
            samples = excerpt.samples[start * frame_length : end * frame_length]
            key = str(next(self._numbers))
            file = self._scratch / f"{key}.raw"
            file.write_bytes(samples.round().clip(-32768, 32767).astype(np.int16).tobytes())
            yield Segment(
                key=key,
                utterance=utterance,
                entry=str(file),
                seconds=len(samples) / self._reader.rate,
                is_first=span == spans[0],
                is_last=span == spans[-1] and excerpt.is_whole,
            )

    def cepstra(self, utterance: Utterance, seconds: float) -> np.ndarray:
        samples = self._reader.excerpt(utterance.as_stored, seconds).samples
        return self._frontend(samples, 1.0, 0) @ self._to_cepstra

    def features_of(self, utterances: Sequence[Utterance]) -> Iterator[np.ndarray]:
        """Yield unwarped features of a speaker's first utterances, until `_VOICE_SECONDS` of audio is reached."""
        seconds = _VOICE_SECONDS
        for utterance in utterances:
            samples = self._reader.excerpt(utterance.as_stored, _VOICE_SECONDS).samples
            yield self._frontend(samples, 1.0, 0)
            seconds -= len(samples) / self._reader.rate
            if seconds <= 0:
                return
