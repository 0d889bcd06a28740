"""Reading a Vosk, nnet3 or GMM model directory, and checking that a warp can be folded into the model."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from ...support.atomic import PathLike
from ...support.errors import VtlnError, abbreviate_keys, log, require
from ...support.textfile import read_record, write_record
from ...support.unpacking import known_as, unpacked
from ...warping.config import FeatureConfig
from ...warping.matrices import fits_with_pitch
from ..tables.options import read_fbank_config, read_mfcc_config
from ..tables.reading import read_object
from ..tables.values import read_matrix
from .gmm_files import read_model
from .mfa import ACOUSTIC, ACOUSTIC_FILES, files_beside_acoustic, is_mfa_model, is_model_folder, model_folder
from .nnet3 import Network, model_type, read_network
from .parts import (
    EXTRACTOR_DIR,
    GMM_CONF,
    NNET3_CONF,
    NORMALISED_MARK,
    ModelParts,
    add_extractor,
    add_online_files,
    all_files,
    decoding_files,
    find_extractor,
    rooted_at,
)
from .settings import OPTION_FILES, check_model_features, check_normalisation, find_lda, find_model_config, frame_dim

Kind = Literal["vosk", "nnet3", "gmm"]

RECORD = "warp_model.json"
VERSION = 1  # of its format
_KIND = "warp-model"

MAX_DEPTH = 6  # enough for a recipe that was packed from above, such as kaldi/egs/wsj/s5/exp/tri3

_MODEL_FILES = ("am/final.mdl", "final.mdl")


@dataclass(frozen=True)
class ModelDir:
    """The files and feature configuration of a model that a warp can be folded into."""

    path: Path
    kind: Kind
    model_name: str  # such as final.mdl or am/final.mdl
    network: Network | None  # None for GMMs
    config: FeatureConfig
    config_path: Path
    parts: ModelParts

    def in_package(self) -> ModelDir:
        """Return this model, extended with the other files of the download that it is part of, if any.

        The download is an MFA 3.4 model folder (dictionaries and G2P models beside acoustic/) or a Zamia Speech release
        (conf/, extractor/ and data/ beside model/). A copy of the result has the layout of the whole download.
        """
        if folder := model_folder(self.path):
            files = files_beside_acoustic(folder) | {
                f"{ACOUSTIC}/{name}": path for name, path in self.parts.files.items()
            }
            projections = {f"{ACOUSTIC}/{name}": lda for name, lda in self.parts.projections.items()}
            in_folder = replace(self.parts, files=files, projections=projections)
            return replace(self, model_name=f"{ACOUSTIC}/{self.model_name}", parts=in_folder)
        package = self.path.parent
        parts = rooted_at(package, self.parts) if self.path.name == "model" and is_package(package) else None
        return replace(self, model_name=f"model/{self.model_name}", parts=parts) if parts else self

    def with_graph(self, graph: PathLike, words: PathLike | None = None) -> ModelDir:
        """Return the model with `graph` as its HCLG.fst, and with `words` or else the words.txt beside `graph`."""
        graph = Path(graph)
        require(graph.is_file(), f"{graph}: no such file. Pass a decoding graph, such as graph/HCLG.fst.")
        is_flat = self.kind == "vosk" and self.model_name == "final.mdl"
        prefix = "" if is_flat else "graph/"
        # Vosk would rescore the new graph's lattices with the old graph's language models.
        outdated = (f"{prefix}HCLr.fst", f"{prefix}Gr.fst", "rescore/", "rnnlm/")
        files = {name: source for name, source in self.parts.files.items() if not name.startswith(outdated)}
        files[f"{prefix}HCLG.fst"] = graph
        if words or (graph.parent / "words.txt").exists():
            files[f"{prefix}words.txt"] = Path(words or graph.parent / "words.txt")
        return replace(self, parts=replace(self.parts, files=files))


def read_model_dir(
    directory: PathLike,
    *,
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    ivector_extractor: PathLike | None = None,
) -> ModelDir:
    """Read the list of files and the feature configuration of a Vosk, nnet3 or GMM model, in order to warp it.

    Raises `VtlnError` if the model is already warped, or if a warp matrix cannot be folded into it.
    """
    require(not (mfcc_config and fbank_config), "give either --mfcc-config or --fbank-config, not both.")
    directory = Path(directory)
    kind = model_kind(directory)
    model_name = model_file(directory)
    network = None if kind == "gmm" else read_network(directory / model_name)
    refuse_warped(directory)
    require(
        not (network and network.is_warped),
        f"{directory / model_name}: the network is warped already. Start from the original model.",
    )

    given_extractor = Path(ivector_extractor) if ivector_extractor else None
    takes_ivectors = network is not None and "ivector" in network.input_dims
    require(takes_ivectors or not given_extractor, f"--ivector-extractor: the model in {directory} takes no i-vectors.")
    if kind == "vosk":
        parts = _vosk_parts(directory, model_name, takes_ivectors, given_extractor)
    elif kind == "nnet3":
        parts = _nnet3_parts(directory, takes_ivectors, given_extractor)
    else:
        parts = _gmm_parts(directory)
    for name in parts.projections:
        refuse_warped(parts.files[name].parent)  # an extractor may come from another model's directory

    config, config_path = _choose_config(directory, parts, network, mfcc_config, fbank_config)
    check_model_features(directory, config, str(config_path))
    if network:
        dim = network.input_dims["input"]
        require(
            dim == config.dim or (parts.has_pitch is not False and fits_with_pitch(dim, config.dim)),
            f"{directory / model_name} takes features of {dim} columns, but {config_path} gives {config.dim}."
            " Is this the configuration that the model was trained with?",
        )
    for lda in parts.projections.values():
        lda.check_dim(frame_dim(lda, config))
    for path in parts.cmvn_options:
        check_normalisation(path, directory, config)
    return ModelDir(directory, kind, model_name, network, config, config_path, parts)


def _vosk_parts(directory: Path, model_name: str, takes_ivectors: bool, given_extractor: Path | None) -> ModelParts:
    """Collect a Vosk model's files, following Vosk's `src/model.cc`, which ignores `cmvn_opts`."""
    parts = ModelParts(all_files(directory))
    conf, acoustic = ("", "") if model_name == "final.mdl" else ("conf/", "am/")
    parts.mfcc_config = parts.files.get(f"{conf}mfcc.conf")
    parts.fbank_config = parts.files.get(f"{conf}fbank.conf")
    require(
        parts.mfcc_config or parts.fbank_config,
        f"{directory}: it has neither {conf}mfcc.conf nor {conf}fbank.conf, so Vosk cannot load it.",
    )
    parts.has_pitch = f"{conf}pitch.conf" in parts.files
    if f"{acoustic}global_cmvn.stats" in parts.files:
        parts.global_stats.add(f"{acoustic}global_cmvn.stats")
    if takes_ivectors:
        add_extractor(parts, given_extractor or directory / "ivector", "ivector", "splice.conf")
    if f"ivector/{NORMALISED_MARK}" in parts.files:
        log.warning(
            "%s: the i-vector extractor was trained on normalised features, which Vosk never gives it. With or without"
            " a warp, the model has a higher WER in Vosk than in Kaldi's decoders.",
            parts.files[f"ivector/{NORMALISED_MARK}"],
        )
    return parts


def _kaldi_parts(directory: Path, online_conf: str) -> ModelParts:
    """Collect the decoding, CMVN and online files that Kaldi's nnet3 and GMM directories have in common."""
    parts = ModelParts(decoding_files(directory))
    if "cmvn_opts" in parts.files:
        parts.cmvn_options.append(directory / "cmvn_opts")
    if "global_cmvn.stats" in parts.files:
        parts.global_stats.add("global_cmvn.stats")
    if online_conf in parts.files:
        add_online_files(parts, directory, online_conf)
    return parts


