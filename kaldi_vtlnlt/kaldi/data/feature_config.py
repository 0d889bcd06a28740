"""A data directory's feature configuration, which Kaldi's `steps/make_*.sh` record in `<data>/conf/`.

    stored_config          find the configuration of a directory's existing features
    config_to_make         find the configuration for computing features from its audio
    checked_dim            check the dimension of stored features against a configuration
    write_feature_config   record the configuration of features that we computed
    copy_feature_config    copy the recorded configuration to a directory with the same kind of features
    evidence_of_warping    detect features that are already warped

The first two return a `ConfigFile`, whose `channel` is the file's `--channel`.

Kaldi's `conf/` is unreliable in two ways. Making a new type of features leaves the previous type's file in place, and
`copy_data_dir.sh` and `subset_data_dir.sh` do not copy `conf/`. The archives' file names resolve both cases.
"""

from __future__ import annotations

import re
import shutil
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from ...support.atomic import PathLike
from ...support.errors import VtlnError, log, require
from ...support.textfile import read_bytes, to_bytes, write_lines
from ...warping.comparison import LAYOUT, differences, feature_type, format_option
from ...warping.config import FeatureConfig
from ...warping.matrices import WarpFamily, fits_with_pitch
from ..model.settings import find_config, read_named_config
from ..tables.options import DEFAULT_MFCC_CONFIG, ConfigFile, parse_options, read_given_config, read_option_lines
from ..tables.reading import entry_file
from .datadir import DataDir, archives_of

MARKER = "warped.json"  # a marker file next to the archives of features that we warped
VERSION = 1  # of the format of MARKER
WARP_TABLES = ("spk2warp", "utt2warp")  # steps/make_mfcc.sh applies the first that it finds

_TYPE_FILES = ("mfcc.conf", "fbank.conf", "plp.conf")
_PITCH_FILES = ("pitch.conf", "online_pitch.conf")
CONFIG_FILES = (*_TYPE_FILES, *_PITCH_FILES)

# Such as raw_mfcc_pitch_train.3.ark, where train is the name of the data directory.
_KALDI_ARCHIVE = re.compile(r"raw_(?P<type>mfcc|fbank|plp)_(online_pitch_|pitch_)?(?P<directory>.+)\.\d+\.ark")
_PASS_CONFIG = "Pass the configuration these features were made with (--mfcc-config or --fbank-config)."
_INSTEAD_OF_PLP = "Make MFCC or fbank features of the same audio; steps/make_plp.sh takes the spk2warp that they give."


def stored_config(
    data: DataDir, mfcc_config: PathLike | None, fbank_config: PathLike | None, compared: Sequence[str] = LAYOUT
) -> ConfigFile[FeatureConfig]:
    """Return the configuration of a data directory's stored features.

    The order of precedence is the command-line option, the file recorded in `<data>/conf/`, and then the recipe's
    conf/mfcc.conf (conf/fbank.conf for fbank archives).

    Args:
        data: A data directory that was read with its features.
        mfcc_config: The `--mfcc-config` option, or None. It overrides the recorded file, with a warning if they differ.
        fbank_config: The `--fbank-config` option, or None. It is treated in the same way.
        compared: The feature options in which a difference from the recorded file causes that warning.
    """
    own = _recorded_files(data)
    if len(own) > 1:
        names = " and ".join(str(path) for path in own)
        log.warning("%s may each describe the features. The first is the newest; remove what is stale.", names)
    if mfcc_config or fbank_config:
        given = read_given_config(mfcc_config, fbank_config)
        problem = disagreement(data, given.config, given.name, compared)
        if problem:
            log.warning("%s Using %s, as requested.", problem, given.name)
        return given

    if not own:
        return _recipe_config(data)
    if not _matches_dim(own[0], data):
        log.warning("%s does not match the feature dimension in %s, so it is ignored as stale.", own[0], data.table)
        return _recipe_config(data)
    file = _read_recorded(own[0])
    log.info("The features' configuration is %s.", file.name)
    return file


def config_to_make(
    data_dir: PathLike | None, mfcc_config: PathLike | None, fbank_config: PathLike | None
) -> ConfigFile[FeatureConfig]:
    """Return the configuration for computing features from audio.

    A file given as an option is used without comparing it with the directory's. With neither option, the first existing
    file of `<data_dir>/conf/mfcc.conf`, `conf/mfcc.conf` and `<data_dir>/conf/fbank.conf` is used.

    Args:
        data_dir: The data directory with the audio, or None for a command that reads an rspecifier.
        mfcc_config: The `--mfcc-config` option, or None.
        fbank_config: The `--fbank-config` option, or None.
    """
    if data_dir is not None and not mfcc_config and not fbank_config:
        conf = Path(data_dir) / "conf"
        found = find_config([conf / "mfcc.conf", Path(DEFAULT_MFCC_CONFIG), conf / "fbank.conf"])
        if found:
            return found
    return read_given_config(mfcc_config, fbank_config)


