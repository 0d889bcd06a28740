"""`estimate`: each speaker's warp and transforms, from a data directory, a model and alignments."""

from __future__ import annotations

import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..estimation.likelihood import Frames
from ..kaldi.data.datadir import DataDir, Speaker
from ..kaldi.data.feature_config import disagreement, stored_config
from ..kaldi.data.speaker_jobs import run_by_speaker
from ..kaldi.data.warped import warn_if_warped
from ..kaldi.models.aligner_meta import check_model_features
from ..speech.aligned import AlignedData, Speech, adaptation_units
from ..speech.estimate_modes import Estimator, choose_mode
from ..speech.model_space import LvtlnMatrices, ModelSpace, WarpGrid, checked_dim
from ..speech.results import Warps, compact, merge_results, open_results, staged_results
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import log
from ..support.processes import single_blas_thread
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP
from ..warping.matrices import WarpFamily
from ..warping.transforms import apply_transform


def estimate(
    data_dir: PathLike,
    lang_dir: PathLike,
    ali_dir: PathLike,
    out_dir: PathLike,
    *,
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    min_warp: float = DEFAULT_MIN_WARP,
    max_warp: float = DEFAULT_MAX_WARP,
    warp_step: float = 0.01,
    num_iters: int | None = None,
    logdet_scale: float = 0.0,
    silence_weight: float = 0.0,
    max_frames: int | None = None,
    per_utterance: bool = False,
    posteriors: str | None = None,
    refine: str = "none",
    pool: bool = True,
    realign: bool = False,
    lvtln: PathLike | None = None,
    norm_type: str | None = None,
    nj: int | None = None,
    cmd: str | None = None,
) -> Warps:
    """Find each speaker's warp and transforms from alignments.

    `out_dir` gets spk2warp, trans.1 for steps/decode.sh --transform-dir, and raw_trans.1 for the stored features.

    Args:
        data_dir: The Kaldi data directory of the speakers, with unwarped features.
        lang_dir: The lang directory of the model, which names the silence phones.
        ali_dir: The directory with the model, final.mdl, and its alignments of this data, ali.N.gz.
        out_dir: Where the warps and transforms go.

    Options:
        mfcc_config: The compute-mfcc-feats configuration of the features. By default it is the one in
            the conf/ of `data_dir`, or else conf/mfcc.conf.
        fbank_config: The compute-fbank-feats configuration, for log filterbank features in place of MFCCs.
        refine: Either none, for the pure warp, or auto, which adds corrections that grow with the amount of speech.
        per_utterance: Find a warp for each utterance, and write utt2warp. steps/decode.sh --transform-dir
            looks transforms up by speaker, and cannot take these: use apply.
        max_frames: Use only the first so many speech frames of each speaker. By default all are used.

    Options for the warp:
        method: How a warp becomes a matrix on the features.
        warp_function: How a warp moves each frequency.
        min_warp: The lowest warp of the grid. Children lie below 1.
        max_warp: The highest warp of the grid.
        warp_step: The step of the grid.

    Options for the search:
        num_iters: The number of passes. By default they go on until the warp settles.
        logdet_scale: The weight of the Jacobian, usually 0 or 1.
        silence_weight: The weight of frames of silence, from 0 to 1.
        posteriors: An rspecifier of transition-id posteriors, as from lattice-to-post, in place of the alignments.
        pool: When `refine` is auto, let the speakers of the directory inform each other.
        realign: Align afresh at every warp and take the Viterbi score. It is slow, and needs transcripts
            and the [engine] extra.
        lvtln: Choose among the matrices of this final.lvtln, on its grid.
        norm_type: Either none, or offset to fit one for each candidate. By default it is offset with `lvtln`,
            and none without.

    Options for jobs:
        nj: The number of jobs. By default there is one for each core.
        cmd: Run the jobs through this: run.pl, queue.pl or slurm.pl. By default they run on this machine.

    Returns:
        The warp, the count of frames and the 90% interval of each speaker, or of each utterance.

    Example:
        kaldi-vtlnlt estimate data/kids data/lang exp/tri_ali_kids exp/vtln_kids
    """
    refuse_overwrite([out_dir], [data_dir, lang_dir, ali_dir])
    source = LvtlnMatrices(lvtln) if lvtln else WarpGrid(min_warp, max_warp, warp_step)
    mode = choose_mode(
        source,
        lang_dir=lang_dir,
        ali_dir=ali_dir,
        refine=refine,
        pool=pool,
        realign=realign,
        num_iters=num_iters,
        logdet_scale=logdet_scale,
        norm_type=norm_type,
        max_frames=max_frames,
        posteriors=posteriors,
        per_utterance=per_utterance,
    )

    data = DataDir.read(data_dir)
    config_file = stored_config(data, mfcc_config, fbank_config)
    config = config_file.config
    check_model_features(ali_dir, config, config_file.name)
    warn_if_warped(data)
    data = mode.complete_data(data)
    family = WarpFamily(config, method, warp_function, checked_dim(data, config, config_file.name))

    with staged_results(out_dir) as out, single_blas_thread():
        data, aligned = AlignedData.attach(
            data,
            raw_dim=family.dim,
            lang_dir=lang_dir,
            ali_dir=ali_dir,
            posteriors=posteriors,
            silence_weight=silence_weight,
            max_frames=max_frames,
            staging=out,
        )
        space = source.model_space(data, aligned.pipeline, family)
        task = _EstimateTask(
            data=aligned,
            space=space,
            family=family,
            estimator=mode.make_estimator(data, aligned, space),
            per_utterance=per_utterance,
        )
        jobs = run_by_speaker(task, data.speakers, out, name="estimate", nj=nj, cmd=cmd)
        found = merge_results(
            jobs,
            out,
            warps=space.warps,
            config=config,
            per_utterance=per_utterance,
            method=method,
            warp_function=warp_function,
            beyond_warp=mode.beyond_warp,
            config_overruled=bool(disagreement(data, config, config_file.name)),
        )
    _suggest_next(data_dir, out_dir, per_utterance, can_apply=not mode.beyond_warp)
    return found


