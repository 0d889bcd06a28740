"""The settings that define a model's input: the feature configuration, CMVN, and deltas or LDA.

Kaldi keeps them in option files. Montreal Forced Aligner (MFA) keeps them in `meta.json` or `meta.yaml`.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ...gmm.pipeline import Pipeline
from ...support.atomic import PathLike
from ...support.errors import VtlnError, log, require
from ...support.textfile import fields, parse_integer, read_bytes, read_lines
from ...support.unpacking import is_unpacked
from ...warping.comparison import differences, format_option
from ...warping.config import FbankConfig, FeatureConfig, MfccConfig
from ...warping.matrices import MAX_PITCH_COLUMNS
from ..tables.options import (
    ConfigFile,
    parse_bool,
    parse_options,
    read_config_file,
    read_option_lines,
    read_option_words,
    split_option,
)
from ..tables.reading import read_object
from ..tables.values import read_matrix

META = "meta.json"
OLD_META = "meta.yaml"  # of MFA 1 and the first previews of MFA 2
OPTION_FILES = ("cmvn_opts", "delta_opts", "splice_opts", "final.mat", "lda.mat", META, OLD_META)
MAX_CONTEXT = 100

_CONFIG_NAMES = ("mfcc_hires.conf", "mfcc-hires.conf", "mfcc.conf", "fbank_hires.conf", "fbank.conf")

# MFA's names for Kaldi's options.
_MFCC_OPTIONS = {
    "sample_frequency": "sample_frequency",
    "low_frequency": "low_freq",
    "high_frequency": "high_freq",
    "num_mel_bins": "num_mel_bins",
    "num_coefficients": "num_ceps",
    "cepstral_lifter": "cepstral_lifter",
    "use_energy": "use_energy",
    "raw_energy": "raw_energy",
    "energy_floor": "energy_floor",
    "frame_length": "frame_length",
    "frame_shift": "frame_shift",
    "snip_edges": "snip_edges",
    "dither": "dither",
    "preemphasis_coefficient": "preemphasis_coefficient",
}
# MFA's defaults, where they are not Kaldi's.
_MFA_DEFAULTS = {"use_energy": False, "high_freq": 7800, "dither": 0.0, "snip_edges": False}


def read_options(path: Path | None) -> dict[str, str]:
    """Read the options of a `.conf` file, or of a file such as `cmvn_opts`. A missing file gives no options."""
    if path is None or not path.exists():
        return {}
    options = read_option_lines(path) if path.suffix == ".conf" else read_option_words(path)
    for option in options:
        require(option.startswith("--"), f"{path}: '{option}' is not an option. Write each as --name=value.")
    return dict(split_option(option) for option in options)


def _read_counts(path: Path | None, defaults: dict[str, int]) -> dict[str, int]:
    """Read a file of small integer or boolean options, refusing any option that is not in `defaults`."""
    options = [f"--{name}={value}" for name, value in read_options(path).items()]
    values: dict[str, int] = parse_options(options, defaults, str(path))
    for option, value in values.items():
        lowest = 1 if option == "delta_window" else 0
        require(lowest <= value <= MAX_CONTEXT, f"{path}: --{option} is out of range.")
    return values


def mfa_meta_path(directory: PathLike) -> Path:
    new, old = Path(directory, META), Path(directory, OLD_META)
    return old if old.is_file() and not new.is_file() else new


def read_mfa_meta(directory: PathLike) -> dict[str, Any]:
    """Read a directory's `meta.json` or `meta.yaml`, if it has one. Raises `VtlnError` if the file is damaged."""
    path = mfa_meta_path(directory)
    if not path.is_file():
        return {}
    try:
        meta = json.loads("\n".join(read_lines(path))) if path.name == META else _parse_yaml(read_bytes(path))
    except (ValueError, RecursionError) as error:
        raise VtlnError(f"{path}: not valid {path.suffix[1:].upper()}: {error}.") from error
    return meta if isinstance(meta, dict) else {}


