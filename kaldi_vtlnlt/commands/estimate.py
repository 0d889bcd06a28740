"""`estimate`: each speaker's warp and transforms, from a data directory, a model and alignments."""

from __future__ import annotations

import shlex
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..estimation.candidates import Candidates
from ..estimation.search import Estimate, SearchOptions, no_estimate, search_warp
from ..kaldi.data.datadir import DataDir, Speaker
from ..kaldi.data.speaker_jobs import run_by_speaker
from ..kaldi.data.transcripts import with_transcripts
from ..kaldi.data.warped import evidence_of_warping
from ..kaldi.models.lvtln import read_lvtln
from ..kaldi.tables.options import read_feature_config
from ..speech.aligned import AlignedData, Speech, adaptation_units
from ..speech.model_space import ModelSpace, checked_dim
from ..speech.realignment import Realignment
from ..speech.results import Warps, best_of, compact, merge_results, open_results, staged_results
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import choose, log, require
from ..support.processes import single_blas_thread
from ..support.sampling import evenly_spaced
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import WarpFamily, as_affine
from ..warping.transforms import apply_transform

if TYPE_CHECKING:
    from ..estimation.refine import Refiner

# What speakers share is learnt from a bounded sample, before the jobs start.
_POOLED_UNITS, _POOLED_FRAMES = 200, 2000