def disagreement(data: DataDir, config: FeatureConfig, name: str, compared: Sequence[str] = LAYOUT) -> str | None:
    """Return a message on how `config` differs from the configuration recorded in `data`, or None if they agree.

    `name` is the file that `config` came from, and `compared` lists the feature options to compare.
    """
    path = _recorded_file(data)
    if path is None:
        archive_type = _archive_type(data)
        if archive_type in (None, feature_type(config)):
            return None
        return f"{name} is for {feature_type(config)} features, but {data.table} lists raw_{archive_type}_* archives."
    try:
        own = _read_recorded(path)
    except VtlnError as error:
        return f"{name} does not agree with {error}"
    difference = differences(config, own.config, compared)
    return f"{name} and {path} disagree: {difference}." if difference else None


def checked_dim(data: DataDir, config: FeatureConfig, config_name: str, advice: str = _PASS_CONFIG) -> int:
    """Return the dimension of the stored features, after checking it against the feature configuration `config`.

    Extra columns are accepted if they could be pitch. Any other mismatch raises a `VtlnError` that names the
    configuration file `config_name` and ends with `advice`.
    """
    key, dim = data.first_width()
    if not fits_with_pitch(dim, config.dim):
        raise VtlnError(
            f"{data.table}: utterance {key} has {dim} columns, but {config_name} gives {config.dim}.\n{advice}"
        )
    if dim > config.dim and not _has_pitch(data):
        log.warning(
            "%s has %d columns and %s gives %d: the rest is assumed to be pitch, and is left unchanged.",
            data.table,
            dim,
            config_name,
            config.dim,
        )
    return dim


def _has_pitch(data: DataDir) -> bool:
    """Return whether the data directory's conf/ has a pitch configuration, which shows that pitch was appended."""
    return any((_conf_dir(data) / name).exists() for name in _PITCH_FILES)


def is_plp(data: DataDir) -> bool:
    own = _recorded_file(data)
    return (own.stem if own else _archive_type(data)) == "plp"


def write_feature_config(out: Path, file: ConfigFile[FeatureConfig], channel: int | None = None) -> None:
    """Record a configuration as `out/conf/mfcc.conf` or `out/conf/fbank.conf`, as Kaldi's scripts do.

    Args:
        out: The staged directory. `staged_data_dir` removes what an earlier run recorded.
        file: The configuration that the features were made with.
        channel: The audio channel that was used, if `--channel` overrode the file's setting.
    """
    lines = list(file.lines)
    if channel is not None and channel != file.channel:
        lines.append(format_option("channel", channel))  # the last value counts
    write_lines(out / "conf" / f"{feature_type(file.config)}.conf", lines)


def copy_feature_config(data: DataDir, out: Path, used: FeatureConfig | None = None) -> None:
    """Copy the recorded feature configuration of `data` to a new data directory with the same kind of features.

    Args:
        data: The data directory that the features come from.
        out: The staging directory of the new data directory.
        used: The configuration that the command assumed for the features. It is written in place of the copy if
            `data` records no configuration, or a different one.
    """
    own = _recorded_file(data)
    copied = [_conf_dir(data) / name for name in _PITCH_FILES]
    if own and not (used and disagreement(data, used, "")):
        copied.append(own)
    elif used:
        defaults = asdict(type(used)())
        lines = [format_option(name, value) for name, value in asdict(used).items() if value != defaults[name]]
        write_lines(out / "conf" / f"{feature_type(used)}.conf", lines)
    for path in copied:
        if path.exists():
            (out / "conf").mkdir(exist_ok=True)
            shutil.copyfile(path, out / "conf" / path.name)


def _read_recorded(path: Path) -> ConfigFile[FeatureConfig]:
    if path.name == "plp.conf":
        raise VtlnError(f"{path}: it says that the features are PLP, which no matrix warps. {_INSTEAD_OF_PLP}")
    return read_named_config(path)


def _recipe_config(data: DataDir) -> ConfigFile[FeatureConfig]:
    """Return the recipe's conf/mfcc.conf or conf/fbank.conf, for a data directory with no recorded configuration."""
    archive_type = _archive_type(data)
    if archive_type == "plp":
        raise VtlnError(f"{data.table}: its archives hold PLP features, which no matrix warps. {_INSTEAD_OF_PLP}")
    found = find_config([Path(f"conf/{archive_type or 'mfcc'}.conf")])
    if found is None and archive_type == "fbank":
        wanted = _conf_dir(data) / "fbank.conf"
        raise VtlnError(f"{data.table}: its archives hold fbank features. Put their configuration in {wanted}.")
    return found or read_given_config(None, None)  # this raises an error that asks for the missing file


