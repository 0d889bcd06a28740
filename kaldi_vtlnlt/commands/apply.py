"""`apply`: a complete data directory of warped features."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, archives_of
from ..kaldi.data.speaker_jobs import run_by_speaker
from ..kaldi.data.warped import evidence_of_warping
from ..kaldi.data.writing import staged_data_dir
from ..kaldi.tables.transforms import open_transforms
from ..kaldi.tables.warps import read_warps
from ..speech.feature_writer import merge_features, open_features
from ..speech.model_space import checked_dim
from ..speech.results import RECORD, StoredResults
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import abbreviate_keys, require
from ..warping.transforms import apply_transform


@dataclass(frozen=True)
class _ApplyTask:
    table: Path
    dim: int
    transforms: Path
    written_at: int  # of the transforms, so that a re-run sees a change
    per_utterance: bool

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        with (
            FeatureReader(self.table, self.dim) as reader,
            open_transforms([f"ark:{self.transforms}"]) as transforms,
            open_features(directory, self.dim) as writer,
        ):
            for speaker in speakers:
                warped = (
                    apply_transform(transforms[each.key if self.per_utterance else speaker.name], reader.features(each))
                    for each in speaker.utterances
                )
                writer.write_speaker(speaker, warped)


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

    It has fresh CMVN statistics and all the other tables of `data_dir`, and feeds any Kaldi script. Data that is
    warped already is refused.

    Args:
        data_dir: The data directory whose features are to be warped.
        estimate_dir: The output of estimate or fast-vtn. Its raw_trans.1 holds the matrices.
        new_data_dir: The data directory to write.

    Options:
        warp_only: Apply the warp of a refined estimate, without its refinement.
        nj: The number of jobs (by default one for each core).
        cmd: Run the jobs through this: run.pl, queue.pl, slurm.pl.

    Example:
        kaldi-vtlnlt apply data/kids exp/vtln_kids data/kids_vtln
    """
    refuse_overwrite([new_data_dir], [data_dir, estimate_dir])
    data, results = DataDir.read(data_dir), StoredResults.read(estimate_dir)
    sign = evidence_of_warping(data)
    require(not sign, f"{data_dir}: its features are warped already: {sign}.")
    refuse_overwrite([Path(new_data_dir) / name for name in ("feats.ark", "cmvn.ark")], archives_of(data.speakers))
    transforms, per_utterance = results.path / "raw_trans.1", results.record["per_utterance"]
    require(
        transforms.exists(),
        f"{estimate_dir}: these warps are a front end's, and have no matrices. Use make-feats --vtln-map.",
    )
    require(
        warp_only or not results.record.get("beyond_warp"),
        f"{estimate_dir} was made with {results.record.get('beyond_warp')}. Such a transform acts after CMVN and"
        " deltas or LDA, so stored features cannot hold it.\n"
        "Decode with --transform-dir to use all of it, or pass --warp-only=true to apply the warp alone.",
    )
    warps = read_warps(results.table("warp"))
    keys = data.utt2spk if per_utterance else [speaker.name for speaker in data.speakers if speaker.utterances]
    missing = [key for key in keys if key not in warps]
    require(
        not missing, f"{results.table('warp')}: no warp for {abbreviate_keys(missing)}. Run estimate on {data_dir}."
    )
    dim = checked_dim(data, results.config, str(results.path / RECORD))
    task = _ApplyTask(data.table, dim, transforms, transforms.stat().st_mtime_ns, per_utterance)
    with staged_data_dir(new_data_dir) as out:
        jobs = run_by_speaker(task, data.speakers, out, "apply", nj, cmd)
        warping = {"source": data.path.absolute(), "warps": {key: warps[key] for key in keys}}
        merge_features(jobs, data, out, new_data_dir, warping)
