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

    The new directory has CMVN statistics of the warped features and all the other tables of `data_dir`, so any Kaldi
    script can use it. Fake CMVN statistics (compute_cmvn_stats.sh --fake) stay fake. It is an error if the data is
    already warped, or the warps were estimated with another feature configuration.

    Args:
        data_dir: The data directory whose features are to be warped.
        estimate_dir: The output of estimate or fast-vtn.
        new_data_dir: The data directory to write.

    Options:
        warp_only: If the estimate includes fMLLR (--refine), apply only the warp. By default the fMLLR transform of the
            static features is applied too, which is valid only for the GMM system that it was estimated with.
        {jobs}

    Raises:
        VtlnError: An input is missing or malformed, the data is already warped, the estimate is for other features or
            lacks a speaker, its transforms cannot be applied to stored features, or the output would overwrite an
            input.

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
    """Return the path of the matrix archive, in the output of `estimate`, that `apply` multiplies the features by.

    The matrices combine the warp with fMLLR on the static features, if that was estimated and `warp_only` is false.
    Otherwise they are the warp alone. Raises `VtlnError` if the estimate has no matrices, or if `warp_only` is false
    and the estimated transforms act after CMVN and deltas or LDA, so that they cannot be applied to stored features.
    """
    pure = results.path / "raw_trans.1"
    refined = results.path / REFINED_TRANSFORMS
    require(
        pure.exists(),
        f"{results.path}: these warps were estimated from audio, and have no matrices. Use make-feats --vtln-map.",
    )
    beyond_warp = results.record.get("beyond_warp")
    if warp_only or not beyond_warp:
        return pure
    require(
        refined.exists(),
        f"{results.path} was made with {beyond_warp}. Its transforms act after CMVN and deltas or LDA, so they"
        " cannot be applied to stored features.\n"
        "Decode with --transform-dir to use all of them, or pass --warp-only=true to apply the warp alone.",
    )
    log.info(
        "Applying the warp and the fMLLR transform of the static features."
        " The fMLLR transform after deltas or LDA cannot be applied to stored features, and is only in %s.",
        results.path / "trans.1",
    )
    return refined


def _warps_for(data: DataDir, results: StoredResults, data_dir: PathLike) -> dict[str, float]:
    """Read the estimated warp of each speaker (or utterance) of `data`. Raise `VtlnError` if a warp is missing."""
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
    """The job of `apply`: multiplies each utterance's features by the transform of its speaker or utterance."""

    table: Path
    dim: int
    transforms: Path
    written_at: int  # the modification time of `transforms`, so that a resumed run notices a change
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
        """Return the transform, or raise `VtlnError` unless it is dim x dim or dim x (dim + 1) for these features.

        Without this check, a linear transform for features with one more (pitch) column would be misread as affine.
        """
        require(
            len(transform) == self.dim and transform.shape[1] in (self.dim, self.dim + 1),
            f"{self.transforms}: the matrix of {key} is for {len(transform)} columns, but {self.table} has {self.dim}.",
        )
        return transform