def _nnet3_parts(directory: Path, takes_ivectors: bool, given_extractor: Path | None) -> ModelParts:
    require(
        not (directory / "final.mat").exists(),
        f"{directory}: it has a final.mat, so the neural model takes LDA or fMLLR features, not MFCCs that could be"
        " warped. Warp the GMM system that makes those features.",
    )
    parts = _kaldi_parts(directory, NNET3_CONF)
    require(
        not (parts.extractor and given_extractor),
        f"--ivector-extractor: {directory / NNET3_CONF} names the extractor already. Leave the option out.",
    )
    if takes_ivectors and not parts.extractor:
        source = find_extractor(directory, given_extractor)
        splice_file = "splice.conf" if (source / "splice.conf").exists() else "splice_opts"
        add_extractor(parts, source, EXTRACTOR_DIR, splice_file)
    return parts


def _gmm_parts(directory: Path) -> ModelParts:
    parts = _kaldi_parts(directory, GMM_CONF)
    if is_mfa_model(directory) and not parts.links:
        wanted = (*ACOUSTIC_FILES, *OPTION_FILES, "mfcc.conf")
        parts.files = {name: path for name, path in parts.files.items() if name in wanted or "/" in name}
    # The online configuration names final.mat together with its splicing.
    lda = parts.projections.get("final.mat") or find_lda(directory, read_model(directory / "final.mdl").gmms.dim)
    if lda is None:
        raise VtlnError(
            f"{directory}: a GMM system on deltas cannot hold a warp: it has no final.mat to take the matrix, and"
            " its Gaussians would need full covariances. Warp the features instead, with estimate and apply."
        )
    if "final.mat" not in parts.projections:
        # Kaldi's scripts read a final.mat beside MFA's lda.mat.
        for name in {lda.path.name, "final.mat"} if (directory / "final.mat").exists() else {lda.path.name}:
            parts.files[name] = lda.path
            parts.projections[name] = lda
    if (directory / "full.mat").exists():  # the square matrix whose top rows are final.mat, for raw fMLLR
        parts.files["full.mat"] = directory / "full.mat"
        full = read_object(directory / "full.mat", read_matrix)
        parts.projections["full.mat"] = replace(lda, path=directory / "full.mat", matrix=full)
    return parts


