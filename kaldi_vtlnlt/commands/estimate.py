"""`estimate`: each speaker's warp and transforms, from a data directory, a model and alignments."""

from __future__ import annotations

import shlex
from dataclasses import replace
from pathlib import Path

from ..gmm.pipeline import Pipeline
from ..kaldi.data.datadir import with_transcripts
from ..kaldi.data.feature_config import StoredFeatures
from ..kaldi.model.expdir import (
    has_group_means,
    has_two_models,
    read_adapted_model,
    read_system,
    silence_phones,
)
from ..kaldi.model.labels import LabelSource
from ..kaldi.model.lvtln import check_origin, read_lvtln
from ..kaldi.model.settings import check_model_features
from ..kaldi.results import Warps, add_decoding_model, decode_command, staged_results, summarise_warps, write_results
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import choose, log, require
from ..support.jobs import Jobs
from ..support.processes import single_blas_thread
from ..vtln.candidates import Candidates
from ..vtln.estimator import EstimatorOptions, VtlnEstimator
from ..vtln.realignment import TranscriptScorer
from ..vtln.speakers import attach_alignments, estimate_speakers, model_space, pool_speakers
from ..vtln.speech import AlignmentModel
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import WarpFamily, as_affine


@with_shared_options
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
    logdet_scale: float | None = None,
    silence_weight: float = 0.0,
    max_frames: int | None = None,
    per_utterance: bool = False,
    posteriors: str | None = None,
    acoustic_scale: float | None = None,
    refine: str = "none",
    pool: bool = False,
    realign: bool = False,
    lvtln: PathLike | None = None,
    norm_type: str | None = None,
    nj: int | None = None,
    cmd: str | None = None,
) -> Warps:
    """Estimate each speaker's warp and transforms from alignments, or from first-pass lattices.

    `out_dir` gets spk2warp, trans.1 for steps/decode.sh --transform-dir, and raw_trans.1 for the stored features.
    steps/decode.sh looks transforms up by speaker, so with `per_utterance` use apply instead. For a SAT system, the
    model to decode with is copied to `out_dir` as final.mdl: it is the system's speaker-independent model,
    final.alimdl.

    Args:
        data_dir: The Kaldi data directory of the speakers, with unwarped features.
        lang_dir: The lang directory of the model, which names the silence phones.
        ali_dir: A directory of alignments of this data, ali.N.gz, or a decode directory of lattices, lat.N.gz.
            The model, final.mdl, is in it, or for lattices in the directory above.
        out_dir: Where the warps and transforms go. Kaldi's decoding scripts take it as --transform-dir.

    Options:
        {config_of_data}
        refine: Either none, for the warp alone, or auto, which follows the warp by fMLLR with a prior.
        {per_utterance}
        max_frames: The maximum number of speech frames to use per speaker, from the start. By default the warp uses the
            first 15 s, and fMLLR uses all frames.

    Options for the warp:
        {matrix}
        {grid}

    Options for the search:
        logdet_scale: Use the criterion of Panchapagesan (2006), the plain likelihood, with this weight on the log
            Jacobian (0 in the paper). By default the variances are standardised instead, and the warp has a prior.
        num_iters: The number of iterations of Panchapagesan's search; by default it runs until the warp converges.
            With the default criterion, 1 keeps the state boundaries of the given alignment.
        {labels}
        pool: When `refine` is auto, learn the warp's prior and a shared tied fMLLR from all speakers of the directory.
        {realign}
        lvtln: Choose among the matrices of this final.lvtln, on its grid and by Kaldi's criterion.
        norm_type: Either none, or offset to estimate an offset vector for each candidate warp. By default it is offset
            with `lvtln`, and none without.

    Options for jobs:
        {jobs}

    Returns:
        The warp, the count of frames and the 90% interval of each speaker, or of each utterance.

    Raises:
        VtlnError: An input is missing or damaged, the features, model and alignments do not match, options are out of
            range or conflict, or a job fails.

    Example:
        kaldi-vtlnlt estimate data/kids data/lang exp/tri_ali_kids exp/vtln_kids
    """
    label_source = LabelSource.find(ali_dir, posteriors, acoustic_scale)
    model_dir = label_source.model_dir
    require(not (realign and label_source.are_lattices), f"--realign needs alignments, but {ali_dir} has lattices.")
    refuse_overwrite([out_dir], [data_dir, lang_dir, ali_dir, model_dir])
    is_refined = choose({"none": False, "auto": True}, refine, "value of --refine")
    _refuse_contradictions(is_refined, realign, num_iters, logdet_scale, norm_type, max_frames, posteriors)
    if lvtln:
        grid = {"min_warp": min_warp, "max_warp": max_warp, "warp_step": warp_step}
        warn_unused("with --lvtln, which has its own grid", estimate, **grid)
    if is_refined:
        warn_unused("with --refine=auto, which sets its own criterion", logdet_scale=logdet_scale)
        logdet_scale = None
    else:
        warn_unused("without --refine=auto", estimate, pool=pool)
        if lvtln and logdet_scale is None:
            logdet_scale = 0.0  # as in Kaldi, whose LVTLN matrices already preserve the variances
    if logdet_scale is None and num_iters != 1:
        warn_unused("without --logdet-scale or --lvtln, unless it is 1", num_iters=num_iters)
    elif logdet_scale is None and label_source.are_posteriors:
        warn_unused("with --posteriors or lattices, which are never realigned", num_iters=num_iters)
    options = EstimatorOptions(
        refine=is_refined,
        logdet_scale=logdet_scale,
        num_iters=num_iters,
        fit_offset=choose({"none": False, "offset": True}, norm_type or ("offset" if lvtln else "none"), "--norm-type"),
        keep_boundaries=num_iters == 1 or label_source.are_posteriors or logdet_scale is not None,
        transcript_scorer=TranscriptScorer(model_dir / "tree", Path(lang_dir)) if realign else None,
    )

    stored = StoredFeatures.read(
        data_dir, mfcc_config=mfcc_config, fbank_config=fbank_config, method=method, warp_function=warp_function
    )
    data, config_file, family = stored
    check_model_features(model_dir, config_file.config, config_file.name)
    if realign:
        data = with_transcripts(data, lang_dir)

    with staged_results(out_dir) as out, single_blas_thread():
        model, pipeline = read_system(model_dir, family.dim)
        scoring = AlignmentModel(model, pipeline, silence_phones(lang_dir), silence_weight, max_frames)
        data, source = attach_alignments(data, lang_dir, label_source, out)
        trained = _read_lvtln_matrices(lvtln, pipeline, family) if lvtln else None
        warps = trained.warps if trained else warp_grid(min_warp, max_warp, warp_step)
        adapted_model = read_adapted_model(model_dir, model) if is_refined else None
        estimator = VtlnEstimator(scoring, family, warps, options, adapted_model)
        estimator = estimator.in_space(replace(model_space(data, pipeline, family, warps), trained=trained))
        if is_refined and pool:
            estimator = pool_speakers(estimator, data, source, per_utterance)
        results = estimate_speakers(estimator, data, source, Jobs(out, nj, cmd), per_utterance)

        beyond_warp = _option_beyond_warp(options, bool(lvtln))
        has_map_means = estimator.model is not model if is_refined else has_group_means(model_dir, model)
        found = write_results(
            out,
            results,
            warps,
            config_file.config,
            per_utterance=per_utterance,
            method=method,
            warp_function=warp_function,
            beyond_warp=beyond_warp,
            config_overruled=stored.is_config_overruled,
            **add_decoding_model(model_dir, out, has_map_means),
        )
    summarise_warps(found, warps, per_utterance)
    can_be_applied = not beyond_warp or (is_refined and not lvtln)
    _suggest_next(data_dir, model_dir, out_dir, can_be_applied, per_utterance)
    return found


