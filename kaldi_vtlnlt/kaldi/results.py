"""Writing, reading and checking the output directory of `estimate`, `search-warps` and `fast-vtn`.

The directory holds each speaker's or utterance's warp factor (spk2warp or utt2warp) with its frame count and interval,
archives such as the transforms in trans.1, and the settings in estimate.json. docs/files.md lists all the files.
"""

from __future__ import annotations

import filecmp
import logging
import shlex
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..support.atomic import PathLike, existing_output, staged_directory
from ..support.errors import VtlnError, log, require, warn_about
from ..support.textfile import read_record, write_lines, write_map, write_record
from ..warping.comparison import KNEES, LAYOUT, decode_config, differences, encode_config, filterbank_differences
from ..warping.config import FeatureConfig
from .data.datadir import DataDir
from .data.feature_config import disagreement
from .model.expdir import SYSTEM_FILES, copy_system, has_group_means, has_two_models, model_path
from .tables.options import ConfigFile
from .tables.reading import table_name
from .tables.streams import file_behind
from .tables.writing import open_archive

RECORD = "estimate.json"
VERSION = 1
LITTLE_SPEECH = 100  # frames
WIDE_INTERVAL = 1.1  # the ratio of an interval's upper end to its lower end: 5% either way

REFINED_TRANSFORMS = "refined_raw_trans.1"

_ARCHIVES = ("trans.1", "raw_trans.1", REFINED_TRANSFORMS, "scores.ark", "means.ark")
_TABLES = ("warp", "frames", "interval")


