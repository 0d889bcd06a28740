"""Collecting the files needed for a warped copy of a model directory, and noting which ones the warp must change.

The warp changes the files that act on the raw features, such as LDA matrices and global CMVN statistics.

Some files are outside the directory, as a neural model's i-vector extractor often is. Also, the configuration files
from `prepare_online_decoding.sh` contain absolute paths, so a plain copy would still read the original's files. This
module collects the file at each such path, and rewrites the path for the copy.
"""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

from ...support.errors import VtlnError, log, require
from ...support.textfile import read_bytes, read_lines
from ...support.walking import walk
from ..tables.options import parse_bool, split_option
from .settings import Lda, locate_file, read_lda, read_options

# Files left by training and alignment. They belong to other features or are not warped, so they are not copied.
_LEFTOVERS = ("*.mdl", "*.raw", "*.mat", "*.occs", "*.acc", "*.gz", "*trans.*", "cache.*", "num_jobs")
_FINAL_FILES = ("final.mdl", "final.mat", "final.occs")

ID_FILE = "final.ie.id"  # steps/nnet3/decode.sh uses this to check that i-vectors match a neural model
EXTRACTOR_DIR = "ivector_extractor"  # the name that prepare_online_decoding.sh gives it
NORMALISED_MARK = "online_cmvn_iextractor"  # an empty file in an extractor that takes normalised features

_EXTRACTOR_NEEDS = ("final.ie", "final.dubm", "final.mat", "global_cmvn.stats")
_EXTRACTOR_MAY_HAVE = ("splice_opts", "splice.conf", NORMALISED_MARK, ID_FILE)

NNET3_CONF = "conf/online.conf"
GMM_CONF = "conf/online_decoding.conf"

# Options whose value is a file, in addition to all options that end in -config.
_PATH_OPTIONS = (
    "global-cmvn-stats",
    "lda-matrix",
    "diag-ubm",
    "ivector-extractor",
    "model",
    "online-alignment-model",
    "rescore-model",
    "fmllr-basis",
)


@dataclass
class ModelParts:
    """The files of a model that is being copied. A *name* is a path inside the copy, such as `ivector/final.mat`.

    Attributes:
        files: The source path for each name. It may be outside the model directory, as an extractor often is.
        projections: The LDA matrices, by name.
        global_stats: The names of the statistics that online CMVN starts from.
        cmvn_options: The files that say how the features are normalised.
        extractor: The name of the i-vector extractor's directory, if the model uses i-vectors.
        links: For each configuration file that holds paths, the name that each of its options must point to.
        mfcc_config: The file that the directory names as its MFCC configuration, if it does.
        fbank_config: The file that the directory names as its fbank configuration, if it does.
        has_pitch: Whether pitch is appended to the features. None if the directory does not say.
    """

    files: dict[str, Path]
    projections: dict[str, Lda] = field(default_factory=dict)
    global_stats: set[str] = field(default_factory=set)
    cmvn_options: list[Path] = field(default_factory=list)
    extractor: str | None = None
    links: dict[str, dict[str, str]] = field(default_factory=dict)
    mfcc_config: Path | None = None
    fbank_config: Path | None = None
    has_pitch: bool | None = None


def all_files(directory: Path, prefix: str = "") -> dict[str, Path]:
    """Return every file under `directory`, following links, keyed by `prefix` plus its relative path."""
    files = {}
    for path in walk(directory):
        if path.is_file():
            files[prefix + path.relative_to(directory).as_posix()] = path
        else:
            log.warning("%s is a broken link or not a regular file, and is left out.", path)
    return files


def decoding_files(directory: Path, prefix: str = "") -> dict[str, Path]:
    """Return the files of a Kaldi directory that decoding may need, keyed by `prefix` plus their relative path.

    Checkpoints, training examples, logs and lattices are left out.
    """
    files = {}
    for path in sorted(directory.iterdir()):
        if path.is_dir():
            if path.name in ("conf", "init") or (path / "HCLG.fst").exists() or (path / "HCLr.fst").exists():
                files.update(decoding_files(path, f"{prefix}{path.name}/"))
                if (path / "phones").is_dir():
                    files.update(all_files(path / "phones", f"{prefix}{path.name}/phones/"))
        elif path.is_file():
            is_leftover = any(path.match(pattern) for pattern in _LEFTOVERS)
            if path.name in _FINAL_FILES or not is_leftover:
                files[prefix + path.name] = path
    return files


