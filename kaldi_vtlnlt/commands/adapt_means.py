"""`adapt-means`: a model for each speaker, with the means warped or moved by MLLR."""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..kaldi.data.datadir import Speaker
from ..kaldi.data.feature_config import StoredFeatures
from ..kaldi.data.speaker_jobs import gather_lines, run_by_speaker
from ..kaldi.model.gmm_files import write_model
from ..kaldi.model.settings import check_model_features
from ..kaldi.results import check_warp_function
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import log, warn_about
from ..support.textfile import fields, write_lines, write_map
from ..vtln.candidates import WarpGrid
from ..vtln.means import Adapter, MeansMode, choose_mode
from ..vtln.speech import AlignedData, AlignedSpeech
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP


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
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """Write a model for each speaker, with adapted means.

    `out_dir` gets models/N.mdl, which any Kaldi decoder takes, and spk2model, which says whose each is.

    Args:
        data_dir: The Kaldi data directory of the speakers, with unwarped features.
        lang_dir: The lang directory of the model, which names the silence phones.
        ali_dir: The directory with the model, final.mdl, and its alignments of this data, ali.N.gz.
        out_dir: Where the models go.

    Options:
        {config_of_data}
        adaptation: Either warp, or mllr for a full matrix.
        warps: Take each speaker's warp from this table, such as spk2warp, with no search.
        phone_classes: Find one warp for each line of phone names in this file.
        min_count: The frames that a class needs for its own warp, or a speaker for MLLR.

    Options for the warp:
        {matrix}
        {grid}

    Options for the speech:
        {labels}
        max_frames: Use only the first so many speech frames of each speaker. By default all are used.

    Options for jobs:
        {jobs}

    Example:
        kaldi-vtlnlt adapt-means data/kids data/lang exp/tri_ali_kids exp/means_kids
    """
    refuse_overwrite([out_dir, Path(out_dir) / "spk2warp"], [data_dir, lang_dir, ali_dir, warps])
    mode = choose_mode(
        WarpGrid(min_warp, max_warp, warp_step),
        lang_dir=lang_dir,
        adaptation=adaptation,
        warps=warps,
        phone_classes=phone_classes,
        min_count=min_count,
    )
    grid = {"min_warp": min_warp, "max_warp": max_warp, "warp_step": warp_step}
    if adaptation == "mllr":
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
    check_model_features(ali_dir, config_file.config, config_file.name)
    if warps:
        check_warp_function(warps, warp_function)
    mode.check_speakers(data)
    # Speaker ids may hold any character, so the files are numbered.
    spk2model = {speaker.name: f"models/{number}.mdl" for number, speaker in enumerate(data.speakers, 1)}

    stale = ["models/[0-9]*.mdl", "spk2warp", "spk2class_warps"]
    with staged_directory(out_dir, last=["spk2model"], stale=stale) as out:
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
        task = _MeansTask(aligned, mode.make_adapter(data, aligned, family), spk2model)
        jobs = run_by_speaker(task, data.speakers, out, name="means", nj=nj, cmd=cmd)
        for job in jobs:
            shutil.copytree(job / "models", out / "models", dirs_exist_ok=True)
        _merge_warps(jobs, out, mode)
        warn_about(gather_lines(jobs, "unadapted"), "speakers have too little speech, and keep the model as it is")
        write_map(out / "spk2model", spk2model)
    log.info("Wrote %d models, which %s/spk2model lists.", len(spk2model), out_dir)


def _merge_warps(jobs: Sequence[Path], out: Path, mode: MeansMode) -> None:
    spk2warp = {}
    spk2class_warps = {}
    for row in gather_lines(jobs, "warps"):
        speaker, warp, *class_warps = fields(row)
        spk2warp[speaker] = warp
        spk2class_warps[speaker] = " ".join(class_warps)
    if mode.has_warps:
        write_map(out / "spk2warp", spk2warp)
    if mode.has_class_warps:
        write_map(out / "spk2class_warps", spk2class_warps)


@dataclass(frozen=True, eq=False)
class _MeansTask:
    """What each job does with its speakers: it writes their models, a row of warps for each, and who is unadapted."""

    data: AlignedData
    adapter: Adapter
    spk2model: dict[str, str]

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        rows = []
        unadapted = []
        with self.data.reader() as reader:
            for speaker in speakers:
                speech = AlignedSpeech(self.data, reader, speaker.utterances, reader.cmvn(speaker))
                adapted = self.adapter(speaker, speech)
                model = self.data.model
                if adapted.means is None:
                    unadapted.append(speaker.name)
                else:
                    model = model._replace(gmms=replace(model.gmms, means=adapted.means))
                write_model(directory / self.spk2model[speaker.name], model)
                class_warps = [f"{warp:g}" for warp in adapted.class_warps]
                rows.append(" ".join([speaker.name, f"{adapted.warp:g}", *class_warps]))
        write_lines(directory / "warps", rows)
        write_lines(directory / "unadapted", unadapted)
