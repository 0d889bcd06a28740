"""One speaker's aligned speech, which is read lazily and in chunks of bounded size.

An utterance's *labels* are what Kaldi stores: a transition-id for each frame, or posteriors of transition-ids. The
`AlignmentModel` checks them and turns them into an `Alignment`, which has pdfs and weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..gmm.alignment import MAX_SEGMENT_FRAMES, AlignedFrames, apply_silence_weight
from ..gmm.likelihood import Scorer, TiledFrames, TileLayout
from ..gmm.pipeline import Pipeline
from ..kaldi.model.gmm_files import AcousticModel
from ..kaldi.tables.values import POSTERIOR
from ..support.errors import VtlnError, require
from .warp_finder import SAMPLE_FRAMES

Item = TypeVar("Item")

_ROUNDING = 1e-3  # of a frame: the posteriors of one frame do not add up to exactly 1

_CHUNK_FRAMES = 8192
_MAX_CACHED_BYTES = 100 << 20  # a speaker whose frames need more memory is read again in each pass


class Alignment(NamedTuple):
    """One utterance's alignment, as four parallel arrays: frame index, pdf, weight and whether the phone is speech.

    There is one entry for each frame. With posteriors a frame may occur several times, in order.
    """

    frames: np.ndarray
    pdfs: np.ndarray
    weights: np.ndarray
    is_speech: np.ndarray

    def select(self, which: np.ndarray | slice) -> Alignment:
        return Alignment(self.frames[which], self.pdfs[which], self.weights[which], self.is_speech[which])

    @classmethod
    def join(cls, parts: Sequence[Alignment], first_frames: np.ndarray) -> Alignment:
        """Concatenate alignments, adding to the frame indices of each part its offset in `first_frames`."""
        shifts = np.repeat(first_frames, [len(part.frames) for part in parts])
        return cls(
            frames=np.concatenate([part.frames for part in parts]) + shifts,
            pdfs=np.concatenate([part.pdfs for part in parts]),
            weights=np.concatenate([part.weights for part in parts]),
            is_speech=np.concatenate([part.is_speech for part in parts]),
        )


class SpeechBudget:
    """Implements --max-frames: truncates a speaker's alignments after the first `max_frames` speech frames."""

    def __init__(self, max_frames: int | None) -> None:
        self._frames_left = np.inf if max_frames is None else float(max_frames)

    @property
    def is_spent(self) -> bool:
        return self._frames_left <= _ROUNDING

    def take(self, alignment: Alignment) -> Alignment:
        """Return the start of the next utterance's alignment that fits the remaining budget, and deduct its speech."""
        if self._frames_left == np.inf or len(alignment.frames) == 0:
            return alignment
        speech_so_far = np.cumsum(np.where(alignment.is_speech, alignment.weights, 0), dtype=float)
        last_entry = int(np.searchsorted(speech_so_far, self._frames_left - _ROUNDING))
        last_frame = alignment.frames[min(last_entry, len(speech_so_far) - 1)]
        end = int(np.searchsorted(alignment.frames, last_frame, side="right"))  # with all the entries of that frame
        self._frames_left -= speech_so_far[end - 1]
        return alignment.select(slice(end))


def pack_posteriors(num_frames: int, records: np.ndarray) -> np.ndarray:
    """Pack an utterance's transition-id posteriors into an int32 matrix of three columns.

    The first row holds the number of frames, and each further row one `POSTERIOR` record.
    """
    header = np.full((1, 3), num_frames, np.int32)
    return np.vstack([header, records.view(np.int32).reshape(-1, 3)])


def _unpack_posteriors(packed: np.ndarray) -> tuple[int, np.ndarray]:
    return int(packed[0, 0]), packed[1:].view(POSTERIOR).ravel()


def checked_iterator(given: Iterable[Item], name: str) -> Iterator[Item]:
    """Return an iterator over `given`. Raises `VtlnError` if it is not iterable."""
    try:
        return iter(given)
    except TypeError as error:
        raise VtlnError(f"{name}: expected a list, found {type(given).__name__}.") from error