def extractor_id(directory: Path) -> str:
    """Return the id of an i-vector extractor, computed as in `steps/nnet2/get_ivector_id.sh`."""
    if (directory / ID_FILE).exists():
        return " ".join(read_lines(directory / ID_FILE))
    return hashlib.md5(read_bytes(directory / "final.ie"), usedforsecurity=False).hexdigest()


def find_extractor(model_dir: Path, given: Path | None) -> Path:
    """Return the i-vector extractor's directory: `given`, else one inside `model_dir`, else one nearby in the recipe.

    Raises `VtlnError` if `given` does not match the model, or if no single extractor can be identified.
    """
    wanted_id = extractor_id(model_dir) if (model_dir / ID_FILE).exists() else None
    if given:
        require((given / "final.ie").exists(), f"{given}: not an i-vector extractor: it has no final.ie.")
        require(
            wanted_id in (None, extractor_id(given)),
            f"{given}: according to {model_dir / ID_FILE}, the model was trained with another i-vector extractor.",
        )
        return given
    for name in (EXTRACTOR_DIR, "extractor", "ivector"):
        if (model_dir / name / "final.ie").exists():
            return model_dir / name

    # For exp/chain/tdnn, these are exp/chain/extractor and exp/nnet3/extractor, with any suffix.
    parent = Path(os.path.abspath(model_dir)).parent
    nearby = set(parent.glob("extractor*/final.ie"))
    if not (nearby and os.path.isdir(parent / "conf")):  # in a packaged model, do not search neighbouring packages
        nearby.update(parent.parent.glob("*/extractor*/final.ie"))
    candidates = sorted(path.parent for path in nearby)
    if wanted_id:
        candidates = [candidate for candidate in candidates if extractor_id(candidate) == wanted_id][:1]
    if len(candidates) != 1:
        found = f"it may be {' or '.join(map(str, candidates))}" if candidates else "no matching extractor was found"
        raise VtlnError(
            f"{model_dir}: the model uses i-vectors, so their extractor must be warped too, but {found}."
            " Pass its directory with --ivector-extractor."
        )
    log.info("Taking %s as the model's i-vector extractor.", candidates[0])
    return candidates[0]


def add_extractor(parts: ModelParts, source: Path, name: str, splice_file: str) -> None:
    """Add the files of the i-vector extractor in `source` to `parts`, under the directory `name` of the copy.

    `splice_file` is the name of the file that is expected to contain the extractor's splicing options.
    """
    for file in _EXTRACTOR_NEEDS:
        require((source / file).exists(), f"{source / file}: no such file, and the i-vector extractor needs it.")
    splicing = (
        source / splice_file if (source / splice_file).exists() else _find_conf(source, "splice.conf", splice_file)
    )
    parts.files[f"{name}/{splicing.name}"] = splicing
    for file in (*_EXTRACTOR_NEEDS, *_EXTRACTOR_MAY_HAVE):
        if (source / file).exists():
            parts.files[f"{name}/{file}"] = source / file
    parts.extractor = name
    parts.projections[f"{name}/final.mat"] = read_lda(source / "final.mat", splicing)
    parts.global_stats.add(f"{name}/global_cmvn.stats")
    cmvn = _find_conf(source, "online_cmvn.conf", "online_cmvn.conf")
    parts.files[f"{name}/online_cmvn.conf"] = cmvn
    parts.cmvn_options.append(cmvn)


def _find_conf(extractor: Path, name: str, missed_as: str) -> Path:
    """Return the path of an i-vector extractor's configuration file `name`, from `extractor` or a nearby conf/.

    Zamia and kaldi-active-grammar models keep these files outside the extractor's directory. If the file is not found,
    the `VtlnError` reports the file name `missed_as` as missing from `extractor`.
    """
    above = extractor.parent
    for place in (extractor, *sorted(above.glob("ivectors*/conf")), above / "conf", above.parent / "conf"):
        if os.path.exists(place / name):
            return place / name
    raise VtlnError(f"{extractor / missed_as}: no such file, and the i-vector extractor needs it.")