def _choose_config(
    directory: Path,
    parts: ModelParts,
    network: Network | None,
    mfcc_config: PathLike | None,
    fbank_config: PathLike | None,
) -> tuple[FeatureConfig, Path]:
    """Return the model's feature configuration and the path of its file.

    The order of precedence is the command-line option, the file that the model directory names, and then a
    configuration in that directory or the recipe's conf/ that fits the model's input dimension.
    """
    if not mfcc_config and not fbank_config:
        mfcc_config = parts.mfcc_config
        fbank_config = parts.fbank_config
    if mfcc_config:
        return read_mfcc_config(mfcc_config), Path(mfcc_config)
    if fbank_config:
        return read_fbank_config(fbank_config), Path(fbank_config)

    def fits(config: FeatureConfig) -> bool:
        if network:
            return fits_with_pitch(network.input_dims["input"], config.dim)
        return all(lda.takes(frame_dim(lda, config)) for lda in parts.projections.values())

    found = find_model_config(directory, fits)
    if found is None:
        raise VtlnError(
            f"{directory}: found no configuration of features that fit the model, there or in conf/."
            " Pass the one that it was trained with as --mfcc-config or --fbank-config."
        )
    return found.config, Path(found.name)


def model_kind(directory: PathLike) -> Kind:
    """Return the kind of a model directory: "vosk", or Kaldi's "nnet3" or "gmm"."""
    directory = Path(directory)
    name = model_file(directory)
    found = model_type(directory / name)
    if found == "<DIMENSION>" and name == "final.mdl":
        return "gmm"
    require(
        found == "<Nnet3>",
        f"{directory / name}: a model of type {found}. Only nnet3 models and diagonal GMMs are supported,"
        " and Vosk supports only nnet3.",
    )
    if name == "am/final.mdl":
        return "vosk"
    # Vosk's older layout has everything at the top. A Kaldi directory may have been given an mfcc.conf too.
    has_vosk_parts = any((directory / part).exists() for part in ("HCLG.fst", "HCLr.fst", "ivector"))
    return "vosk" if has_vosk_parts and (directory / "mfcc.conf").exists() else "nnet3"