def _parse_yaml(content: bytes) -> Any:
    """Parse YAML without constructing the Python objects that MFA 1 wrote into its meta.yaml.

    A value tagged `!!python/...` becomes a list if it is a sequence, such as a tuple, and None otherwise.
    """
    import yaml

    class Loader(yaml.SafeLoader):  # type: ignore[misc]
        pass

    def plain(loader: Any, _tag: str, node: Any) -> Any:
        return loader.construct_sequence(node) if isinstance(node, yaml.SequenceNode) else None

    Loader.add_multi_constructor("tag:yaml.org,2002:python/", plain)
    try:
        return yaml.load(content, Loader)
    except yaml.YAMLError as error:
        raise ValueError(" ".join(str(error).split())) from error


def read_mfa_options(directory: PathLike) -> dict[str, Any]:
    """Return the numeric and boolean "features" options of MFA's metadata, plus those MFA infers for old models."""
    meta = read_mfa_meta(directory)
    features = meta.get("features")
    if features == "mfcc+deltas":  # MFA 1.0 had no options
        return {"snip_edges": True}
    if not isinstance(features, dict):
        return {}
    if features.get("use_pitch") and str(meta.get("version")) < "2.0.6":  # MFA too compares the versions as text
        features["use_delta_pitch"] = True
    return {name: value for name, value in features.items() if isinstance(value, int | float)}


def read_mfa_config(directory: PathLike) -> ConfigFile[FeatureConfig] | None:
    """Return the MFCC configuration of an MFA model, with MFA's defaults for missing options, or else None."""
    recorded = read_mfa_options(directory)
    options = {option: recorded[name] for name, option in _MFCC_OPTIONS.items() if name in recorded}
    if not options and "architecture" not in read_mfa_meta(directory):  # another tool's meta.json, or none
        return None
    path = mfa_meta_path(directory)
    lines = [format_option(name, value) for name, value in (_MFA_DEFAULTS | options).items()]
    values = parse_options(lines, asdict(MfccConfig()), path)
    try:
        return ConfigFile(MfccConfig(**values), str(path), None, tuple(lines))
    except VtlnError as error:
        raise VtlnError(f"{path}: {error}") from error


def check_model_features(directory: PathLike, config: FeatureConfig, config_name: str) -> None:
    """Warn if `config` differs from the features in an MFA model's metadata. Kaldi directories record none."""
    own = read_mfa_config(directory)
    difference = differences(own.config, config) if own else None
    if own and difference:
        log.warning(
            "The model was trained on other features. %s and %s disagree: %s.", own.name, config_name, difference
        )


def recipe_dirs(model_dir: Path) -> list[Path]:
    """Return the directories that may be the root of the model's recipe, in order of preference.

    They are the parent of the `exp` that contains the model, the model's parent if it has a `conf/`, and last the
    working directory.
    """
    parents = Path(os.path.abspath(model_dir)).parents
    above_exp = [parent.parent for parent in parents if parent.name == "exp"]
    package = [parent for parent in parents[:1] if os.path.isdir(parent / "conf")]
    return [*above_exp[:1], *package, Path()]


def locate_file(value: str, model_dir: Path, where: str) -> Path:
    """Find the file at the path `value` from a model's configuration, or else a file of that name near the model.

    A downloaded model often contains paths from the machine that trained it. A model unpacked from an archive may only
    refer to files inside the archive. `where` names the option in the error.
    """
    path = Path(value)
    places = [base / path for base in (*recipe_dirs(model_dir), model_dir)]
    places += [model_dir / path.parent.name / path.name, model_dir / path.name]
    places += [directory / "conf" / path.name for directory in (model_dir, *recipe_dirs(model_dir)[:-1])]
    for place in places:
        if os.path.isfile(place) and os.access(place, os.R_OK) and (is_unpacked(place) or not is_unpacked(model_dir)):
            return place
    raise VtlnError(f"{where}: cannot read {value}, and there is no file of that name in {model_dir}.")


def read_named_config(path: Path) -> ConfigFile[FeatureConfig]:
    """Read a feature configuration: filterbank if the file name starts with "fbank", and MFCC otherwise."""
    return read_config_file(path, FbankConfig if path.name.startswith("fbank") else MfccConfig)


