"""Warps in a Lhotse `CutSet`: estimating them, storing them in supervisions, and converting to and from `spk2warp`.

Lhotse's `perturb_speed` keeps the speaker id, though it shifts the formants and so changes the warp. Where a speaker
occurs at several speeds, `spk2warp` therefore names each copy as Kaldi's `perturb_data_dir_speed.sh` does:
`sp0.9-<speaker>`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from lhotse import CutSet
from lhotse.utils import compute_num_frames, fastcopy, to_list

from ..kaldi.results import recorded_warp_function
from ..kaldi.tables.reading import read_warps
from ..options import with_shared_options
from ..support.atomic import PathLike
from ..support.errors import VtlnError, log, require, warn_about
from ..support.textfile import fields, write_map
from ..vtln import fast
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, check_warp, warp_grid
from .feature_config import FeatureSource, layout_of
from .marks import Context, context_of, mark, scale_warp, speakers_of, warp_of
from .tracks import is_on_channel, is_padding, replace_supervisions, speed_of, stored_channel, supervisions_of

_MIN_SECONDS = 0.05  # Lhotse's extractors fail on less than a frame


class SpeakerAtSpeed(NamedTuple):
    """A speaker at one speed-perturbation factor. Each such pair has a separate warp."""

    speaker: str
    speed: float

    @property
    def key(self) -> str:
        return self.speaker if self.speed == 1 else f"sp{self.speed:g}-{self.speaker}"


def with_warps(cuts: CutSet, warps: Mapping[str, float] | PathLike) -> CutSet:
    """Return a copy of the cuts in which each supervision carries its speaker's warp.

    Args:
        cuts: The cuts, which are not changed.
        warps: The warp of every speaker in `cuts`: a mapping, or a `spk2warp` file. A copy from `perturb_speed(0.9)`
            gets the warp of `sp0.9-<speaker>`, or else the speaker's warp divided by 0.9. If the speaker occurs in
            `cuts` at that speed only, the speaker's warp is applied to the copy unscaled, with a warning.

    Returns:
        A copy of `cuts` whose supervisions hold the warps in `custom["vtln_warp"]`.

    Raises:
        VtlnError: The file cannot be read, a speaker's warp is missing or out of range, or a supervision was merged
            from speakers with different warps or speeds.
    """
    table = warps if isinstance(warps, Mapping) else read_warps(warps)
    warp_function = None if isinstance(warps, Mapping) else recorded_warp_function(warps)
    all_cuts = list(cuts)  # a lazy set need not give the same cuts twice
    speeds = _speeds_by_speaker(all_cuts)
    lone_copies = set()

    def look_up(voice: SpeakerAtSpeed, supervision: Any) -> float:
        key = voice.key if voice.key in table else voice.speaker
        require(key in table, f"supervision {supervision.id}: there is no warp for speaker {voice.speaker}.")
        warp = check_warp(float(table[key]), f"the warp of {key}")
        if key == voice.key:
            return warp
        if len(speeds[voice.speaker]) > 1:
            return scale_warp(warp, voice.speed, supervision)
        lone_copies.add(voice.speaker)
        return warp

    def add_warp(cut: Any, supervision: Any) -> Any:
        speed = speed_of(cut, supervision)
        # The table may list a merged speaker id, such as "cat#a#b", literally.
        speakers = [supervision.speaker] if supervision.speaker in table else speakers_of(supervision)
        found = {look_up(SpeakerAtSpeed(speaker, speed), supervision) for speaker in speakers}
        require(
            len(found) == 1,
            f"supervision {supervision.id} was merged from speakers who do not share a warp ({', '.join(speakers)}),"
            " and no longer records who speaks when. Keep the supervisions of different speakers apart.",
        )
        return mark(supervision, found.pop(), Context(speed, warp_function))

    marked = CutSet.from_cuts([replace_supervisions(cut, add_warp) for cut in all_cuts])
    warn_about(
        sorted(lone_copies),
        "speakers occur only as a speed-perturbed copy, so the given warp is applied to the copy unscaled."
        " If the warp is for the original speed, call with_warps before perturb_speed",
    )
    return marked


def _speeds_by_speaker(cuts: list[Any]) -> dict[str, set[float]]:
    speeds = defaultdict(set)
    for cut in cuts:
        for source, supervision in supervisions_of(cut):
            for speaker in speakers_of(supervision):
                speeds[speaker].add(speed_of(source, supervision))
    return speeds


class _Collected(NamedTuple):
    warps: dict[str, float]
    renamed_copies: list[str]  # keys such as sp0.9-<speaker>, which are not speaker ids in the cuts
    warp_functions: set[str]  # the warp functions recorded with the warps


def _collect(cuts: CutSet) -> _Collected:
    voices: dict[SpeakerAtSpeed, float] = {}
    functions = set()
    for cut in cuts:
        for source, supervision in supervisions_of(cut):
            warp = warp_of(source, supervision)
            if warp is None:
                continue
            context = context_of(supervision)
            if context is not None and context.warp_function is not None:
                functions.add(context.warp_function)
            # A warp with no recorded context is listed under the plain speaker id, at any speed.
            speed = 1.0 if context is None else speed_of(source, supervision)
            for speaker in speakers_of(supervision):
                voice = SpeakerAtSpeed(speaker, speed)
                known = voices.setdefault(voice, warp)
                require(known == warp, f"speaker {voice.key} has two warps, {known} and {warp}.")
    require(len(functions) <= 1, f"the warps use several warp functions: {', '.join(sorted(functions))}.")

    num_speeds = Counter(voice.speaker for voice in voices)
    warps: dict[str, float] = {}
    for voice, warp in voices.items():
        key = voice.key if num_speeds[voice.speaker] > 1 else voice.speaker
        known = warps.setdefault(key, warp)
        require(known == warp, f"speaker {key} has two warps, {known} and {warp}.")
    return _Collected(warps, [key for key in warps if key not in num_speeds], functions)


def warps_of(cuts: CutSet) -> dict[str, float]:
    """Collect the speakers' warps from the supervisions that have one.

    Args:
        cuts: Cuts from `estimate_warps` or `with_warps`. A speaker's supervisions at one speed must agree on the warp.

    Returns:
        The warp of each speaker, at the cuts' current speed. Where a speaker occurs at several speeds, the copies have
        keys such as `sp0.9-<speaker>`.

    Raises:
        VtlnError: A speaker has two different warps at one speed, the warps were estimated with different warp
            functions, or a supervision's warp is invalid.
    """
    return _collect(cuts).warps


def write_spk2warp(cuts: CutSet, path: PathLike) -> None:
    """Write the speakers' warps as Kaldi's `spk2warp`, with the keys of `warps_of`.

    Args:
        cuts: Cuts from `estimate_warps` or `with_warps`. No speaker id may have white space.
        path: The file to write.

    Raises:
        VtlnError: A speaker id has white space, the warps are inconsistent (see `warps_of`), or the file cannot be
            created.
    """
    warps, renamed_copies, functions = _collect(cuts)
    for speaker in warps:
        require(
            fields(speaker) == [speaker], f"{path}: Kaldi cannot take the speaker id '{speaker}': it has white space."
        )
    write_map(path, warps)
    warn_about(
        renamed_copies,
        f"{path}: speed-perturbed copies are separate speakers in this file, but not in Lhotse's export_to_kaldi."
        " Give their supervisions these speaker ids before you export them",
    )
    for function in functions - {"kaldi"}:
        log.warning(
            "%s: the warps use the warp function '%s', which the file cannot record. Specify it wherever they are"
            " applied; Kaldi's own programs would misread them.",
            path,
            function,
        )


class _Segment(NamedTuple):
    """A Lhotse supervision and the cut that holds its audio or features: in a `MixedCut`, the cut of its track."""

    cut: Any
    supervision: Any


def _speaker_at_speed(cut: Any, supervision: Any) -> SpeakerAtSpeed:
    speakers = speakers_of(supervision)
    require(
        len(speakers) == 1,
        f"supervision {supervision.id} was merged from several speakers ({', '.join(speakers)}), and no longer"
        " records who speaks when. Keep the supervisions of different speakers apart.",
    )
    return SpeakerAtSpeed(speakers[0], speed_of(cut, supervision))


def _segments_by_speaker(cuts: Iterable[Any]) -> dict[SpeakerAtSpeed, list[_Segment]]:
    segments = defaultdict(list)
    for cut in cuts:
        for source, supervision in supervisions_of(cut):
            segments[_speaker_at_speed(source, supervision)].append(_Segment(source, supervision))
    return dict(sorted(segments.items()))


class _ChannelFeatures(NamedTuple):
    features: np.ndarray  # (frames, dim)
    frame_shift: float
    channel: int


def _read_frames(excerpt: Any, supervision: Any, source: FeatureSource) -> _ChannelFeatures:
    """Return the features of the cut `excerpt` on a channel of `supervision`, with the frame shift and that channel.

    The cut's stored features are loaded if they were computed from one of the supervision's channels. Otherwise the
    features are computed from the audio.
    """
    if excerpt.has_features and is_on_channel(excerpt, supervision, stored_channel(excerpt)):
        source.check_stored(excerpt)
        return _ChannelFeatures(excerpt.load_features(), excerpt.frame_shift, stored_channel(excerpt))
    require(
        excerpt.has_recording or not excerpt.has_features,
        f"supervision {supervision.id} is on channel {supervision.channel}, but cut {excerpt.id} has no recording, and"
        " its features are of another channel. Call to_mono or trim_to_supervisions before computing features.",
    )
    source.check_audio(excerpt)
    channels = [*to_list(excerpt.channel), *excerpt.recording.channel_ids]  # prefer the cut's channels
    channel = next(number for number in channels if is_on_channel(excerpt, supervision, number))
    samples = excerpt.recording.load_audio(channel, excerpt.start, excerpt.duration)
    features = source.extractor.extract(samples, excerpt.recording.sampling_rate)
    return _ChannelFeatures(np.asarray(features), source.extractor.frame_shift, channel)


def _supervision_frames(segment: _Segment, source: FeatureSource) -> np.ndarray:
    """Return a supervision's features, without padding or frames that overlap another speaker on the same channel."""
    cut, supervision = segment
    # A supervision may extend beyond its cut. Only the supervised interval is read, because the cut may be hours long.
    start = max(supervision.start, 0)
    duration = min(supervision.end, cut.duration) - start
    if duration < _MIN_SECONDS:
        return np.zeros((0, source.family.dim), np.float32)
    excerpt = fastcopy(cut, start=cut.start + start, duration=duration)
    features, frame_shift, channel = _read_frames(excerpt, supervision, source)

    def frame_at(seconds: float) -> int:
        return int(compute_num_frames(max(seconds - start, 0), frame_shift, cut.sampling_rate))

    is_kept = ~is_padding(features)
    for other in cut.supervisions:
        overlaps = other.start < supervision.end and supervision.start < other.end
        if overlaps and speakers_of(other) != speakers_of(supervision) and is_on_channel(cut, other, channel):
            is_kept[frame_at(other.start) : frame_at(other.end)] = False
    kept: np.ndarray = features[is_kept]
    return kept


