"""A program that decodes with Vosk. It has a process of its own, since Vosk and kaldifst each bring an OpenFst.

    python vosk_worker.py <tasks.json>

It imports nothing of ours. For each segment it prints a line of JSON: the task's number, the file, the text, the score
and the words' confidences. If one of its processes is killed, it dies of the same signal.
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

_NO_PATH = {"text": "", "confidence": 1.0}  # what Vosk gives when it has no lattice
_CHUNK_BYTES = 4000  # as small as clients send them
_STREAM_SECONDS = 3  # of each utterance
STREAM_MARK = "streaming"  # a file that is left behind if Vosk fails there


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
    """Wait for processes, and end as they did if one failed."""
    codes = [os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) for pid in pids]
    if min(codes) < 0:
        os.kill(os.getpid(), -min(codes))
    if any(codes):
        os._exit(1)


def plain_result(recogniser: Any) -> tuple[str, list[float]]:
    """Get the text that a client would, and its words' confidences, and leave the recogniser as it is.

    Vosk gives either these or a score, and only once for an utterance. So a forked copy is asked.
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
    """Decode a file of raw 16-bit samples, as one utterance. Its end resets the i-vector."""
    # Kaldi draws its dither from C's generator. Seeded so, a segment gets the same at every warp and in any job.
    ctypes.CDLL(None).srand(1)
    recogniser.AcceptWaveform(Path(file).read_bytes())
    plain = plain_result(recogniser) if with_words else None
    best = (json.loads(recogniser.FinalResult()).get("alternatives") or [_NO_PATH])[0]
    text, confidences = plain or (best["text"], [])
    return text, None if best == _NO_PATH else best["confidence"], confidences


def decode_batches(vosk: Any, model: Any, number: int, batches: list[list[str]], request: dict[str, Any]) -> None:
    """Give each batch one recogniser, which keeps what it has composed of a lookahead graph. That halves the cost."""
    first_batch = request["tasks"][number][1][0]
    for batch in batches:
        recogniser = vosk.KaldiRecognizer(model, request["rate"])
        if batch == first_batch and not request["is_rough"]:
            stream(recogniser, [batch[0], batch[-1]], request["rate"])
        recogniser.SetMaxAlternatives(1)  # only a list of alternatives has scores
        for file in batch:
            line = json.dumps([number, file, *recognise(recogniser, file, request["with_words"])]) + "\n"
            os.write(sys.stdout.fileno(), line.encode())  # in one write; and it ends the job if nobody reads


def stream(recogniser: Any, files: list[str], rate: int) -> None:
    """Feed utterances to one recogniser as a client does: in chunks, with a result at each endpoint and pause.

    That can fail where decoding each on its own does not.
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
            recogniser.Result()  # unlike the final one, this keeps the features and the i-vector for what follows
    Path(STREAM_MARK).unlink()


def run_task(vosk: Any, number: int, request: dict[str, Any]) -> None:
    """Decode in jobs that are forked once the model is loaded, so they share its memory."""
    model_dir, batches = request["tasks"][number]
    model = vosk.Model(model_path=model_dir)  # with no path, Vosk would download a model
    num_jobs = min(request["num_jobs"], len(batches))
    shares = [batches[first::num_jobs] for first in range(num_jobs)]
    finish([start(partial(decode_batches, vosk, model, number, share, request)) for share in shares])


def main() -> None:
    # Python has put this file's directory first, where our modules could hide those that Vosk imports.
    sys.path = [entry for entry in sys.path if Path(entry).resolve() != Path(__file__).resolve().parent]
    vosk = importlib.import_module("vosk")
    vosk.SetLogLevel(-1)
    request = json.loads(Path(sys.argv[1]).read_text())
    for number in range(len(request["tasks"])):
        run_task(vosk, number, request)


if __name__ == "__main__":
    main()