def checked_numbers(given: ArrayLike, name: str, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Return `given` as an array of `dtype`. Raises `VtlnError` unless it is a regular array of finite values."""
    try:
        array = np.asarray(given, dtype)
    except (TypeError, ValueError) as error:
        raise VtlnError(f"{name}: expected a matrix of numbers: {error}") from error
    require(np.isfinite(array).all(), f"{name}: it contains NaN or infinity.")
    return array


def checked_features(given: ArrayLike, dim: int, name: str, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Return `given` as a matrix of `dtype`. Raises `VtlnError` unless it has `dim` columns and finite values."""
    matrix = checked_numbers(given, name, dtype)
    if matrix.shape == (0, 0):  # as Kaldi stores an empty matrix
        return matrix.reshape(0, dim)
    hint = " Pass a list with a matrix for each utterance." if matrix.ndim == 1 else ""
    require(matrix.shape[1:] == (dim,), f"{name}: expected a matrix of {dim} columns, found {matrix.shape}.{hint}")
    return matrix


def checked_transition_ids(given: ArrayLike, name: str) -> np.ndarray:
    """Return an alignment as an index array. Raises `VtlnError` unless it is a vector of integers."""
    try:
        ids = np.asarray(given)
    except ValueError as error:
        raise VtlnError(f"{name}: expected a vector of transition-ids: {error}") from error
    require(
        ids.ndim == 1 and (ids.dtype.kind in "iu" or not ids.size),
        f"{name}: its alignment must be a vector of integer transition-ids, but is {ids.dtype} of shape {ids.shape}.",
    )
    return ids.astype(np.intp)


@dataclass(frozen=True, eq=False)
class AlignmentModel:
    """The GMM-HMM model of a set of alignments, with its feature pipeline, silence weighting and frame limit.

    The same model computes the log-likelihoods from which the warps are estimated.
    """

    model: AcousticModel
    pipeline: Pipeline
    silence_phones: Sequence[int] | np.ndarray
    silence_weight: float = 0.0
    max_frames: int | None = None

    def __post_init__(self) -> None:
        require(0 <= self.silence_weight <= 1, "--silence-weight must lie between 0 and 1.")
        require(self.max_frames is None or self.max_frames >= 1, "--max-frames must be at least 1.")

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer.of(self.model.gmms)

    @cached_property
    def is_speech(self) -> np.ndarray:
        """Whether each transition-id is of a phone other than silence."""
        return ~np.isin(self.model.transitions.phone, self.silence_phones)

    @cached_property
    def silence_pdfs(self) -> np.ndarray:
        is_silence = ~self.is_speech
        is_silence[0] = False  # there is no transition-id 0
        return np.array(sorted(set(self.model.transitions.pdf[is_silence].tolist())), np.intp)

    def alignment(self, labels: np.ndarray, num_frames: int, name: str) -> Alignment:
        """Convert an utterance's transition-ids, or packed posteriors, to an `Alignment` of pdfs and weights.

        Raises `VtlnError`, which starts with `name`, if the labels come from another model or their length is not
        `num_frames`.
        """
        transitions = self.model.transitions
        if labels.ndim == 2:
            length, records = _unpack_posteriors(labels)
            transition_ids, frames, weights = records["label"], records["frame"], records["weight"]
            fits_model = transitions.has_ids(transition_ids)
        else:
            length = len(labels)
            transition_ids, frames, weights = labels, np.arange(length), np.ones(length, np.float32)
            fits_model = transitions.is_path(transition_ids)
        if not fits_model:
            raise VtlnError(
                f"{name}: its transition-ids come from another model. Align with the model that estimates the warps."
            )
        if length != num_frames:
            raise VtlnError(
                f"{name} has {length} frames in its alignment, but its features have {num_frames}."
                " Align these features again."
            )
        alignment = Alignment(
            frames, transitions.pdf.take(transition_ids), weights, self.is_speech.take(transition_ids)
        )
        if labels.ndim == 2:
            # Posteriors are not realigned, so entries with no weight would only move the ends of the segments.
            # Without them, the result is the same whether or not weight-silence-post has removed the silence.
            used = np.flatnonzero(apply_silence_weight(weights, alignment.is_speech, self.silence_weight))
            return alignment.select(used)
        return alignment

    def weighted(self, alignment: Alignment) -> Alignment:
        """Apply the silence weight, and drop the frames that are left with no weight."""
        weights = apply_silence_weight(alignment.weights, alignment.is_speech, self.silence_weight)
        return alignment._replace(weights=weights).select(np.flatnonzero(weights))


class AlignedUtterance(NamedTuple):
    key: str
    features: np.ndarray  # (frames, raw dim), before CMVN
    alignment: Alignment  # before the silence weight
    words: tuple[int, ...] | None = None  # the transcript, which only realignment needs


@dataclass(eq=False)
class AlignedSpeech:
    """The aligned frames of one speaker, read lazily.

    Iterating yields chunks of frames sorted by pdf for batched scoring (`TiledFrames`), and can be repeated.
    """

    scoring: AlignmentModel
    read: Callable[[], Iterable[AlignedUtterance]]  # called for each pass, which may stop before the end
    cmvn: np.ndarray | None
    _other_scorer: Scorer | None = None  # see `scored_by`
    _cache: list[TiledFrames] | None = field(default=None, init=False)

    @property
    def scorer(self) -> Scorer:
        return self._other_scorer or self.scoring.scorer

    def scored_by(self, scorer: Scorer) -> AlignedSpeech:
        """Return a copy of this speech whose likelihoods are computed with the GMMs of `scorer`, not the model's."""
        return replace(self, _other_scorer=scorer)

    def utterances(self) -> Iterator[AlignedUtterance]:
        """Yield the utterances, with their alignments cut off where `max_frames` is reached."""
        budget = SpeechBudget(self.scoring.max_frames)
        for utterance in self.read():
            alignment = budget.take(utterance.alignment)
            if len(alignment.frames) > 0:
                yield utterance._replace(alignment=alignment)
            if budget.is_spent:
                return

    def _segments(self, skip: int = 0) -> Iterator[AlignedFrames]:
        """Yield all the aligned frames in time order, silence included, except for the first `skip` segments.

        Each segment is an utterance, or a part of a long one with at most `MAX_SEGMENT_FRAMES` frames.
        """
        pipeline = self.scoring.pipeline
        for _, features, alignment, _ in self.utterances():
            num_entries = len(alignment.frames)
            length = math.ceil(num_entries / math.ceil(num_entries / MAX_SEGMENT_FRAMES))  # all about equal
            starts = range(0, num_entries, length)
            if skip < len(starts):
                padded, _ = pipeline.pad([features], self.cmvn)
                for start in starts[skip:]:
                    frames, pdfs, weights, is_speech = alignment.select(slice(start, start + length))
                    yield AlignedFrames(pipeline.project(padded, frames).T, pdfs, weights, is_speech)
            skip = max(skip - len(starts), 0)

    @cached_property
    def _first_segments(self) -> list[AlignedFrames]:
        segments = []
        num_frames = 0.0
        for segment in self._segments():
            segments.append(segment)
            num_frames += float(segment.final_weights(self.scoring.silence_weight).sum())
            if num_frames >= SAMPLE_FRAMES:
                break
        return segments

    @cached_property
    def sample(self) -> list[AlignedFrames]:
        """The speaker's first segments, until `SAMPLE_FRAMES` weighted frames are reached: enough to estimate a warp.

        Segments in which no frame has weight are left out.
        """
        return [segment for segment in self._first_segments if segment.final_weights(self.scoring.silence_weight).any()]

    def after_sample(self) -> Iterator[AlignedFrames]:
        """Yield the speaker's aligned segments that follow the first ones (`sample`) that the warp search uses."""
        return self._segments(skip=len(self._first_segments))

    def first_averages(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted mean feature vector of the speaker's first frames, and each pdf's share of those frames.

        Only frames already in memory are used, so that nothing is read again: the first cached chunk if there is one,
        and otherwise the segments that the warp search used (`sample`).
        """
        if self._cache:
            layout, features = self._cache[0]
            return features @ layout.weights / layout.count, layout.pdf_counts / layout.count
        frames = AlignedFrames.join(self.sample).weighted(self.scoring.silence_weight)
        shares = frames.weights / frames.weights.sum()
        return shares @ frames.features, np.bincount(frames.pdfs, shares, minlength=self.scorer.gmms.num_pdfs)

    def __iter__(self) -> Iterator[TiledFrames]:
        if self._cache is not None:
            yield from self._cache
            return
        chunks: list[TiledFrames] = []
        num_bytes = 0
        is_caching = True
        for frames in self._read():
            num_bytes += frames.features.nbytes + frames.layout.nbytes
            if num_bytes >= _MAX_CACHED_BYTES:
                is_caching = False
                chunks.clear()
            if is_caching:
                chunks.append(frames)
            yield frames
        if is_caching:
            self._cache = chunks

    def _read(self) -> Iterator[TiledFrames]:
        """Yield the speech as chunks of model features, batching utterances because each chunk has a fixed overhead."""
        batch: list[AlignedUtterance] = []
        batch_frames = 0
        for utterance in self.utterances():
            if batch and batch_frames + len(utterance.features) > _CHUNK_FRAMES:
                yield from self._chunks(batch)
                batch = []
                batch_frames = 0
            batch.append(utterance)
            batch_frames += len(utterance.features)
        if batch:
            yield from self._chunks(batch)

    def _chunks(self, batch: list[AlignedUtterance]) -> Iterator[TiledFrames]:
        """Run a batch of utterances through the feature pipeline, and yield the frames in chunks sorted by pdf.

        Only frames with non-zero weight are computed, and directly in the sorted order.
        """
        pipeline = self.scoring.pipeline
        padded, starts = pipeline.pad([utterance.features for utterance in batch], self.cmvn)
        # From here on, a frame's number is the row of `padded` where its window begins.
        joined = self.scoring.weighted(Alignment.join([utterance.alignment for utterance in batch], starts))
        for start in range(0, len(joined.frames), _CHUNK_FRAMES):
            chunk = joined.select(slice(start, start + _CHUNK_FRAMES))
            layout = TileLayout(self.scorer, chunk.pdfs, chunk.weights)
            yield TiledFrames(layout, pipeline.project(padded, chunk.frames[layout.order]))