def _load_utterances(segments: list[_Segment], source: FeatureSource) -> Iterator[np.ndarray]:
    """Yield the (frames, dim) features of each segment, loaded only when they are asked for."""
    for segment in segments:
        yield _supervision_frames(segment, source)


@with_shared_options
def estimate_warps(
    cuts: CutSet,
    extractor: Any,
    *,
    train_cuts: CutSet | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    min_warp: float = DEFAULT_MIN_WARP,
    max_warp: float = DEFAULT_MAX_WARP,
    warp_step: float = 0.02,
) -> CutSet:
    """Find each speaker's warp by fast VTN, which needs no transcripts and no model.

    A speaker's frames come from the supervision's channel, and in a mixed cut from the supervision's track. Each copy
    from `perturb_speed` counts as a separate speaker. Cuts with no supervision are unchanged, and a speaker with no
    speech gets a warp of 1.

    Args:
        cuts: The cuts of the speakers whose warps are wanted. They are not changed.
        extractor: The Lhotse extractor of the features, with no warp. Any stored features, also in `train_cuts`, must
            come from this extractor. It computes the features of cuts that have none.
        train_cuts: The cuts of the reference speakers. By default a warp of 1 is the typical speaker of `cuts`.
        method: The method that computes the warp matrices (see `kaldi-vtlnlt list methods`).
        warp_function: The frequency warping function (see `kaldi-vtlnlt list warp-functions`).
        {grid}

    Returns:
        A copy of `cuts` whose supervisions hold their speakers' warps in `custom["vtln_warp"]`.

    Raises:
        VtlnError: The extractor is unsupported or does not match the cuts, an option is invalid, a supervision was
            merged from several speakers, or the reference cuts have no speech.
    """
    source = FeatureSource(extractor, method, warp_function)
    grid = warp_grid(min_warp, max_warp, warp_step)
    summariser = fast.ArraySummariser(source.family)
    all_cuts = list(cuts)  # a lazy set need not give the same cuts twice
    voices = _segments_by_speaker(all_cuts)

    reference = voices if train_cuts is None else _segments_by_speaker(train_cuts)
    gmm = fast.train_reference_gmm(summariser, [_load_utterances(segments, source) for segments in reference.values()])
    if gmm is None:
        raise VtlnError("there are no supervisions with speech to train on.")

    search = fast.FastVtn(summariser, gmm, grid)
    warps = {voice: search.find_warp(_load_utterances(segments, source)) for voice, segments in voices.items()}
    warn_about([voice.key for voice in warps if warps[voice] is None], "speakers have no speech, and get a warp of 1")

    layout = layout_of(source.config)

    def add_warp(cut: Any, supervision: Any) -> Any:
        voice = _speaker_at_speed(cut, supervision)
        return mark(supervision, warps[voice] or 1.0, Context(voice.speed, warp_function, layout))

    return CutSet.from_cuts([replace_supervisions(cut, add_warp) for cut in all_cuts])