def _first_archive(data: DataDir) -> Path | None:
    if data.table.name != "feats.scp":
        return None
    file = entry_file(next(data.utterances).entry)
    return Path(file) if file else None


def _archive_type(data: DataDir) -> str | None:
    """Return "mfcc", "fbank" or "plp" from an archive name like raw_mfcc_train.1.ark, or None for other names."""
    archive = _first_archive(data)
    match = _KALDI_ARCHIVE.fullmatch(archive.name) if archive else None
    return match["type"] if match else None


def _type_files(conf: Path) -> list[Path]:
    return [conf / name for name in _TYPE_FILES if (conf / name).exists()]


def _conf_dir(data: DataDir) -> Path:
    """Return the data directory's conf/, or for a copy without one, the conf/ of the directory it was copied from."""
    own = data.path / "conf"
    archive = _first_archive(data)
    if _type_files(own) or archive is None:
        return own
    origins = [archive.parent, archive.parent.parent]  # we write <data>/feats.ark, and Kaldi <data>/data/raw_*.ark
    match = _KALDI_ARCHIVE.fullmatch(archive.name)
    if match:
        origins.append(data.path.parent / match["directory"])
    for origin in origins:
        table = origin / "feats.scp"
        if _type_files(origin / "conf") and table.exists() and to_bytes(archive.name) in read_bytes(table):
            return origin / "conf"
    return own


def _recorded_files(data: DataDir) -> list[Path]:
    """Return the feature configuration files in the data directory's conf/, newest first.

    Files that do not match the stored features' dimension or type are left out, unless that would leave none.
    """
    files = _type_files(_conf_dir(data))
    if len(files) > 1 and data.table.name == "feats.scp":
        files = [file for file in files if _matches_dim(file, data)] or files
        files = [file for file in files if file.stem == _archive_type(data)] or files
    return sorted(files, key=lambda file: file.stat().st_mtime_ns, reverse=True)


def _recorded_file(data: DataDir) -> Path | None:
    return next(iter(_recorded_files(data)), None)


def _matches_dim(path: Path, data: DataDir) -> bool:
    """Return whether the configuration file `path` matches the stored features' dimension, allowing for pitch."""
    _, width = data.first_width()
    try:
        dim = _plp_dim(path) if path.name == "plp.conf" else _read_recorded(path).config.dim
    except VtlnError:
        return True  # nothing rules out a file that we cannot read
    return fits_with_pitch(width, dim)


def _plp_dim(path: Path) -> int:
    lines = [line for line in read_option_lines(path) if line.startswith(("--num-ceps", "--num_ceps"))]
    return int(parse_options(lines, {"num_ceps": 13}, path)["num_ceps"])


def evidence_of_warping(data: DataDir) -> str | None:
    """Return a message that explains why the features appear to be warped already, or None if they do not."""
    for name in WARP_TABLES:
        if (data.path / name).exists():
            return (
                f"it has a {name}, which Kaldi's make_mfcc.sh applies. If the features were made without it,"
                " move that file away"
            )
    # Kaldi's scripts do not copy our marker with a data directory, but the copy still points to our archives.
    directories = {Path(archive).parent for archive in archives_of(data.speakers)}
    directories.add(data.path)
    for directory in sorted(directories):
        if (directory / MARKER).exists():
            return f"see {directory / MARKER}. Start from the unwarped directory"
    return None


def refuse_warped_data(data: DataDir) -> None:
    """Raise a `VtlnError` if the features are already warped, for commands that would warp them a second time."""
    evidence = evidence_of_warping(data)
    require(not evidence, f"{data.path}: its features are warped already: {evidence}.")


def warn_if_warped(data: DataDir) -> None:
    """Warn if the features are already warped, for commands that would then estimate only the residual warp."""
    evidence = evidence_of_warping(data)
    if evidence:
        log.warning("%s seems to be warped already: %s.", data.path, evidence)


class StoredFeatures(NamedTuple):
    data: DataDir
    config_file: ConfigFile[FeatureConfig]
    family: WarpFamily  # the matrices for features of this configuration and width

    @classmethod
    def read(
        cls,
        data_dir: PathLike,
        *,
        mfcc_config: PathLike | None,
        fbank_config: PathLike | None,
        method: str,
        warp_function: str,
    ) -> StoredFeatures:
        """Open a data directory's features, check their dimension against the configuration, and warn if warped."""
        data = DataDir.read(data_dir)
        config_file = stored_config(data, mfcc_config, fbank_config)
        warn_if_warped(data)
        dim = checked_dim(data, config_file.config, config_file.name)
        return cls(data, config_file, WarpFamily(config_file.config, method, warp_function, dim))

    @property
    def is_config_overruled(self) -> bool:
        """Whether the configuration in use differs from the one that the data directory records."""
        return bool(disagreement(self.data, self.config_file.config, self.config_file.name))