def find_config(
    candidates: Iterable[Path], fits: Callable[[FeatureConfig], bool] | None = None
) -> ConfigFile[FeatureConfig] | None:
    """Read and log the first of the `candidates` that exists, or return None.

    With `fits`, only configurations that pass this test count, and it is an error if two in one directory differ.
    """
    for _, paths in groupby((path for path in candidates if os.path.exists(path)), key=lambda path: path.parent):
        if fits is None:
            files = [read_named_config(next(paths))]
        else:
            files = [file for file in map(read_named_config, paths) if fits(file.config)]
        require(
            len({file.config for file in files}) <= 1,
            f"the feature configuration could be {' or '.join(file.name for file in files)}."
            " Choose one with --mfcc-config or --fbank-config.",
        )
        if files:
            log.info("The feature configuration is %s.", files[0].name)
            return files[0]
    return None


def find_model_config(
    model_dir: Path, fits: Callable[[FeatureConfig], bool] | None = None
) -> ConfigFile[FeatureConfig] | None:
    """Find the feature configuration in a model's `meta.json`, its directory or its recipe's conf/.

    `fits` tests whether a configuration matches the model. Without it a wrong file cannot be detected, so only
    mfcc.conf is considered, and the working directory is not searched.
    """
    own = read_mfa_config(model_dir)
    if own:
        log.info("The feature configuration is %s.", own.name)
        return own
    if (model_dir / OLD_META).exists():  # a nearby conf/ cannot belong to an MFA model
        return None
    names = _CONFIG_NAMES if fits else ("mfcc.conf",)
    recipes = recipe_dirs(model_dir) if fits else recipe_dirs(model_dir)[:-1]
    directories = [model_dir / "conf", model_dir, *(recipe / "conf" for recipe in recipes)]
    return find_config((directory / name for directory in directories for name in names), fits)


@dataclass(frozen=True, eq=False)
class Lda:
    """An LDA matrix, with the number of frames that are spliced on the left and right before it is applied.

    If `left_context` or `right_context` is None, it is inferred from the matrix's number of columns.
    """

    path: Path
    matrix: np.ndarray
    left_context: int | None
    right_context: int | None

    def splice(self, dim: int) -> tuple[int, int]:
        """Return the left and right splicing context, for features of `dim` columns."""
        by_width = self.matrix.shape[1] // dim // 2
        left = by_width if self.left_context is None else self.left_context
        right = by_width if self.right_context is None else self.right_context
        return left, right

    def num_frames(self, dim: int) -> int:
        return sum(self.splice(dim)) + 1

    def takes(self, dim: int) -> bool:
        """Return whether the matrix fits features of `dim` columns, with or without an offset column."""
        return self.matrix.shape[1] - self.num_frames(dim) * dim in (0, 1)

    def check_dim(self, dim: int) -> None:
        require(
            self.takes(dim),
            f"{self.path} has {self.matrix.shape[1]} columns, which do not fit {self.num_frames(dim)} spliced frames"
            f" of {dim} columns. Is this the model for these features, with the right splicing options?",
        )


def frame_dim(lda: Lda, config: FeatureConfig) -> int:
    """Return the feature dimension that `lda` expects before splicing: `config.dim` plus any pitch columns."""
    dims = range(config.dim, config.dim + MAX_PITCH_COLUMNS + 1)
    return next((dim for dim in dims if lda.takes(dim)), config.dim)


def read_lda(path: Path, splice_options: Path | None) -> Lda:
    """Read an LDA matrix, and its splicing context from `splice_options`, a `splice_opts` or `splice.conf` file.

    Without that file, the context is Kaldi's default of four frames on each side.
    """
    splice = _read_counts(splice_options, {"left_context": 4, "right_context": 4})
    return Lda(path, read_object(path, read_matrix), splice["left_context"], splice["right_context"])


