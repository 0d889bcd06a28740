"""A standalone program that decodes with Vosk.

    python vosk_worker.py <tasks.json>

It runs as a separate process and imports nothing from this package, because Vosk and kaldifst each bundle OpenFst, and
the two copies conflict. For each segment it prints one line of JSON: the task number, the file, the hypothesis, its
log-likelihood and the word confidences. If a child process is killed, the program exits by the same signal.
"""

from __future__ import annotations

import ctypes
import importlib
import json
import os
import sys
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

_NO_PATH = {"text": "", "confidence": 1.0}  # Vosk's result when decoding produces no lattice
_CHUNK_BYTES = 4000  # a typical chunk size of a streaming client
_STREAM_SECONDS = 3  # how much of each utterance the streaming test uses
STREAM_MARK = "streaming"  # a marker file that is left behind if Vosk fails in the streaming test


def start(work: Callable[[], object]) -> int:
    """Fork a process that does `work` and exits."""
    pid = os.fork()
    if pid:
        return pid
    try:
        work()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def finish(pids: list[int]) -> None:
    """Wait for the child processes. If one failed, exit with an error too, by the same signal if it was killed."""
    codes = [os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) for pid in pids]
    if min(codes) < 0:
        os.kill(os.getpid(), -min(codes))
    if any(codes):
        os._exit(1)


def plain_result(recogniser: Any) -> tuple[str, list[float]]:
    """Return the hypothesis and word confidences that a Vosk client would get, without finalising `recogniser`.

    Vosk returns either word confidences or a log-likelihood, and only once per utterance. The confidences are therefore
    requested from a forked copy of the recogniser.
    """
    read_end, write_end = os.pipe()

    def answer() -> None:
        recogniser.SetMaxAlternatives(0)
        recogniser.SetWords(True)
        with open(write_end, "w", encoding="utf-8") as pipe:
            pipe.write(recogniser.FinalResult())

    pid = start(answer)
    os.close(write_end)
    with open(read_end, encoding="utf-8") as pipe:
        reply = pipe.read()
    finish([pid])
    result = json.loads(reply)
    return result["text"], [round(word["conf"], 3) for word in result.get("result", [])]


def recognise(recogniser: Any, file: str, with_words: bool) -> tuple[str, float | None, list[float]]:
    """Decode a file of raw 16-bit samples as one utterance, after which the i-vector is reset.

    Returns:
        The hypothesis, the best path's log-likelihood (None if there is no path), and the word confidences (empty
            unless `with_words`).
    """
    # Kaldi's dither uses C's rand(). A fixed seed gives a segment the same dither at every warp and in every job.
    ctypes.CDLL(None).srand(1)
    recogniser.AcceptWaveform(Path(file).read_bytes())
    plain = plain_result(recogniser) if with_words else None
    best = (json.loads(recogniser.FinalResult()).get("alternatives") or [_NO_PATH])[0]
    text, confidences = plain or (best["text"], [])
    return text, None if best == _NO_PATH else best["confidence"], confidences


def decode_batches(vosk: Any, model: Any, number: int, batches: list[list[str]], request: dict[str, Any]) -> None:
    """Decode batches of audio files with the `model` of task `number` in tasks.json, printing a JSON line per file.

    The files of a batch share one recogniser. With a graph that is composed on the fly (HCLr.fst and Gr.fst), the
    recogniser caches the states that it has expanded, which halves the decoding time.
    """
    first_batch = request["tasks"][number][1][0]
    for batch in batches:
        recogniser = vosk.KaldiRecognizer(model, request["rate"])
        if batch == first_batch and not request["is_rough"]:
            stream(recogniser, [batch[0], batch[-1]], request["rate"])
        recogniser.SetMaxAlternatives(1)  # Vosk reports log-likelihoods only with N-best output
        for file in batch:
            line = json.dumps([number, file, *recognise(recogniser, file, request["with_words"])]) + "\n"
            # A single write keeps lines whole, and fails if the parent has gone.
            os.write(sys.stdout.fileno(), line.encode())


def stream(recogniser: Any, files: list[str], rate: int) -> None:
    """Test streaming: feed utterances to one recogniser in chunks, with a result at each endpoint, as a client does.

    Some models crash Vosk in this mode, although they decode isolated utterances correctly.
    """
    Path(STREAM_MARK).touch()
    for number, file in enumerate(files, 1):
        samples = Path(file).read_bytes()[: 2 * rate * _STREAM_SECONDS]
        for first in range(0, len(samples), _CHUNK_BYTES):
            if recogniser.AcceptWaveform(samples[first : first + _CHUNK_BYTES]):
                recogniser.Result()
            else:
                recogniser.PartialResult()
        if number == len(files):
            recogniser.FinalResult()
        else:
            recogniser.Result()  # unlike FinalResult, this keeps the features and i-vector for the next utterance
    Path(STREAM_MARK).unlink()


def run_task(vosk: Any, number: int, request: dict[str, Any]) -> None:
    """Carry out task `number` of tasks.json: load its model, and decode its batches of audio files in parallel.

    The jobs are forked, so that they share the model's memory.
    """
    model_dir, batches = request["tasks"][number]
    model = vosk.Model(model_path=model_dir)  # with no path, Vosk would download a model
    num_jobs = min(request["num_jobs"], len(batches))
    shares = [batches[first::num_jobs] for first in range(num_jobs)]
    finish([start(partial(decode_batches, vosk, model, number, share, request)) for share in shares])


def main() -> None:
    # Remove this file's directory from sys.path, where our modules could shadow modules that Vosk imports.
    sys.path = [entry for entry in sys.path if Path(entry).resolve() != Path(__file__).resolve().parent]
    vosk = importlib.import_module("vosk")
    vosk.SetLogLevel(-1)
    request = json.loads(Path(sys.argv[1]).read_text())
    for number in range(len(request["tasks"])):
        run_task(vosk, number, request)


if __name__ == "__main__":
    main()