def _suggest_next(data_dir: PathLike, out_dir: PathLike, per_utterance: bool, can_apply: bool) -> None:
    data = shlex.quote(str(data_dir))
    out = shlex.quote(str(out_dir))
    if per_utterance:
        log.info("These transforms are by utterance. steps/decode.sh --transform-dir would find none of them.")
        commands = [f"transform-feats ark:{out}/trans.1 <model-features> <out>"]
    else:
        commands = [f"steps/decode.sh --transform-dir {out} <graph-dir> {data} <decode-dir>"]
    if can_apply:
        warped_data = shlex.quote(f"{Path(data_dir)}_vtln")
        commands.append(f"kaldi-vtlnlt apply {data} {out} {warped_data}")
    log.info("Next: %s", "\n  or: ".join(commands))


@dataclass(frozen=True, eq=False)
class _EstimateTask:
    """What each job does with its speakers."""

    data: AlignedData
    space: ModelSpace
    family: WarpFamily
    estimator: Estimator
    per_utterance: bool

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        pdf_means = self.data.model.gmms.pdf_means
        static_transform = lru_cache(maxsize=1024)(self.family.static)  # many speakers share a warp
        with self.data.reader() as reader, open_results(directory, self.space.warps) as results:
            for speaker in speakers:
                cmvn = reader.cmvn(speaker)
                candidates = self.space.candidates(speaker, reader, cmvn)
                for key, utterances in adaptation_units(speaker, self.per_utterance):
                    speech = Speech(self.data, reader, utterances, cmvn)
                    found = self.estimator(speech, candidates)
                    results.add(key, found)
                    results.write("trans.1", key, compact(found.transform))
                    results.write("raw_trans.1", key, compact(static_transform(found.warp)))
                    first_chunk = next(iter(speech), None)
                    if first_chunk is not None:
                        results.write("means.ark", key, self._report_means(first_chunk, found.transform, pdf_means))

    def _report_means(self, frames: Frames, transform: np.ndarray, pdf_means: np.ndarray) -> np.ndarray:
        """(3, raw dim) for the report: the mean before and after the transform, and the model's for the same states."""
        alignment = frames.alignment
        before = frames.features @ alignment.weights / alignment.count
        after = transform @ np.append(before, 1)
        expected = alignment.pdf_counts @ pdf_means / alignment.count
        return apply_transform(self.space.to_static, np.array([before, after, expected]))
