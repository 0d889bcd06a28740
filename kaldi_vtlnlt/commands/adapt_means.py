"""`adapt-means`: a model for each speaker, with the means warped or moved by MLLR."""

from __future__ import annotations

import shutil
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..estimation.likelihood import Scorer
from ..estimation.means import best_per_class, gaussian_scores, mllr_transform, transform_means
from ..estimation.search import MAX_PASSES
from ..kaldi.data.datadir import DataDir, Speaker
from ..kaldi.data.speaker_jobs import gather_lines, run_by_speaker
from ..kaldi.models.expdir import read_symbols
from ..kaldi.models.model import AcousticModel, write_model
from ..kaldi.tables.options import read_feature_config
from ..kaldi.tables.warps import read_warps
from ..speech.aligned import AlignedData, Speech
from ..speech.model_space import ModelSpace, checked_dim
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import abbreviate_keys, choose, log, require, warn_about
from ..support.textfile import fields, read_lines, write_lines, write_map
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import WarpFamily


def adapt_means(
    data_dir: PathLike,
    lang_dir: PathLike,
    ali_dir: PathLike,
    out_dir: PathLike,
    *,
    adaptation: str = "warp",
    mfcc_config: PathLike = "conf/mfcc.conf",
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
        mfcc_config: The compute-mfcc-feats configuration of the features.
        fbank_config: The compute-fbank-feats configuration, for log filterbank features in place of MFCCs.
        adaptation: Either warp, or mllr for a full matrix.
        warps: Take each speaker's warp from this table, such as spk2warp, with no search.
        phone_classes: Find one warp for each line of phone names in this file.
        min_count: The frames that a class needs for its own warp, or a speaker for MLLR.

    Options for the warp:
        method: How a warp becomes a matrix on the features.
        warp_function: How a warp moves each frequency.
        min_warp: The lowest warp of the grid. Children lie below 1.
        max_warp: The highest warp of the grid.
        warp_step: The step of the grid.

    Options for the speech:
        silence_weight: The weight of frames of silence, from 0 to 1.
        max_frames: Use only the first so many speech frames of each speaker. By default all are used.
        posteriors: An rspecifier of transition-id posteriors, as from lattice-to-post, in place of the alignments.

    Options for jobs:
        nj: The number of jobs. By default there is one for each core.
        cmd: Run the jobs through this: run.pl, queue.pl or slurm.pl. By default they run on this machine.

    Example:
        kaldi-vtlnlt adapt-means data/kids data/lang exp/tri_ali_kids exp/means_kids
    """
    refuse_overwrite([out_dir, Path(out_dir) / "spk2warp"], [data_dir, lang_dir, ali_dir, warps])
    is_mllr = choose({"warp": False, "mllr": True}, adaptation, "adaptation")
    require(
        sum(map(bool, (is_mllr, warps, phone_classes))) <= 1,
        "--adaptation=mllr, --warps and --phone-classes exclude each other.",
    )
    config, config_name = read_feature_config(mfcc_config, fbank_config)
    data, given = DataDir.read(data_dir), read_warps(warps) if warps else None
    missing = [speaker.name for speaker in data.speakers if given and speaker.name not in given]
    require(not missing, f"{warps}: there is no warp for {abbreviate_keys(missing)}.")
    grid = np.unique(list(given.values())) if given else warp_grid(min_warp, max_warp, warp_step)
    family = WarpFamily(config, method, warp_function, checked_dim(data, config, config_name))
    stale = ["models/[0-9]*.mdl", "spk2warp", "spk2class_warps"]
    with staged_directory(out_dir, last=["spk2model"], stale=stale) as out:
        data, aligned = AlignedData.attach(
            data, family.dim, lang_dir, ali_dir, posteriors, silence_weight, max_frames, out
        )
        # The means go the other way: from the model's speakers to this one.
        space = ModelSpace.build(data, aligned.pipeline, family, 1 / grid)
        classes = _gaussian_classes(phone_classes, lang_dir, aligned.model)
        numbers = {speaker.name: number for number, speaker in enumerate(data.speakers, 1)}
        task = _MeansTask(aligned, None if is_mllr else space, grid, given, classes, min_count, numbers)
        jobs = run_by_speaker(task, data.speakers, out, "means", nj, cmd)
        for job in jobs:
            shutil.copytree(job / "models", out / "models", dirs_exist_ok=True)
        rows = {key: row for key, *row in map(fields, gather_lines(jobs, "warps"))}
        if not is_mllr:
            write_map(out / "spk2warp", {key: row[-1] for key, row in rows.items()})
        if phone_classes:
            write_map(out / "spk2class_warps", {key: " ".join(row[:-1]) for key, row in rows.items()})
        warn_about(gather_lines(jobs, "unadapted"), "speakers have too little speech, and keep the model as it is")
        # Ids may hold any character, so the files are numbered.
        write_map(out / "spk2model", {name: f"models/{number}.mdl" for name, number in numbers.items()})
    log.info("Wrote %d models, which %s/spk2model lists.", len(numbers), out_dir)


def _gaussian_classes(path: PathLike | None, lang_dir: PathLike, model: AcousticModel) -> np.ndarray:
    of_pdf = np.full(model.gmms.num_pdfs, -1)
    phones = read_symbols(Path(lang_dir) / "phones.txt") if path else {}
    for index, names in enumerate(map(fields, read_lines(path)) if path else []):
        # A name also stands for its position-dependent forms, such as AA_B.
        ids = [number for name, number in phones.items() if name in names or name.rpartition("_")[0] in names]
        require(ids, f"{path}: class {index + 1} has no phone of {lang_dir}/phones.txt.")
        pdfs = model.transitions.pdf[np.isin(model.transitions.phone, ids)]
        require((of_pdf[pdfs] < 0).all(), f"{path}: class {index + 1} shares a phone or a pdf with an earlier class.")
        of_pdf[pdfs] = index
    return of_pdf[model.gmms.pdf_of_gaussian]


@dataclass(frozen=True, eq=False)
class _MeansTask:
    data: AlignedData
    space: ModelSpace | None  # None for MLLR
    grid: np.ndarray
    given: dict[str, float] | None
    classes: np.ndarray
    min_count: float
    numbers: dict[str, int]

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        model, rows, unadapted = self.data.model, [], []
        with self.data.reader() as reader:
            for speaker in speakers:
                speech = Speech(self.data, reader, speaker.utterances, reader.cmvn(speaker), self.data.scorer)
                means, warps = self._adapt(speaker, speech)
                unadapted += [speaker.name] * (means is model.gmms.means)
                rows.append(" ".join([speaker.name, *(f"{warp:g}" for warp in warps)]))
                path = directory / f"models/{self.numbers[speaker.name]}.mdl"
                write_model(path, model._replace(gmms=replace(model.gmms, means=means)))
        write_lines(directory / "warps", rows)
        write_lines(directory / "unadapted", unadapted)

    def _moments(self, speech: Speech, means: np.ndarray) -> np.ndarray:
        gmms = replace(self.data.model.gmms, means=means)
        chunks = replace(speech, scorer=Scorer(gmms))
        return sum(
            (frames.alignment.moments(frames.features)[0] for frames in chunks),
            np.zeros((len(means), 2 * gmms.dim + 1)),
        )

    def _adapt(self, speaker: Speaker, speech: Speech) -> tuple[np.ndarray, np.ndarray]:
        """The new means, and the warp of each class followed by the global one."""
        gmms, warps = self.data.model.gmms, np.ones(self.classes.max() + 2)
        if not self.space:
            moments = self._moments(speech, gmms.means)
            enough = moments[:, -1].sum() >= max(self.min_count, 1)
            return transform_means(gmms.means, mllr_transform(gmms, moments)) if enough else gmms.means, warps
        transforms = self.space.candidates(speaker, speech.reader, speech.cmvn).transforms
        if self.given:
            index = np.searchsorted(self.grid, self.given[speaker.name])
            return transform_means(gmms.means, transforms[index]), self.grid[[index]]
        means = gmms.means
        for _ in range(MAX_PASSES):
            moments, previous = self._moments(speech, means), warps
            if not moments[:, -1].any():
                break
            best = best_per_class(
                gaussian_scores(gmms, moments, transforms), moments[:, -1], self.classes, self.min_count
            )
            means, warps = np.empty_like(means), self.grid[best]
            for index in np.unique(best):
                members = best[self.classes] == index
                means[members] = transform_means(gmms.means[members], transforms[index])
            if np.array_equal(warps, previous):
                break
        return means, warps
