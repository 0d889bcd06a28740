"""`adapt-means`: a model for each speaker, with the means adapted by a warp or by MLLR."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..gmm.means import NO_CLASS
from ..kaldi.data.feature_config import StoredFeatures
from ..kaldi.data.speaker_jobs import map_speakers
from ..kaldi.model.expdir import read_system, silence_phones
from ..kaldi.model.gmm_files import write_model
from ..kaldi.model.labels import LabelSource
from ..kaldi.model.settings import check_model_features
from ..kaldi.results import check_warp_function
from ..kaldi.tables.reading import read_warps
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import abbreviate_keys, choose, log, require, warn_about
from ..support.jobs import Jobs
from ..support.textfile import write_map
from ..vtln.means import adapt_each_speaker, read_classes
from ..vtln.speakers import attach_alignments, model_space
from ..vtln.speech import AlignmentModel
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid


@with_shared_options
def adapt_means(
    data_dir: PathLike,
    lang_dir: PathLike,
    ali_dir: PathLike,
    out_dir: PathLike,
    *,
    adaptation: str = "warp",
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    min_warp: float = DEFAULT_MIN_WARP,
    max_warp: float = DEFAULT_MAX_WARP,
    warp_step: float = 0.01,
    warps: PathLike | None = None,
    phone_classes: PathLike | None = None,
    min_count: float = 100.0,
    silence_weight: float = 0.0,
    max_frames: int | None = None,
    posteriors: str | None = None,
    acoustic_scale: float | None = None,
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """Write a model for each speaker, with adapted means.

    `out_dir` gets one models/N.mdl per speaker, which any Kaldi decoder can load, and spk2model, which maps each
    speaker to a model.

    Args:
        data_dir: The Kaldi data directory of the speakers, with unwarped features.
        lang_dir: The lang directory of the model, which names the silence phones.
        ali_dir: A directory of alignments of this data, ali.N.gz, or a decode directory of lattices, lat.N.gz.
            The model, final.mdl, is in it, or for lattices in the directory above.
        out_dir: The directory to write the models to.

    Options:
        {config_of_data}
        adaptation: "warp" applies a warp matrix to the means, and "mllr" a full MLLR transform.
        warps: Take each speaker's warp from this table, such as spk2warp, with no search.
        phone_classes: A file with the phones of one class on each line. Each class gets a separate warp.
        min_count: The number of frames that a phone class needs for a separate warp, or a speaker needs for MLLR.

    Options for the warp:
        {matrix}
        {grid}

    Options for the speech:
        {labels}
        max_frames: Use at most this many speech frames from the start of each speaker. By default all are used.

    Options for jobs:
        {jobs}

    Raises:
        VtlnError: An input is missing or malformed, the features, model and alignments do not match, `warps` lacks a
            speaker, the options are invalid or conflict, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt adapt-means data/kids data/lang exp/tri_ali_kids exp/means_kids
    """
    label_source = LabelSource.find(ali_dir, posteriors, acoustic_scale)
    model_dir = label_source.model_dir
    refuse_overwrite([out_dir, Path(out_dir) / "spk2warp"], [data_dir, lang_dir, ali_dir, model_dir, warps])
    is_mllr = choose({"warp": False, "mllr": True}, adaptation, "adaptation")
    asked_for = [option for option in (is_mllr, warps, phone_classes) if option]
    require(len(asked_for) <= 1, "--adaptation=mllr, --warps and --phone-classes exclude each other.")
    given_warps = read_warps(warps) if warps else {}
    all_warps = np.unique(list(given_warps.values())) if warps else warp_grid(min_warp, max_warp, warp_step)
    grid = {"min_warp": min_warp, "max_warp": max_warp, "warp_step": warp_step}
    if is_mllr:
        when = "with --adaptation=mllr, which finds no warp"
        warn_unused(when, adapt_means, method=method, warp_function=warp_function, **grid)
    elif warps:
        speech = {"min_count": min_count, "silence_weight": silence_weight, "max_frames": max_frames}
        warn_unused("with --warps, which needs no search", adapt_means, **grid, **speech)
    elif not phone_classes:
        warn_unused("without --phone-classes or --adaptation=mllr", adapt_means, min_count=min_count)

    data, config_file, family = StoredFeatures.read(
        data_dir, mfcc_config=mfcc_config, fbank_config=fbank_config, method=method, warp_function=warp_function
    )
    check_model_features(model_dir, config_file.config, config_file.name)
    if warps:
        check_warp_function(warps, warp_function)
        missing = [speaker.name for speaker in data.speakers if speaker.name not in given_warps]
        require(not missing, f"{warps}: there is no warp for {abbreviate_keys(missing)}.")
    # Speaker ids may hold any character, so the files are numbered.
    spk2model = {speaker.name: f"models/{number}.mdl" for number, speaker in enumerate(data.speakers, 1)}

    stale = ["models/[0-9]*.mdl", "spk2warp", "spk2class_warps"]
    with staged_directory(out_dir, last=["spk2model"], stale=stale) as out:
        model, pipeline = read_system(model_dir, family.dim)
        scoring = AlignmentModel(model, pipeline, silence_phones(lang_dir), silence_weight, max_frames)
        data, source = attach_alignments(data, lang_dir, label_source, out)
        # A warp maps the speaker's features towards the model, so the means need the inverse warp.
        space = None if is_mllr else model_space(data, pipeline, family, 1 / all_warps)
        classes = np.full(len(model.gmms.weights), NO_CLASS)
        if phone_classes:
            classes = read_classes(phone_classes, lang_dir, model)
        step = partial(adapt_each_speaker, scoring, source, space, all_warps, given_warps, classes, min_count)

        spk2warp, spk2class_warps, unadapted = {}, {}, []
        for speaker, adapted in map_speakers(step, data.speakers, Jobs(out, nj, cmd), "means"):
            if adapted.means is None:
                unadapted.append(speaker)
            gmms = model.gmms if adapted.means is None else replace(model.gmms, means=adapted.means)
            write_model(out / spk2model[speaker], model._replace(gmms=gmms))
            spk2warp[speaker] = f"{adapted.warp:g}"
            spk2class_warps[speaker] = " ".join(f"{warp:g}" for warp in adapted.class_warps)
        warn_about(unadapted, "speakers have too little speech, and get the unadapted model")
        if not is_mllr:
            write_map(out / "spk2warp", spk2warp)
        if phone_classes:
            write_map(out / "spk2class_warps", spk2class_warps)
        write_map(out / "spk2model", spk2model)
    log.info("Wrote %d models, which %s/spk2model lists.", len(spk2model), out_dir)
