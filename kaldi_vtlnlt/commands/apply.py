"""`apply`: a complete data directory of warped features."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, StoredUtterance, archives_of
from ..kaldi.data.feature_config import checked_dim, copy_feature_config, refuse_warped_data
from ..kaldi.data.feature_writing import (
    FeatureResult,
    WarpedStatistics,
    complete_data_dir,
    transform_speaker,
    write_features,
)
from ..kaldi.data.speaker_jobs import map_speakers
from ..kaldi.data.writing import staged_data_dir
from ..kaldi.results import RECORD, REFINED_TRANSFORMS, StoredResults, check_same_features
from ..kaldi.tables.reading import open_transforms, read_warps
from ..options import with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import VtlnError, abbreviate_keys, log, require
from ..support.jobs import Jobs


@with_shared_options
def apply(
    data_dir: PathLike,
    estimate_dir: PathLike,
    new_data_dir: PathLike,
    *,
    warp_only: bool = False,
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """Write a data directory of warped features.

    It has CMVN statistics of the warped features and all the other tables of `data_dir`, and feeds any Kaldi script.
    Fake statistics stay fake. Data that is warped already is refused, and so is an estimate of other features.

    Args:
        data_dir: The data directory whose features are to be warped.
        estimate_dir: The output of estimate or fast-vtn.
        new_data_dir: The data directory to write.

    Options:
        warp_only: Apply only the warp of a refined estimate. Otherwise its tied correction is applied too, which
            suits the GMM system that it was made with, but no other.
        {jobs}

    Example:
        kaldi-vtlnlt apply data/kids exp/vtln_kids data/kids_vtln
    """
    refuse_overwrite([new_data_dir], [data_dir, estimate_dir])
    data = DataDir.read(data_dir)
    results = StoredResults.read(estimate_dir)
    refuse_warped_data(data)
    new_archives = [Path(new_data_dir) / "feats.ark", Path(new_data_dir) / "cmvn.ark"]
    refuse_overwrite(new_archives, archives_of(data.speakers))

    transforms = _choose_transforms(results, warp_only)
    check_same_features(results, data)
    warps = _warps_for(data, results, data_dir)
    step = _ApplyStep(
        table=data.table,
        dim=checked_dim(data, results.config, str(results.path / RECORD), "Estimate on features of this kind."),
        transforms=transforms,
        written_at=transforms.stat().st_mtime_ns,
        per_utterance=results.record["per_utterance"],
    )
    with staged_data_dir(new_data_dir) as out:
        features = map_speakers(step, data.speakers, Jobs(out, nj, cmd), "apply")
        warping = {"source": data.path.absolute(), "warps": warps}
        complete_data_dir(write_features(features, data, out, final=new_data_dir), data, warping)
        copy_feature_config(data, out, used=results.config)


def _choose_transforms(results: StoredResults, warp_only: bool) -> Path:
    """Choose the archive with as much of the estimate as is wanted, and as stored features can hold."""
    pure = results.path / "raw_trans.1"
    refined = results.path / REFINED_TRANSFORMS
    require(
        pure.exists(),
        f"{results.path}: these warps are a front end's, and have no matrices. Use make-feats --vtln-map.",
    )
    beyond_warp = results.record.get("beyond_warp")
    if warp_only or not beyond_warp:
        return pure
    require(
        refined.exists(),
        f"{results.path} was made with {beyond_warp}. Its transforms act after CMVN and deltas or LDA, so stored"
        " features cannot hold them.\n"
        "Decode with --transform-dir to use all of them, or pass --warp-only=true to apply the warp alone.",
    )
    log.info(
        "Applying the warp and its tied correction. The last correction follows deltas or LDA, and is only in %s.",
        results.path / "trans.1",
    )
    return refined


def _warps_for(data: DataDir, results: StoredResults, data_dir: PathLike) -> dict[str, float]:
    """Read the warps of just the speakers, or utterances, in `data`. Each must have one."""
    table = results.table("warp")
    warps = read_warps(table)
    if results.record["per_utterance"]:
        keys = list(data.utt2spk)
    else:
        keys = [speaker.name for speaker in data.speakers if speaker.utterances]
    missing = [key for key in keys if key not in warps]
    require(not missing, f"{table}: no warp for {abbreviate_keys(missing)}. Run estimate on {data_dir}.")
    return {key: warps[key] for key in keys}


def _stored_statistics(reader: FeatureReader, speaker: Speaker) -> WarpedStatistics | None:
    if not speaker.cmvn_entry or not speaker.utterances:
        return None
    try:
        return WarpedStatistics(reader.cmvn(speaker))
    except VtlnError as error:
        log.warning("%s The speaker gets fresh CMVN statistics.", error)
        return None


@dataclass(frozen=True)
class _ApplyStep:
    """Multiplies the speakers' features by their matrices."""

    table: Path
    dim: int
    transforms: Path
    written_at: int  # of the transforms, so that a re-run sees a change
    per_utterance: bool

    def __call__(self, speakers: Iterable[Speaker]) -> Iterator[FeatureResult]:
        with (
            FeatureReader(self.table, self.dim) as reader,
            open_transforms([f"ark:{self.transforms}"]) as transforms,
        ):

            def transform_of(speaker: Speaker, utterance: StoredUtterance) -> np.ndarray:
                key = utterance.key if self.per_utterance else speaker.name
                return self._checked(transforms[key], key)

            for speaker in speakers:
                yield from transform_speaker(speaker, reader, transform_of, _stored_statistics(reader, speaker))

    def _checked(self, transform: np.ndarray, key: str) -> np.ndarray:
        """Check a transform's size. One more column of pitch in the estimate would otherwise pass for an offset."""
        require(
            len(transform) == self.dim and transform.shape[1] in (self.dim, self.dim + 1),
            f"{self.transforms}: the matrix of {key} is for {len(transform)} columns, but {self.table} has {self.dim}.",
        )
        return transform
