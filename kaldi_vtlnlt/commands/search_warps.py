"""`search-warps`: the grid search for any front end, with each frame's spectrum computed once for all warps."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..kaldi.data.datadir import DataDir, Utterance, with_transcripts
from ..kaldi.data.feature_config import config_to_make, disagreement
from ..kaldi.data.feature_sources import AudioSource, FbankSource, frontend_source, mention_warp_tables
from ..kaldi.data.speaker_jobs import run_by_speaker
from ..kaldi.results import JobResults, Warps, staged_results
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import abbreviate_keys, log, require
from ..vtln.realignment import Realignment
from ..vtln.regular import SearchTask
from ..vtln.speech import AlignedData
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid


@with_shared_options
def search_warps(
    data_dir: PathLike,
    lang_dir: PathLike,
    ali_dir: PathLike,
    out_dir: PathLike,
    *,
    frontend: str = "kaldi",
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    warp_function: str | None = None,
    order: int | None = None,
    channel: int | None = None,
    from_fbank: PathLike | None = None,
    min_warp: float = DEFAULT_MIN_WARP,
    max_warp: float = DEFAULT_MAX_WARP,
    warp_step: float = 0.02,
    silence_weight: float = 0.0,
    max_frames: int | None = None,
    per_utterance: bool = False,
    posteriors: str | None = None,
    realign: bool = False,
    cmvn_data: PathLike | None = None,
    nj: int | None = None,
    cmd: str | None = None,
) -> Warps:
    """Find warps for a front end, by making its features at every warp.

    `out_dir` gets spk2warp, which is for --vtln-map. With the kaldi `frontend` this is regular VTLN.

    Args:
        data_dir: The Kaldi data directory of the speakers, with their audio.
        lang_dir: The lang directory of the model, which names the silence phones.
        ali_dir: The directory with the model, final.mdl, and its alignments of this data, ali.N.gz.
        out_dir: Where the warps go.

    Options:
        {frontend}
        {config_of_data}
        {per_utterance}
        max_frames: Use only the first so many speech frames of each speaker. By default all are used.

    Options for the front end:
        {frontend_settings}
        {from_fbank}

    Options for the search:
        {grid}
        {labels}
        {realign}
        cmvn_data: Take each speaker's CMVN from this data directory, if `data_dir` is a part of it.

    Options for jobs:
        {jobs}

    Returns:
        The warp, the count of frames and the 90% interval of each speaker, or of each utterance.

    Example:
        kaldi-vtlnlt search-warps --frontend=ife data/kids data/lang exp/tri_ali_kids exp/ife_kids
    """
    refuse_overwrite([out_dir], [data_dir, lang_dir, ali_dir, cmvn_data])
    require(not (realign and (max_frames or posteriors)), "--realign does not go with --max-frames or --posteriors.")
    config_file = config_to_make(data_dir, mfcc_config, fbank_config)
    config = config_file.config
    source = frontend_source(
        frontend, config_file, warp_function=warp_function, order=order, channel=channel, from_fbank=from_fbank
    )
    data = source.read(data_dir)
    if isinstance(source, FbankSource):
        warn_unused("with --from-fbank, which reads no audio", channel=channel)
        source.check(data)
    else:
        mention_warp_tables(data.path, "The search starts from the audio, so its warps replace those.")
        # The alignments, and so the model, most likely go with the features that the directory records.
        problem = disagreement(data, config, config_file.name)
        if problem:
            log.warning("%s Going by %s.", problem, config_file.name)
    warps = warp_grid(min_warp, max_warp, warp_step)
    cmvn_utterances = _cmvn_utterances(data, source, cmvn_data)
    realignment = None
    if realign:
        data = with_transcripts(data, lang_dir)
        realignment = Realignment(Path(ali_dir) / "tree", Path(lang_dir))

    with staged_results(out_dir) as out:
        data, aligned = AlignedData.attach(
            data,
            raw_dim=source.dim,
            lang_dir=lang_dir,
            ali_dir=ali_dir,
            posteriors=posteriors,
            silence_weight=silence_weight,
            max_frames=max_frames,
            staging=out,
        )
        if not aligned.pipeline.norm_means:
            warn_unused("on a model that does not normalise means", cmvn_data=cmvn_data)
        task = SearchTask(
            data=aligned,
            source=source,
            warps=warps,
            per_utterance=per_utterance,
            realignment=realignment,
            cmvn_utterances=cmvn_utterances,
        )
        jobs = run_by_speaker(task, data.speakers, out, name="search", nj=nj, cmd=cmd)
        results = JobResults(jobs, warps, per_utterance)
        results.write(out, config, frontend=frontend, warp_function=source.frontend.warp_function)
    results.summarise()
    return results.found


def _cmvn_utterances(data: DataDir, source: AudioSource, cmvn_data: PathLike | None) -> dict[str, Sequence[Utterance]]:
    """Find the utterances over which each speaker is normalised."""
    whole = source.read(cmvn_data) if cmvn_data else data
    utterances: dict[str, Sequence[Utterance]] = {speaker.name: speaker.utterances for speaker in whole.speakers}
    missing = [speaker.name for speaker in data.speakers if speaker.utterances and not utterances.get(speaker.name)]
    require(not missing, f"{cmvn_data}: it lacks the speakers {abbreviate_keys(missing)}.")
    return utterances