def _follow(parts: ModelParts, model_dir: Path, conf_name: str, home: str) -> dict[str, str]:
    """Add to `parts`, the files of a model to be copied, each file that the configuration `conf_name` refers to.

    Return each added file's relative path in the copy, keyed by the option that refers to it. Files from outside
    `model_dir` go into the copy's subdirectory `home`.
    """
    conf = parts.files[conf_name]
    names = {}
    for option, value in read_options(conf).items():
        if not value or not (option.endswith("-config") or option in _PATH_OPTIONS):
            continue
        source = locate_file(value, model_dir, f"{conf}: --{option}")
        # A file that is a link keeps its own name, so only its directory is resolved.
        place = source.parent.resolve() / source.name
        if place.is_relative_to(model_dir.resolve()):
            name = place.relative_to(model_dir.resolve()).as_posix()
        elif source.parent.name != ".." and (model_dir / source.parent.name / source.name).exists():
            name = f"{source.parent.name}/{source.name}"  # the directory is a copy, and points to its original
        elif (model_dir / source.name).exists():
            name = source.name
        else:
            name = f"{home}/{source.name}"
        parts.files[name] = source
        names[option] = name
    parts.links[conf_name] = names

    if "lda-matrix" in names:
        splice_config = parts.files[names["splice-config"]] if "splice-config" in names else None
        parts.projections[names["lda-matrix"]] = read_lda(parts.files[names["lda-matrix"]], splice_config)
    if "global-cmvn-stats" in names:
        parts.global_stats.add(names["global-cmvn-stats"])
    if "cmvn-config" in names:
        parts.cmvn_options.append(parts.files[names["cmvn-config"]])
    return names


def add_online_files(parts: ModelParts, model_dir: Path, conf_name: str) -> None:
    """Add to `parts` every file that an online decoding configuration refers to, including the i-vector extractor's."""
    conf = model_dir / conf_name
    options = read_options(conf)
    feature_type = options.get("feature-type", "mfcc")
    require(
        feature_type in ("mfcc", "fbank"),
        f"{conf}: --feature-type={feature_type} cannot be warped by a matrix. Only MFCC and fbank features can.",
    )
    names = _follow(parts, model_dir, conf_name, "conf")
    parts.has_pitch = parse_bool(options.get("add-pitch", "false"), f"{conf}: --add-pitch")
    if feature_type == "mfcc" and "mfcc-config" in names:
        parts.mfcc_config = parts.files[names["mfcc-config"]]
    if feature_type == "fbank" and "fbank-config" in names:
        parts.fbank_config = parts.files[names["fbank-config"]]

    if "ivector-extraction-config" in names:
        extractor_conf = names["ivector-extraction-config"]
        extractor_names = _follow(parts, model_dir, extractor_conf, EXTRACTOR_DIR)
        for option in ("lda-matrix", "global-cmvn-stats", "ivector-extractor"):
            require(option in extractor_names, f"{parts.files[extractor_conf]}: --{option} is missing.")
        parts.extractor = str(PurePosixPath(extractor_names["ivector-extractor"]).parent)
        # With these files, Kaldi's scripts also accept the copy as an extractor directory.
        source = parts.files[extractor_names["ivector-extractor"]].parent
        for file in ("splice_opts", "online_cmvn.conf", NORMALISED_MARK):
            if (source / file).exists():
                parts.files.setdefault(str(PurePosixPath(parts.extractor, file)), source / file)


def rooted_at(package: Path, parts: ModelParts) -> ModelParts | None:
    """Extend `parts`, the files of a model to be copied, to every file of the enclosing directory `package`.

    Paths in the result are relative to `package`. Returns None if one of the model's files is outside `package`, or if
    a configuration file contains paths that the copy would have to rewrite.
    """
    files = all_files(package)
    by_source = {os.path.abspath(source): name for name, source in files.items()}
    names = {name: by_source.get(os.path.abspath(source), "") for name, source in parts.files.items()}
    if parts.links or not all(names.values()):
        return None
    return replace(
        parts,
        files=files,
        projections={names[name]: lda for name, lda in parts.projections.items()},
        global_stats={names[name] for name in parts.global_stats},
        extractor=parts.extractor and str(PurePosixPath(names[f"{parts.extractor}/final.ie"]).parent),
    )


def relocated_lines(conf: Path, names: dict[str, str], new_dir: Path) -> list[str]:
    """Return the lines of the configuration file `conf`, with its paths rewritten for a model copied to `new_dir`.

    `names` maps each option to be rewritten to its file's path relative to `new_dir`.
    """
    new_dir = Path(os.path.abspath(new_dir))
    require(
        not {"#", "\n"} & set(str(new_dir)),
        f"{new_dir}: Kaldi's configuration files cannot hold a path with # or a line break. Choose another.",
    )
    lines = []
    for line in read_lines(conf):
        option, _ = split_option(line)
        lines.append(f"--{option}={new_dir / names[option]}" if option in names else line)
    return lines