def _refuse_contradictions(
    is_refined: bool,
    realign: bool,
    num_iters: int | None,
    logdet_scale: float | None,
    norm_type: str | None,
    max_frames: int | None,
    posteriors: str | None,
) -> None:
    require(num_iters is None or num_iters >= 1, "--num-iters must be at least 1.")
    require(abs(logdet_scale or 0) <= 100, "--logdet-scale must be a number, usually 0 or 1.")
    require(
        not (is_refined and (num_iters or logdet_scale or norm_type)),
        "--refine=auto sets its own passes, Jacobian and offset: drop --num-iters, --logdet-scale, --norm-type.",
    )
    require(
        not (realign and (is_refined or max_frames or posteriors or norm_type or num_iters)),
        "--realign scores whole transcribed utterances under a warp alone, in one pass:"
        " drop --refine, --max-frames, --posteriors, --norm-type and --num-iters.",
    )


def _read_lvtln_matrices(path: PathLike, pipeline: Pipeline, family: WarpFamily) -> Candidates:
    warps, matrices = read_lvtln(path)
    rows = matrices.shape[1]
    require(rows == pipeline.dim, f"{path}: its matrices have {rows} rows, but the model has {pipeline.dim}.")
    check_origin(path, matrices, pipeline, family)
    return Candidates(warps, as_affine(matrices), block=pipeline.dim)


def _option_beyond_warp(options: EstimatorOptions, has_lvtln: bool) -> str | None:
    """Return the command-line option that makes the estimated transforms differ from plain warp matrices, or None.

    The option is "--refine=auto" (fMLLR), "--lvtln" (the matrices of a final.lvtln) or "--norm-type=offset".
    """
    if options.refine:
        return "--refine=auto"
    if has_lvtln:
        return "--lvtln"
    return "--norm-type=offset" if options.fit_offset else None


def _suggest_next(
    data_dir: PathLike, model_dir: PathLike, out_dir: PathLike, can_be_applied: bool, per_utterance: bool
) -> None:
    data = shlex.quote(str(data_dir))
    out = shlex.quote(str(out_dir))
    warped_data = shlex.quote(f"{Path(data_dir)}_vtln")
    if per_utterance:
        log.info("These transforms are by utterance. steps/decode.sh --transform-dir would find none of them.")
        commands = [f"transform-feats ark:{out}/trans.1 <model-features> <out>"]
    else:
        commands = [decode_command(out_dir, data_dir, has_two_models(model_dir))]
    if can_be_applied:
        then = f"; steps/decode_fmllr.sh <graph-dir> {warped_data} <decode-dir>" if has_two_models(model_dir) else ""
        commands.append(f"kaldi-vtlnlt apply {data} {out} {warped_data}{then}")
    log.info("Next: %s", "\n  or: ".join(commands))