def estimate(
    data_dir: PathLike,
    lang_dir: PathLike,
    ali_dir: PathLike,
    out_dir: PathLike,
    *,
    mfcc_config: PathLike = "conf/mfcc.conf",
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
        mfcc_config: The compute-mfcc-feats configuration of the features.
        fbank_config: The compute-fbank-feats configuration, for log filterbank features in place of MFCCs.
        refine: Either none, for the pure warp, or auto, which adds corrections that grow with the amount of speech.
        per_utterance: Find a warp for each utterance, and write utt2warp.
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
    require(num_iters is None or num_iters >= 1, "--num-iters must be at least 1.")
    require(abs(logdet_scale) <= 100, "--logdet-scale must be a number, usually 0 or 1.")
    refined = choose({"none": False, "auto": True}, refine, "value of --refine")
    fit_offset = choose({"none": False, "offset": True}, norm_type or ("offset" if lvtln else "none"), "--norm-type")
    require(not (refined and (num_iters or logdet_scale or norm_type)), _SETS_ITS_OWN)
    require(not (realign and (refined or max_frames or posteriors or norm_type or num_iters)), _USES_WHOLE_UTTERANCES)
    config, config_name = read_feature_config(mfcc_config, fbank_config)
    data = DataDir.read(data_dir)
    if sign := evidence_of_warping(data):
        log.warning("%s seems to be warped already: %s.", data_dir, sign)
    if realign:
        data = with_transcripts(data, lang_dir)
    family = WarpFamily(config, method, warp_function, checked_dim(data, config, config_name))
    with staged_results(out_dir) as out, single_blas_thread():
        data, aligned = AlignedData.attach(
            data, family.dim, lang_dir, ali_dir, posteriors, silence_weight, max_frames, out
        )
        given = _read_candidates(lvtln, aligned.pipeline.dim) if lvtln else None
        warps = given.warps if given else warp_grid(min_warp, max_warp, warp_step)
        space = ModelSpace.build(data, aligned.pipeline, family, warps, given)
        task = _EstimateTask(
            aligned,
            space,
            family,
            SearchOptions(num_iters, logdet_scale, fit_offset),
            per_utterance,
            _make_refiner(data, aligned, space, per_utterance, pool) if refined else None,
            Realignment(Path(ali_dir) / "tree", Path(lang_dir)) if realign else None,
        )
        jobs = run_by_speaker(task, data.speakers, out, "estimate", nj, cmd)
        beyond_warp = (
            "--refine=auto" if refined else "--lvtln" if lvtln else "--norm-type=offset" if fit_offset else None
        )
        settings = {"method": method, "warp_function": warp_function, "beyond_warp": beyond_warp}
        found = merge_results(jobs, out, warps, config, per_utterance, **settings)
    _suggest_next(data_dir, out_dir, per_utterance, can_apply=not beyond_warp)
    return found


_SETS_ITS_OWN = "--refine=auto sets its own passes, Jacobian and offset: drop --num-iters, --logdet-scale, --norm-type."
_USES_WHOLE_UTTERANCES = (
    "--realign scores whole transcribed utterances under a pure warp, in one pass:"
    " drop --refine, --max-frames, --posteriors, --norm-type and --num-iters."
)


def _read_candidates(lvtln: PathLike, dim: int) -> Candidates:
    warps, matrices = read_lvtln(lvtln)
    require(matrices.shape[1] == dim, f"{lvtln}: its matrices have {matrices.shape[1]} rows, but the model has {dim}.")
    return Candidates(warps, as_affine(matrices), dim)


def _make_refiner(data: DataDir, aligned: AlignedData, space: ModelSpace, per_utterance: bool, pool: bool) -> Refiner:
    from ..estimation.refine import PoolSpeaker, Refiner

    pipeline = aligned.pipeline
    refiner = Refiner.for_model(aligned.model.gmms, pipeline.raw_dim if pipeline.lda is None else pipeline.dim)
    if not pool:
        return refiner
    heard = [
        (speaker, utterances)
        for speaker in data.speakers
        for _, utterances in adaptation_units(speaker, per_utterance)
        if any(utterance.labels for utterance in utterances)
    ]
    limited, sample = replace(aligned, max_frames=min(aligned.max_frames or _POOLED_FRAMES, _POOLED_FRAMES)), []
    with aligned.reader() as reader:
        for speaker, utterances in evenly_spaced(heard, _POOLED_UNITS):
            cmvn = reader.cmvn(speaker)
            speech = Speech(limited, reader, utterances, cmvn, limited.scorer, keep=False)
            sample.append(PoolSpeaker(speech, partial(space.candidates, speaker, reader, cmvn)))
        return refiner.pooled(space.warps, sample)


def _suggest_next(data_dir: PathLike, out_dir: PathLike, per_utterance: bool, can_apply: bool) -> None:
    data, out, warped = (shlex.quote(str(path)) for path in (data_dir, out_dir, f"{Path(data_dir)}_vtln"))
    steps = [f"steps/decode.sh --transform-dir {out} <graph-dir> {data} <decode-dir>"]
    if per_utterance:
        steps = [f"transform-feats ark:{out}/trans.1 <model-features> <out>"]
    log.info("Next: %s", "\n  or: ".join(steps + [f"kaldi-vtlnlt apply {data} {out} {warped}"] * can_apply))


@dataclass(frozen=True, eq=False)
class _EstimateTask:
    data: AlignedData
    space: ModelSpace
    family: WarpFamily
    options: SearchOptions
    per_utterance: bool
    refiner: Refiner | None
    realignment: Realignment | None

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        gmms = self.data.model.gmms
        pdf_means = np.add.reduceat(gmms.weights[:, None] * gmms.means, gmms.starts[:-1])
        raw_transform = lru_cache(maxsize=1024)(lambda warp: compact(self.family.static(warp)))
        with self.data.reader() as reader, open_results(directory, self.space.warps) as results:
            for speaker in speakers:
                cmvn = reader.cmvn(speaker)
                candidates = self.space.candidates(speaker, reader, cmvn)
                for key, utterances in adaptation_units(speaker, self.per_utterance):
                    speech = Speech(self.data, reader, utterances, cmvn, self.data.scorer)
                    found = self._estimate(speech, candidates)
                    results.add(key, found)
                    results.write("trans.1", key, compact(found.transform))
                    results.write("raw_trans.1", key, raw_transform(found.warp))
                    if frames := next(iter(speech), None):
                        # For the report: the mean before and after, and the model's for the same states.
                        before = frames.features @ frames.alignment.weights / frames.alignment.count
                        expected = frames.alignment.pdf_counts @ pdf_means / frames.alignment.count
                        means = np.array([before, found.transform @ np.append(before, 1), expected])
                        results.write("means.ark", key, apply_transform(self.space.to_static, means))

    def _estimate(self, speech: Speech, candidates: Candidates) -> Estimate:
        if self.refiner:
            return self.refiner.estimate(speech, candidates)
        if not self.realignment:
            return search_warp(speech, candidates, self.options)
        scores, count = np.zeros(len(candidates.warps)), 0
        for utterance, stored, _ in speech.labelled():
            features = self.data.pipeline(stored, speech.cmvn)
            versions = (apply_transform(transform, features) for transform in candidates.transforms)
            if (more := self.realignment.scores(self.data.model, utterance, versions)) is not None:
                scores, count = scores + more, count + len(features)
        if not count:
            return no_estimate(candidates)
        found = best_of(
            candidates.warps, scores + self.options.logdet_scale * count * candidates.log_determinants, count
        )
        return found._replace(transform=candidates.between(found.warp))