@dataclass(frozen=True)
class Warps:
    """The estimated warp factors, keyed by speaker, or by utterance with `per_utterance`.

    Attributes:
        warps: Each warp, as Kaldi's `--vtln-warp` takes it, so children's are below 1. It is 1 where there was no
            speech.
        frames: The weighted number of frames that each warp was estimated from; 0 where there was no speech.
        intervals: The lower and upper end of each warp's 90% interval.
    """

    warps: dict[str, float]
    frames: dict[str, float]
    intervals: dict[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class WarpEstimate:
    """The result of any warp search for one speaker or utterance."""

    warp: float
    interval: tuple[float, float]
    frames: float
    log_likelihoods: np.ndarray  # (warps,): the total over all frames, at each warp of the grid
    raw_transform: np.ndarray | None  # None if the warp is applied in the front end, and so has no matrix

    def _archive_entries(self) -> dict[str, np.ndarray]:
        """Return the arrays to write for this estimate, keyed by the file name of their archive."""
        entries = {"scores.ark": self.log_likelihoods / max(self.frames, 1e-30)}
        if self.raw_transform is not None:
            entries["raw_trans.1"] = compact(self.raw_transform)
        return entries


@dataclass(frozen=True, eq=False)
class VtlnResult(WarpEstimate):
    """One speaker's warp and transforms, as `VtlnEstimator.estimate` returns them.

    Each transform is affine: its last column is an offset. `apply_transform` applies it.

    Attributes:
        warp: The warp, as Kaldi's `--vtln-warp` takes it, so children's are below 1. It is 1 if there was no speech.
        interval: The lower and upper end of the warp's 90% interval.
        frames: The weighted number of frames that the warp was estimated from; 0 if there was no speech.
        log_likelihoods: The log-likelihood of all these frames at each of the estimator's `warps`.
        raw_transform: The warp alone, on the features before CMVN, as in raw_trans.1: (raw dim, raw dim + 1).
        transform: The warp and any fMLLR after it, on the features after CMVN and deltas or LDA, as in trans.1:
            (dim, dim + 1).
        refined_raw_transform: The warp and the tied fMLLR, on the features before CMVN, as in refined_raw_trans.1.
            It is None unless `refine` is "auto".
        mean_features: For the report, as in means.ark: the mean static features before and after `transform`, and the
            model's mean for the same states, (3, raw dim). It is None if there was no speech.
    """

    raw_transform: np.ndarray
    transform: np.ndarray
    refined_raw_transform: np.ndarray | None
    mean_features: np.ndarray | None

    def _archive_entries(self) -> dict[str, np.ndarray]:
        entries = super()._archive_entries() | {"trans.1": compact(self.transform)}
        if self.refined_raw_transform is not None:
            entries[REFINED_TRANSFORMS] = compact(self.refined_raw_transform)
        if self.mean_features is not None:
            entries["means.ark"] = self.mean_features
        return entries


def staged_results(out_dir: PathLike) -> AbstractContextManager[Path]:
    """Return a context manager with a staging directory, whose files replace the results in `out_dir` on success.

    Raises `VtlnError` if `out_dir` is a data directory, or contains a model that `estimate` did not put there.
    """
    stale = [*_ARCHIVES, "final.dubm"]
    for unit in ("spk", "utt"):
        stale += [f"{unit}2{table}" for table in _TABLES]
    out = existing_output(out_dir)
    foreign = [name for name in ("feats.scp", "wav.scp", "final.mdl", "final.alimdl") if (out / name).exists()]
    if foreign == ["final.mdl"] and (out / RECORD).exists() and "model" in StoredResults.read(out).record:
        foreign = []
        stale += ["final.mdl", *SYSTEM_FILES]
    require(not foreign, f"{out}: it holds {' and '.join(foreign)}. Write the warps to a separate directory.")
    return staged_directory(out_dir, last=["trans.1", "num_jobs", RECORD], stale=stale)


def compact(transform: np.ndarray) -> np.ndarray:
    """Drop the offset column of an affine transform if it is all zero. Kaldi accepts both shapes."""
    return transform if transform[:, -1].any() else transform[:, :-1]


def add_decoding_model(model_dir: PathLike, out: Path, has_map_means: bool) -> dict[str, str]:
    """Copy the model that should decode with the estimated transforms into the directory `out`, as final.mdl.

    This applies if `model_dir` has both a final.mdl and a speaker-independent model. The speaker-independent model is
    copied, because a SAT final.mdl was trained on features after full fMLLR, and does not reliably gain from our
    transforms (docs/methods.md). If `has_map_means`, final.mdl is not a SAT model but the speaker-independent model
    with MAP-adapted means, and final.mdl is copied.

    Returns the "model" entry for estimate.json, which names the source file. For a system with one model, nothing is
    copied and the result is empty.
    """
    if not has_two_models(model_dir):
        return {}
    name = "final.mdl" if has_map_means else model_path(model_dir).name
    copy_system(model_dir, out, only_model=name)
    return {"model": name}


def decoding_model(model_dir: PathLike, transform_dir: PathLike) -> Path:
    """Return the path of the model in `model_dir` to use with the transforms in `transform_dir`.

    Kaldi's fMLLR transforms need final.mdl. Our transforms need the speaker-independent model, unless final.mdl is that
    model with MAP-adapted means.
    """
    if _has_our_transforms(Path(transform_dir)) and not has_group_means(model_dir):
        return model_path(model_dir)
    return Path(model_dir) / "final.mdl"


def warn_of_unused_means(model_dir: PathLike, transform_dir: PathLike) -> None:
    """Warn if the transforms come with MAP-adapted means, and `decoding_model` takes another model from `model_dir`."""
    directory = Path(transform_dir)
    adapted = directory / "final.mdl"
    if not (_has_our_transforms(directory) and adapted.exists()):
        return
    record = StoredResults.read(directory).record if (directory / RECORD).exists() else {}
    # `estimate` copies such a model without its final.alimdl, so only the record shows what it is.
    is_adapted = record.get("model") == "final.mdl" or not filecmp.cmp(adapted, model_path(directory), shallow=False)
    used = decoding_model(model_dir, directory)
    if is_adapted and not filecmp.cmp(adapted, used, shallow=False):
        log.warning(
            "Using the model %s, but the transforms were made for %s. To use that model and any MAP-adapted means in"
            " it, pass %s as the model directory.",
            used,
            adapted,
            directory,
        )


def _has_our_transforms(directory: Path) -> bool:
    # The outputs of decode_vtln.sh and align have our transforms and spk2warp, but no estimate.json.
    return (directory / RECORD).exists() or (directory / "spk2warp").exists()


def decode_command(
    out_dir: PathLike,
    data_dir: PathLike,
    has_model: bool,
    *,
    graph_dir: PathLike | None = None,
    decode_dir: PathLike | None = None,
    num_jobs: int | None = None,
    skip_scoring: bool = False,
) -> str:
    """Format the steps/decode.sh command that decodes `data_dir` with the transforms in `out_dir`.

    With `has_model`, the command uses the final.mdl in `out_dir`. Directories not given appear as placeholders.
    """

    def quoted(path: PathLike | None, placeholder: str = "") -> str:
        return placeholder if path is None else shlex.quote(str(path))

    options = [f"--model {quoted(Path(out_dir) / 'final.mdl')}"] if has_model else []
    options += [f"--transform-dir {quoted(out_dir)}", *([f"--nj {num_jobs}"] if num_jobs else [])]
    options += ["--skip-scoring true"] if skip_scoring else []
    arguments = [quoted(graph_dir, "<graph-dir>"), quoted(data_dir), quoted(decode_dir, "<decode-dir>")]
    return " ".join(["steps/decode.sh", *options, *arguments])


def write_results(
    out: Path,
    estimates: Iterable[tuple[str, WarpEstimate]],
    grid: np.ndarray,
    config: FeatureConfig,
    *,
    per_utterance: bool,
    **settings: Any,
) -> Warps:
    """Write the archives, tables and estimate.json of (key, estimate) pairs to `out`, and return the warps.

    `settings` are additional entries for estimate.json.
    """
    found = Warps(warps={}, frames={}, intervals={})
    with ExitStack() as stack:
        open_once = cache(lambda name: stack.enter_context(open_archive(out / name)))
        for key, estimate in estimates:
            found.warps[key] = float(f"{estimate.warp:g}")
            found.frames[key] = round(estimate.frames, 2)
            found.intervals[key] = round(estimate.interval[0], 3), round(estimate.interval[1], 3)
            for name, array in estimate._archive_entries().items():
                open_once(name).write(key, array)
    unit = "utt" if per_utterance else "spk"
    write_map(out / f"{unit}2warp", {key: f"{warp:g}" for key, warp in found.warps.items()})
    write_map(out / f"{unit}2frames", {key: f"{frames:.10g}" for key, frames in found.frames.items()})
    write_map(out / f"{unit}2interval", {key: f"{low:.3f} {high:.3f}" for key, (low, high) in found.intervals.items()})
    if (out / "trans.1").exists():
        write_lines(out / "num_jobs", [1])
    content = {"per_utterance": per_utterance, "warps": grid.tolist(), "features": encode_config(config)}
    write_record(out / RECORD, "estimate", VERSION, content | settings)
    return found


def summarise_warps(
    found: Warps, grid: np.ndarray, per_utterance: bool, at_edge: str = "see --min-warp and --max-warp"
) -> None:
    """Log a summary of the warps, and warn of missing, uncertain and extreme warps.

    `at_edge` is the advice added to the warning about warps at either end of the grid.
    """
    noun = "utterances" if per_utterance else "speakers"
    estimated = {key: warp for key, warp in found.warps.items() if found.frames[key] > 0}
    silent = [key for key in found.warps if key not in estimated]
    uncertain = [key for key in estimated if found.frames[key] < LITTLE_SPEECH]
    wide = [key for key in estimated if found.frames[key] >= LITTLE_SPEECH and is_wide(*found.intervals[key])]
    on_edge = [key for key, warp in estimated.items() if is_on_edge(warp, grid)]
    warn_about(silent, f"{noun} have no speech, and get the identity transform")
    warn_about(uncertain, f"{noun} have under {LITTLE_SPEECH} frames of speech, so their warps are uncertain")
    warn_about(wide, "warps are uncertain by more than 5%: the speech is short, or two warps compete")
    warn_about(on_edge, f"warps lie on the edge of the grid, {grid[0]:g} to {grid[-1]:g}; {at_edge}")
    if warps := list(estimated.values()):
        figures = (len(warps), noun, sum(found.frames.values()), np.mean(warps), min(warps), max(warps))
        log.info("Warps for %d %s from %.0f frames: mean %.2f, from %.2f to %.2f.", *figures)


def is_on_edge(warp: float, grid: np.ndarray) -> bool:
    """Return whether the grid point nearest to `warp` is the first or the last."""
    if len(grid) < 2:
        return False
    return bool(warp < grid[:2].mean() or warp > grid[-2:].mean())


def is_wide(low: float, high: float) -> bool:
    return high > WIDE_INTERVAL * low


@dataclass(frozen=True)
class StoredResults:
    """An output directory of `estimate`, `search-warps` or `fast-vtn`, with its parsed estimate.json."""

    path: Path
    record: dict[str, Any]  # the content of estimate.json
    config: FeatureConfig

    @classmethod
    def read(cls, directory: PathLike) -> StoredResults:
        path = Path(directory)
        require((path / RECORD).exists(), f"{path}: there is no {RECORD}. Pass the output directory of estimate.")
        record = read_record(path / RECORD, "estimate", VERSION, ("per_utterance", "warps", "features"))
        return cls(path, record, decode_config(record["features"], path / RECORD))

    def table(self, name: str) -> Path:
        """Return the path of the table spk2<name>, such as spk2warp, or of utt2<name> for per-utterance results."""
        unit = "utt" if self.record["per_utterance"] else "spk"
        return self.path / f"{unit}2{name}"


def check_same_features(results: StoredResults, data: DataDir) -> None:
    """Raise a `VtlnError` if the features in `data` are configured differently from those `results` were estimated on.

    The transforms in `results` would not fit such features. This is only a warning if the estimate was itself run with
    a --mfcc-config or --fbank-config that overrode its data directory's configuration.
    """
    problem = disagreement(data, results.config, str(results.path / RECORD))
    if problem and results.record.get("config_overruled"):
        log.warning("%s Using the first configuration, as the estimate did.", problem)
    elif problem:
        raise VtlnError(
            f"{problem}\nA warp carries over to other features, but its matrix does not. Estimate on {data.path},"
            f" or pass {results.table('warp')} to make-feats or make-transforms."
        )


def _results_behind(warps: PathLike) -> StoredResults | None:
    """Return the results directory that contains the warp table `warps` (a path or an rspecifier), or None."""
    file = file_behind(table_name(warps))
    return _results_beside(Path(file), ("spk2warp", "utt2warp")) if file else None


def recorded_warp_function(warps: PathLike) -> str | None:
    """Return the warp function named in the estimate.json next to the warp table `warps`, or None."""
    results = _results_behind(warps)
    return results.record.get("warp_function") if results else None


def check_warp_function(warps: PathLike, warp_function: str) -> None:
    """Warn if the table `warps` was estimated with a warp function other than `warp_function`.

    The same warp factor maps frequencies differently under each function.
    """
    results = _results_behind(warps)
    if results and results.record.get("warp_function", warp_function) != warp_function:
        log.warning(
            "%s was estimated with --warp-function=%s (see %s), but is used with %s, under which the same number"
            " is a different warp.",
            warps,
            results.record["warp_function"],
            results.path / RECORD,
            warp_function,
        )


def mention_other_features(warps: PathLike, config_file: ConfigFile[FeatureConfig], was_asked: bool) -> None:
    """Log a message if the table `warps` was estimated on features other than those of `config_file`.

    Warp factors carry over between features, so this is a warning only if `config_file` is a default that the user did
    not ask for (`was_asked` is false).
    """
    results = _results_behind(warps)
    difference = differences(results.config, config_file.config, (*LAYOUT, *KNEES)) if results else ""
    if results and difference:
        log.log(
            logging.INFO if was_asked else logging.WARNING,
            "The warps come from the features of %s, but the matrices are for those of %s: %s.",
            results.path / RECORD,
            config_file.name,
            difference,
        )


def check_gmm(gmm: PathLike, config: FeatureConfig, config_name: str, frontend: str | None) -> None:
    """Raise a `VtlnError` if the `fast-vtn` GMM `gmm` was trained with a different filterbank from `config`.

    A different energy option or front end only causes a warning. `frontend` is None for stored features.

    The lifter, the column order and the feature type (MFCC or fbank) do not matter, because all features are converted
    to unliftered cepstra for the GMM.
    """
    results = _results_beside(Path(gmm), ("final.dubm",))
    if results is None:
        log.warning("%s: there is no %s next to it, so its training features cannot be checked.", gmm, RECORD)
        return
    record = results.path / RECORD
    difference = filterbank_differences(results.config, config)
    require(
        not difference,
        f"{gmm} was trained on other features. {record} and {config_name} disagree: {difference}. Pass --train-data.",
    )
    if results.config.use_energy != config.use_energy:
        log.warning("%s and %s disagree in --use-energy, so the GMM fits the energy less well.", record, config_name)
    trained_with = results.record.get("frontend", "kaldi")
    if trained_with != (frontend or "kaldi"):
        log.warning("%s was trained with --frontend=%s, but is used with %s.", gmm, trained_with, frontend or "kaldi")


def _results_beside(file: Path, names: tuple[str, ...]) -> StoredResults | None:
    """Read the estimate.json in the directory of `file`, and return that directory as `StoredResults`.

    Return None if there is no estimate.json, or if the name of `file` is not one of `names`.
    """
    if file.is_symlink():
        file = file.resolve()
    if file.name in names and (file.parent / RECORD).is_file():
        return StoredResults.read(file.parent)
    return None