def find_lda(directory: Path, model_dim: int | None) -> Lda | None:
    """Read the LDA matrix of a GMM system, or return None if it has none.

    Kaldi calls the matrix `final.mat`, and Montreal Forced Aligner (MFA) `lda.mat`. Some Kaldi scripts leave a
    different matrix named `lda.mat`, so that file counts only if its output dimension is `model_dim`. In an MFA
    directory, `lda.mat` takes precedence, because a `final.mat` there is only a copy.
    """
    splice_options = directory / "splice_opts"
    is_mfa_lda = (directory / "lda.mat").exists() and mfa_meta_path(directory).exists()
    if (directory / "final.mat").exists() and not is_mfa_lda:
        return read_lda(directory / "final.mat", splice_options)
    if not (directory / "lda.mat").exists():
        return None
    lda = read_lda(directory / "lda.mat", splice_options)
    if model_dim not in (None, len(lda.matrix)):
        return None
    if splice_options.exists():
        return lda
    # MFA's packed models record the context, and its working directories do not.
    options = read_mfa_options(directory)
    contexts = {name: options.get(f"splice_{name}") for name in ("left_context", "right_context")}
    for name, context in contexts.items():
        require(
            context in (None, *range(MAX_CONTEXT + 1)), f"{mfa_meta_path(directory)}: splice_{name} is out of range."
        )
    left, right = (None if context is None else int(context) for context in contexts.values())
    return replace(lda, left_context=left, right_context=right)


def read_pipeline(directory: PathLike, raw_dim: int, model_dim: int | None = None) -> Pipeline:
    """Read the pipeline of an experiment directory, by the rules of Kaldi's `steps/`.

    After CMVN, features of `raw_dim` columns are spliced and projected if there is an LDA, and get deltas otherwise.
    """
    directory = Path(directory)
    uses_cmvn = bool(read_mfa_options(directory).get("uses_cmvn", True))
    cmvn = _read_counts(directory / "cmvn_opts", {"norm_means": uses_cmvn, "norm_vars": False})
    norm_means = bool(cmvn["norm_means"])
    norm_vars = bool(cmvn["norm_vars"])
    require(norm_means or not norm_vars, f"{directory}/cmvn_opts: --norm-vars needs --norm-means.")

    lda = find_lda(directory, model_dim)
    if lda:
        lda.check_dim(raw_dim)
        return Pipeline(raw_dim, norm_means, norm_vars, splice=lda.splice(raw_dim), lda=lda.matrix)
    deltas = _read_counts(directory / "delta_opts", {"delta_order": 2, "delta_window": 2})
    return Pipeline(raw_dim, norm_means, norm_vars, deltas["delta_order"], deltas["delta_window"])


def read_cmvn_options(path: Path, model_dir: Path) -> dict[str, str]:
    """Read a CMVN options file, merged with any file that its `--config` names, as in online-CMVN chain recipes."""
    options = read_options(path)
    if "config" not in options:
        return options
    return read_options(locate_file(options.pop("config"), model_dir, f"{path}: --config")) | options


def check_normalisation(path: Path, model_dir: Path, config: FeatureConfig) -> None:
    """Raise a `VtlnError` if the CMVN options in the file `path` prevent folding a warp into the model.

    A warp matrix belongs before CMVN, but inside the model it acts after CMVN, so the two must commute. They do not
    with --norm-vars=true, or if --skip-dims names a column that the warp mixes with others.
    """
    options = read_cmvn_options(path, model_dir)
    way_out = "Warp the features instead, with make-transforms and transform-feats, or with apply."
    require(
        not parse_bool(options.get("norm-vars", "false"), f"{path}: --norm-vars"),
        f"{path}: with --norm-vars=true the model cannot hold a warp, which must come before each speaker's"
        f" variances are measured. {way_out}",
    )
    for word in fields(options.get("skip-dims", "").replace(":", " ")):
        column = parse_integer(word, f"{path}: --skip-dims")
        require(
            column >= config.dim or column == config.energy_column,
            f"{path}: with --skip-dims the model cannot hold a warp, which mixes column {column} with normalised"
            f" ones. {way_out}",
        )
