"""Reading audio the way Montreal Forced Aligner (MFA) does.

MFA cuts an utterance out of its recording, resamples that excerpt with soxr, and rounds it to 16 bits. The filter
matters for audio below the model's sample rate: soxr leaves only rounding noise in the empty band, whereas a gentler
filter leaves mirror images of the speech. A model adapted to one kind of features fails on the other.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...audio.codecs import NO_END, Sound
from ...audio.samples import has_far_louder_channel
from ...support.errors import import_extra, require
from .datadir import StoredUtterance
from .feature_sources import AudioSource
from .recordings import AudioReader

_WRONG_CHANNEL = (
    "recordings are much louder on a channel that MFA does not read. MFA reads only the first channel, or the second"
    " for the later half of a TextGrid's tiers. Save the channel that has the speech as a mono file"
)


class MfaAudioSource(AudioSource):
    def reader(self, table: Path) -> AudioReader:
        return _MfaAudioReader(table, self.frontend.config, self.channel, self.as_recorded)


class _MfaAudioReader(AudioReader):
    def _flaws(self, opening: np.ndarray, channel: int, rate: int) -> list[str]:
        if has_far_louder_channel(opening, rate, channel):
            return [_WRONG_CHANNEL]  # advice on the quality of a channel without the speech would mislead
        return super()._flaws(opening, channel, rate)

    def _source_span(self, sound: Sound, utterance: StoredUtterance) -> tuple[int, int]:
        start, end = utterance.segment or (0, -1)
        first = int(start * sound.rate)
        return first, NO_END if end == -1 else first + int((end - start) * sound.rate)

    def _convert(
        self, blocks: Iterable[np.ndarray], limit: int, sound: Sound, utterance: StoredUtterance
    ) -> Iterator[np.ndarray]:
        num_samples = 0
        for block in blocks if sound.rate == self.rate else _resample(blocks, sound.rate, self.rate):
            yield block[: limit - num_samples].round()
            num_samples += len(block)
            if num_samples >= limit:
                return
        require(num_samples or not utterance.segment, "the segment lies outside the recording.")


def _resample(blocks: Iterable[np.ndarray], rate: int, wanted: int) -> Iterator[np.ndarray]:
    """Resample with soxr as librosa does by default, rounding the length up and padding the output with zeros."""
    stream = import_extra("soxr", "engine").ResampleStream(rate, wanted, 1, quality="HQ")
    num_read = num_written = 0
    for block in blocks:
        resampled = stream.resample_chunk(np.ascontiguousarray(block, np.float32))
        num_read += len(block)
        num_written += len(resampled)
        yield resampled
    rest = stream.resample_chunk(np.zeros(0, np.float32), last=True)
    missing = max(-(-num_read * wanted // rate) - num_written, 0)
    yield np.pad(rest, (0, missing))[:missing]
