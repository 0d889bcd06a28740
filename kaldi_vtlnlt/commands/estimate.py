"""`estimate`: each speaker's warp and transforms, from a data directory, a model and alignments."""

from __future__ import annotations

import shlex
from dataclasses import replace
from pathlib import Path

from ..kaldi.data.feature_config import StoredFeatures
from ..kaldi.model.expdir import differ_in_means_only, has_group_means, has_two_models, read_adapted_model
from ..kaldi.model.settings import check_model_features
from ..kaldi.results import Warps, add_decoding_model, decode_command, staged_results
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import log
from ..support.processes import single_blas_thread
from ..vtln.candidates import LvtlnMatrices, WarpGrid
from ..vtln.estimator import DefaultSearch, EstimateMode, Refinement, choose_mode, estimate_transforms, suits_sat_model
from ..vtln.speech import AlignedData
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP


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
    refine: str = "none",
    pool: bool = False,
    realign: bool = False,
    lvtln: PathLike | None = None,
    norm_type: str | None = None,
    nj: int | None = None,
    cmd: str | None = None,
) -> Warps:
    """Find each speaker's warp and transforms from alignments.

    `out_dir` gets spk2warp, trans.1 for steps/decode.sh --transform-dir, and raw_trans.1 for the stored features.
    That script looks transforms up by speaker, so with `per_utterance` use apply. Of a SAT system's two models,
    the one to decode with is put there too, as final.mdl.

    Args:
        data_dir: The Kaldi data directory of the speakers, with unwarped features.
        lang_dir: The lang directory of the model, which names the silence phones.
        ali_dir: The directory with the model, final.mdl, and its alignments of this data, ali.N.gz.
        out_dir: Where the warps and transforms go. Kaldi's decoding scripts take it as --transform-dir.

    Options:
        {config_of_data}
        refine: Either none, for the warp alone, or auto, which adds corrections that grow with the amount of speech.
        {per_utterance}
        max_frames: Use only the first so many speech frames of each speaker. By default a warp takes the first
            15 s, and a refinement all.

    Options for the warp:
        {matrix}
        {grid}

    Options for the search:
        logdet_scale: Take the criterion of Panchapagesan (2006), the plain likelihood, with this weight on the
            Jacobian; his is 0. By default the variances are standardised instead, and the warp has a prior.
        num_iters: The passes of Panchapagesan's search; by default they go on until the warp settles.
            With the default criterion, 1 keeps the timing of the given alignment.
        {labels}
        pool: When `refine` is auto, learn the warp's prior and a first correction from all speakers of the directory.
        {realign}
        lvtln: Choose among the matrices of this final.lvtln, on its grid and by Kaldi's criterion.
        norm_type: Either none, or offset to fit one for each candidate. By default it is offset with `lvtln`,
            and none without.

    Options for jobs:
        {jobs}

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
    if lvtln:
        grid = {"min_warp": min_warp, "max_warp": max_warp, "warp_step": warp_step}
        warn_unused("with --lvtln, which has its own grid", estimate, **grid)
    if refine == "auto":
        warn_unused("with --refine=auto, which sets its own criterion", logdet_scale=logdet_scale)
    else:
        warn_unused("without --refine=auto", estimate, pool=pool)
    if isinstance(mode, DefaultSearch) and num_iters != 1:
        warn_unused("without --logdet-scale or --lvtln, unless it is 1", num_iters=num_iters)
    elif isinstance(mode, DefaultSearch) and posteriors:
        warn_unused("with --posteriors, whose timing is kept anyway", num_iters=num_iters)

    stored = StoredFeatures.read(
        data_dir, mfcc_config=mfcc_config, fbank_config=fbank_config, method=method, warp_function=warp_function
    )
    data, config_file, family = stored
    check_model_features(ali_dir, config_file.config, config_file.name)
    data = mode.complete_data(data)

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
        if isinstance(mode, Refinement):
            target = read_adapted_model(ali_dir, aligned.model)
            mode, has_means = replace(mode, target=target.gmms), differ_in_means_only(aligned.model, target)
        else:
            has_means = has_group_means(ali_dir, aligned.model)
        results = estimate_transforms(
            data, aligned, family, mode, per_utterance=per_utterance, staging=out, nj=nj, cmd=cmd
        )
        results.write(
            out,
            config_file.config,
            method=method,
            warp_function=warp_function,
            beyond_warp=mode.beyond_warp,
            config_overruled=stored.is_config_overruled,
            **add_decoding_model(ali_dir, out, has_means or suits_sat_model(data, aligned, mode, per_utterance)),
        )
    results.summarise()
    _suggest_next(data_dir, out_dir, mode, per_utterance, ali_dir)
    return results.found


def _suggest_next(
    data_dir: PathLike, out_dir: PathLike, mode: EstimateMode, per_utterance: bool, ali_dir: PathLike
) -> None:
    data = shlex.quote(str(data_dir))
    out = shlex.quote(str(out_dir))
    warped_data = shlex.quote(f"{Path(data_dir)}_vtln")
    commands = []
    if mode.refines_stored_features or not mode.beyond_warp:
        then = f"; steps/decode_fmllr.sh <graph-dir> {warped_data} <decode-dir>" if has_two_models(ali_dir) else ""
        commands.append(f"kaldi-vtlnlt apply {data} {out} {warped_data}{then}")
    if per_utterance:
        log.info("These transforms are by utterance. steps/decode.sh --transform-dir would find none of them.")
        commands.append(f"transform-feats ark:{out}/trans.1 <model-features> <out>")
    else:
        commands.append(decode_command(out_dir, data_dir, has_two_models(ali_dir)))
    log.info("Next: %s", "\n  or: ".join(reversed(commands)))
