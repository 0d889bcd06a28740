"""`perturb`: vocal tract length perturbation of stored features, for training."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..kaldi.data.copies import prefixed_copies, staged_label_copy
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, StoredUtterance, archives_of
from ..kaldi.data.feature_config import checked_dim, copy_feature_config, refuse_warped_data, stored_config
from ..kaldi.data.feature_writing import (
    FeatureResult,
    WarpedStatistics,
    complete_data_dir,
    transform_speaker,
    write_features,
)
from ..kaldi.data.speaker_jobs import map_speakers
from ..kaldi.data.writing import staged_data_dir
from ..options import warn_unused, with_shared_options
from ..support.atomic import SCRATCH, PathLike, refuse_overwrite
from ..support.errors import log, require
from ..support.jobs import Jobs
from ..support.textfile import to_bytes, write_map
from ..warping.matrices import WarpFamily

MAX_COPIES = 100


@with_shared_options
def perturb(
    data_dir: PathLike,
    new_data_dir: PathLike,
    *,
    min_warp: float = 0.9,
    max_warp: float = 1.3,
    copies: int = 2,
    seed: int = 0,
    include_original: bool = False,
    per_utterance: bool = False,
    prefix: str = "vtlp",
    ali_dir: PathLike | None = None,
    new_ali_dir: PathLike | None = None,
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """Write randomly warped copies of training data.

    This is vocal tract length perturbation, made from the stored features without the audio. Each copy of a speaker
    is a new speaker with one warp. Ids are prefixed as in speed perturbation, and all tables are carried over.
    The frame times do not change, so alignments or lattices can be copied instead of being regenerated.

    Args:
        data_dir: A data directory with unwarped features.
        new_data_dir: The data directory to write. Its spk2warp has the warps that were drawn.

    Options:
        min_warp: The lowest warp. Warps are drawn uniformly.
        max_warp: The highest warp. A warp above 1 raises the formants, and makes an adult sound more like a child.
        copies: The number of warped copies.
        seed: The random seed. A warp depends on the seed and the id, but not on `nj` or the other speakers.
        include_original: Also include the unwarped data, under its original ids.
        per_utterance: Draw a warp for each utterance, and write utt2warp.
        prefix: The id prefix of the copies, which is followed by the copy's number and a hyphen, as in vtlp1-.

    Options for alignments and lattices:
        ali_dir: A directory with ali.*.gz or lat.*.gz of `data_dir`, to copy under the new ids.
        new_ali_dir: Where to write the copied alignments or lattices, with the model, split into jobs as Kaldi splits
            `new_data_dir`.

    Options for the features:
        {config_of_data}
        {matrix}

    Options for jobs:
        {jobs}

    Raises:
        VtlnError: An input is missing or malformed, the data is already warped or does not match the feature
            configuration, an option is invalid, a job fails, or an output would overwrite an input.

    Example:
        kaldi-vtlnlt perturb --copies=2 --ali-dir=exp/tri_ali --new-ali-dir=exp/tri_ali_vtlp data/train data/train_vtlp
    """
    _check_options(min_warp, max_warp, copies, prefix)
    _check_paths(data_dir, new_data_dir, ali_dir, new_ali_dir)
    if min_warp == max_warp:
        warn_unused("when --min-warp is --max-warp", perturb, seed=seed)
    data = DataDir.read(data_dir)
    refuse_warped_data(data)
    refuse_overwrite([Path(new_data_dir) / "feats.ark", Path(new_data_dir) / "cmvn.ark"], archives_of(data.speakers))
    features = stored_config(data, mfcc_config, fbank_config)
    family = WarpFamily(features.config, method, warp_function, checked_dim(data, features.config, features.name))
    family.static(max_warp)  # to refuse bad choices before any job runs

    prefixes = [""] if include_original else []
    prefixes += [f"{prefix}{number}-" for number in range(1, copies + 1)]
    utterances = data.utt2spk
    units = utterances if per_utterance else set(utterances.values())
    warps = {}
    original_of = {}
    for start in prefixes:
        for key in sorted(units):
            warps[start + key] = _draw_warp(start + key, seed, min_warp, max_warp) if start else 1.0
        for key in utterances:
            original_of[start + key] = key

    with ExitStack() as outputs:
        labels = None
        if ali_dir and new_ali_dir:
            labels = outputs.enter_context(staged_label_copy(ali_dir, new_ali_dir, utterances))
        out = outputs.enter_context(staged_data_dir(new_data_dir))
        copied = prefixed_copies(data, prefixes, out / SCRATCH)
        step = _PerturbStep(data.table, family, warps, per_utterance)
        warped = map_speakers(step, copied.speakers, Jobs(out, nj, cmd), "perturb")
        warping = {"source": data.path.absolute(), "warps": warps, "seed": seed, "method": method}
        written = write_features(warped, copied, out, final=new_data_dir)
        complete_data_dir(written, copied, warping)
        copy_feature_config(data, out, used=features.config)

        # wav.scp still points to the unwarped audio. This table makes make_mfcc.sh apply the same warps to it.
        utt2spk = written.utt2spk  # without the empty utterances
        keys = utt2spk.keys() if per_utterance else utt2spk.values()
        write_map(out / ("utt2warp" if per_utterance else "spk2warp"), {key: warps[key] for key in keys})
        if labels:
            labels.write(utt2spk, original_of)
    if labels:
        log.info("Copied the alignments or lattices of %s to %s.", ali_dir, new_ali_dir)


def _check_options(min_warp: float, max_warp: float, copies: int, prefix: str) -> None:
    for option, warp in (("--min-warp", min_warp), ("--max-warp", max_warp)):
        require(0.5 < warp < 1.5, f"{option} is {warp:g}, but Kaldi takes only warps above 0.5 and below 1.5.")
    require(min_warp <= max_warp, f"--min-warp={min_warp:g} is above --max-warp={max_warp:g}.")
    require(1 <= copies <= MAX_COPIES, f"--copies must lie between 1 and {MAX_COPIES}.")
    require(re.fullmatch(r"[\w.-]+", prefix, re.ASCII), "--prefix takes letters, digits, dots, hyphens and _ only.")


def _check_paths(
    data_dir: PathLike, new_data_dir: PathLike, ali_dir: PathLike | None, new_ali_dir: PathLike | None
) -> None:
    require(bool(ali_dir) == bool(new_ali_dir), "--ali-dir and --new-ali-dir go together.")
    refuse_overwrite([new_data_dir, new_ali_dir], [data_dir, ali_dir])
    require(
        not new_ali_dir or Path(new_ali_dir).resolve() != Path(new_data_dir).resolve(),
        f"--new-ali-dir: {new_ali_dir} is the new data directory. Choose another.",
    )


def _draw_warp(key: str, seed: int, min_warp: float, max_warp: float) -> float:
    """Return a uniformly distributed warp for a speaker or utterance id, from a hash of the id and the seed.

    Hashing gives a speaker the same warp in any subset of the data, and for any type of features.
    """
    digest = hashlib.sha256(to_bytes(f"{seed} {key}")).digest()
    fraction = int.from_bytes(digest[:8], "big") / 2**64
    warp = round(min_warp + fraction * (max_warp - min_warp), 3)
    return float(min(max(warp, min_warp), max_warp))


@dataclass(frozen=True)
class _PerturbStep:
    """The work of one parallel job of `perturb`: multiplies stored features by the matrix of their random warp.

    The speakers that it is given are the new copies, whose ids already have a prefix such as vtlp1-.
    """

    table: Path
    family: WarpFamily
    warps: dict[str, float]
    per_utterance: bool

    def __call__(self, speakers: Iterable[Speaker]) -> Iterator[FeatureResult]:
        with FeatureReader(self.table, self.family.dim) as reader:
            for speaker in speakers:
                has_statistics = speaker.cmvn_entry and speaker.utterances
                stored = WarpedStatistics(reader.cmvn(speaker)) if has_statistics else None
                yield from transform_speaker(speaker, reader, self._transform_of, stored)

    def _transform_of(self, speaker: Speaker, utterance: StoredUtterance) -> np.ndarray:
        return self.family.cached_static(self.warps[utterance.key if self.per_utterance else speaker.name])