def write_model_record(directory: Path, content: dict[str, Any]) -> None:
    write_record(directory / RECORD, _KIND, VERSION, content)


def read_model_record(directory: Path) -> dict[str, Any] | None:
    if not (directory / RECORD).exists():
        return None
    return read_record(directory / RECORD, _KIND, VERSION, needed=("warp", "source", "contents"))


def refuse_warped(directory: Path) -> None:
    """Raise `VtlnError` if warp_model.json records a warp other than 1. A second warp would blur the spectrum again."""
    record = read_model_record(directory)
    if record and record["warp"] != 1:
        raise VtlnError(
            f"{directory}: it is warped already, by {record['warp']} (see {RECORD} there)."
            f" Start from the original model, {record['source']}."
        )


@contextmanager
def opened_model(given: PathLike, output: PathLike) -> Iterator[Path]:
    """Yield the directory of the only model at or below `given`. An archive is unpacked until the context exits.

    The path may continue inside an archive, as in `recipe.tar.gz/exp/tri3`. The search skips the `output` directory.
    """
    given = Path(given)
    archive = next((path for path in (given, *given.parents) if path.is_file()), None)
    with ExitStack() as stack:
        top = given
        if archive:
            inside = given.relative_to(archive)
            require(".." not in inside.parts, f"{given}: this path leads out of the archive.")
            require(archive.suffix != ".mdl", f"{archive}: pass the directory that holds the model, not this file.")
            top = stack.enter_context(unpacked(archive)) / inside
        directory = _find_model(top, Path(output))
        if directory != top:
            log.info("Taking %s as the model.", directory)
        if archive:
            stack.enter_context(known_as(directory, given, with_content=False))
        yield directory


def model_file(directory: Path) -> str:
    """Return the acoustic model's relative path: am/final.mdl in Vosk's newer layout, and final.mdl otherwise."""
    require(directory.is_dir(), f"{directory}: no such directory. Pass the directory that holds the model.")
    for name in _MODEL_FILES:
        if (directory / name).exists():
            return name
    raise VtlnError(f"{directory}: not a model directory: there is no final.mdl in it or below it.")


def is_package(directory: Path) -> bool:
    """Return whether a directory is laid out like a Zamia Speech model release, with model/final.mdl and conf/.

    Such a release also has `extractor/` and `data/`, which are not checked.
    """
    return os.path.exists(directory / "model/final.mdl") and os.path.isdir(directory / "conf")


def _find_model(top: Path, output: Path) -> Path:
    """Return the only model directory at or below `top`, ignoring the directory `output`.

    Several models raise a `VtlnError`. With none, `top` is returned, and `model_file` later reports the missing model.
    """
    if top.name == "am" and (top.parent / "conf/model.conf").exists():
        return top.parent
    models = _list_models(top, os.path.realpath(output), MAX_DEPTH)
    found = list({path.resolve(): path for path in models}.values())  # a symlink is not a second model
    require(
        len(found) <= 1,
        f"{top}: it holds several models. Pass one of {abbreviate_keys([str(path) for path in found])}.",
    )
    return found[0] if found else top


def _list_models(top: Path, output: str, depth: int) -> Iterator[Path]:
    """Yield the model directories up to `depth` levels below `top`, breadth first, visiting each real path once."""
    visited = {output, os.path.realpath(top)}
    level = [top]
    for remaining in range(depth, -1, -1):
        below: list[Path] = []
        for directory in level:
            if any(os.path.exists(directory / name) for name in _MODEL_FILES):
                yield directory
            elif is_model_folder(directory):
                yield directory / ACOUSTIC
            elif is_package(directory):
                yield directory / "model"
            elif remaining and os.path.isdir(directory) and os.access(directory, os.R_OK | os.X_OK):
                below += [path for path in sorted(directory.iterdir()) if not path.name.startswith(".")]
        level = []
        for path in below:
            if os.path.realpath(path) not in visited:
                visited.add(os.path.realpath(path))
                level.append(path)
