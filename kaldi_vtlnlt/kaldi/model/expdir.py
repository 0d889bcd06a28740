"""Finding and reading the model, alignments, phones and decoding graph in Kaldi's exp and lang directories."""

from __future__ import annotations

import filecmp
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...gmm.pipeline import Pipeline
from ...support.atomic import PathLike
from ...support.errors import VtlnError, log, require
from ...support.textfile import fields, parse_integer, read_lines, read_map, write_lines
from ...warping.config import MfccConfig
from ...warping.matrices import MAX_PITCH_COLUMNS
from ..tables.reading import read_table
from ..tables.values import read_integers
from .gmm_files import AcousticModel, read_model
from .nnet3 import model_type
from .settings import (
    META,
    OPTION_FILES,
    find_lda,
    frame_dim,
    read_mfa_config,
    read_mfa_options,
    read_pipeline,
    recipe_dirs,
)

SYSTEM_FILES = ("tree", "phones.txt", "final.occs", "full.mat", *OPTION_FILES)  # stored next to a model
# steps/online/prepare_online_decoding.sh names the speaker-independent model final.oalimdl.
_SPEAKER_INDEPENDENT_MODELS = ("final.alimdl", "final.oalimdl")


def model_path(directory: PathLike) -> Path:
    """Return the path of the speaker-independent model: final.alimdl or final.oalimdl, or else final.mdl."""
    paths = (Path(directory) / name for name in _SPEAKER_INDEPENDENT_MODELS)
    return next((path for path in paths if path.exists()), Path(directory) / "final.mdl")


def read_system(
    directory: PathLike, raw_dim: int, path: PathLike | None = None, *, may_have_pitch: bool = False
) -> tuple[AcousticModel, Pipeline]:
    """Read a model, and the feature pipeline of `directory` for stored features of `raw_dim` columns.

    The model is read from `path`, by default the directory's speaker-independent model. With `may_have_pitch`,
    `raw_dim` is increased by as many pitch columns as the model needs.
    """
    if path is None:
        path = model_path(directory)
        _log_model_choice(path)
    model = read_model(path)
    if may_have_pitch:
        widths = range(raw_dim, raw_dim + MAX_PITCH_COLUMNS + 1)
        raw_dim = next((width for width in widths if _dimension_matches(directory, model, width)), raw_dim)
    pipeline = read_pipeline(directory, raw_dim, model.gmms.dim)
    no_lda = " An LDA system needs its final.mat or lda.mat there." if pipeline.lda is None else ""
    require(
        model.gmms.dim == pipeline.dim,
        f"{path}: the model has {model.gmms.dim} dimensions, but features of {raw_dim} columns give {pipeline.dim}"
        f" by the options in {directory}. Is this the model for these features?{no_lda}",
    )
    return model, pipeline


def _dimension_matches(directory: PathLike, model: AcousticModel, raw_dim: int) -> bool:
    try:
        return read_pipeline(directory, raw_dim, model.gmms.dim).dim == model.gmms.dim
    except VtlnError:
        return False


def read_adapted_model(directory: PathLike, unadapted: AcousticModel) -> AcousticModel:
    """Read the model for speaker-adapted features: final.mdl, in a system that also has a final.alimdl, as with SAT.

    `unadapted` is the directory's speaker-independent model. It is returned if the directory has no second model.
    """
    path = Path(directory) / "final.mdl"
    if path == model_path(directory) or not path.exists():
        return unadapted
    model = read_model(path)
    require(
        model.gmms.dim == unadapted.gmms.dim and np.array_equal(model.transitions.pdf, unadapted.transitions.pdf),
        f"{path} and the {model_path(directory).name} beside it are from different systems. Copy both from the model's"
        " directory.",
    )
    return model


def _log_model_choice(model: Path) -> None:
    """Log which model computes the likelihoods, and warn if it seems to be a SAT model.

    A final.mdl does not show whether it is a SAT model, so the evidence comes from the files around it.
    """
    if not model.exists():
        return
    if model.name in _SPEAKER_INDEPENDENT_MODELS:
        log.info("Scoring with %s, the speaker-independent model.", model)
        return
    directory = model.parent
    left_behind = _alimdl_of(model)
    has_kaldi_transforms = _has_kaldi_transforms(directory)
    if left_behind:
        log.warning(
            "Scoring with %s, a SAT model, which expects adapted features. Copy %s beside it, as steps/align_si.sh"
            " does not.",
            model,
            left_behind,
        )
    elif has_kaldi_transforms or read_mfa_options(directory).get("uses_speaker_adaptation"):
        log.warning(
            "Scoring with %s, although its directory shows speaker adaptation (%s). If it is a SAT model, copy its"
            " final.alimdl beside it.",
            model,
            "trans.1" if has_kaldi_transforms else META,
        )
    else:
        log.info("Scoring with %s. With no final.alimdl beside it, it is assumed to be speaker-independent.", model)


def _has_kaldi_transforms(directory: Path) -> bool:
    """Return whether `directory` has a trans.1 of Kaldi's fMLLR. Our transforms have a table of warps beside them."""
    transforms = directory / "trans.1"
    if not transforms.exists():
        return False
    places = (directory, transforms.resolve().parent)  # steps/train_map.sh links to the transforms of its alignments
    return not any((place / table).exists() for place in places for table in ("spk2warp", "utt2warp"))


def _alimdl_of(model: Path) -> Path | None:
    """Return the final.alimdl of a sibling SAT system with the same final.mdl (exp/tri3 for exp/tri3_ali), or None."""
    directories = {model.absolute().parent.parent, model.resolve().parent.parent}
    for alimdl in sorted(found for directory in directories for found in directory.glob("*/final.alimdl")):
        try:
            is_same_system = filecmp.cmp(model, alimdl.with_name("final.mdl"), shallow=False)
            if is_same_system and not filecmp.cmp(model, alimdl, shallow=False) and not has_group_means(alimdl.parent):
                return alimdl
        except (OSError, VtlnError):
            continue  # someone else's directory, a broken link or a damaged model
    return None


def has_two_models(directory: PathLike) -> bool:
    """Return whether `directory` has both a final.mdl and a separate speaker-independent model, as SAT systems do."""
    return (Path(directory) / "final.mdl").exists() and model_path(directory).name != "final.mdl"


def differ_in_means_only(unadapted: AcousticModel, adapted: AcousticModel) -> bool:
    """Return whether `adapted` is `unadapted` with MAP-adapted means, as `adapt` writes it, and not a SAT model.

    A SAT model has smaller variances than its final.alimdl, and so needs transforms close to full fMLLR. A MAP-adapted
    model does not. The test compares the variances, so it works wherever Kaldi's scripts have copied the models.
    """
    return adapted is not unadapted and np.array_equal(unadapted.gmms.precisions, adapted.gmms.precisions)


def has_group_means(directory: PathLike, unadapted: AcousticModel | None = None) -> bool:
    """Return whether the final.mdl in `directory` is its speaker-independent model with MAP-adapted means.

    Pass the speaker-independent model as `unadapted` if it has already been read.
    """
    if not has_two_models(directory):
        return False
    unadapted = unadapted or read_model(model_path(directory))
    try:
        return differ_in_means_only(unadapted, read_adapted_model(directory, unadapted))
    except VtlnError:
        return False  # a warp needs only final.alimdl, so final.mdl may be any kind of model


def copy_system(source: PathLike, target: Path, only_model: str | None = None) -> None:
    """Copy a GMM system's models, tree and option files to `target`, under the names that Kaldi's steps/ look for.

    A final.oalimdl is renamed final.alimdl, and MFA's lda.mat is also written as final.mat. If `only_model` gives a
    model's file name, no other model is copied, and that one becomes final.mdl.
    """
    source = Path(source)
    files = {name: source / name for name in ("final.mdl", "final.alimdl", *SYSTEM_FILES)}
    if model_path(source).name != "final.mdl":
        files["final.alimdl"] = model_path(source)
    if only_model:
        files["final.mdl"] = files.get(only_model, source / only_model)
        del files["final.alimdl"]
    for name, path in files.items():
        if path.exists():
            shutil.copyfile(path, target / name)
    _write_mfa_pipeline_for_kaldi(source, target)


def _write_mfa_pipeline_for_kaldi(source: Path, target: Path) -> None:
    """Write the cmvn_opts, final.mat and splice_opts that Kaldi's scripts need for a model from MFA.

    Without the last two, the scripts would assume that an LDA system uses delta features.
    """
    if not read_mfa_options(source).get("uses_cmvn", True) and not (source / "cmvn_opts").exists():
        write_lines(target / "cmvn_opts", ["--norm-means=false"])
    model = model_path(source)
    if not ((source / "lda.mat").exists() and model.exists() and model_type(model) == "<DIMENSION>"):
        return  # a neural model's lda.mat is something else
    lda = find_lda(source, read_model(model).gmms.dim)
    if lda is None or lda.path.name != "lda.mat":
        return
    config_file = read_mfa_config(source)
    dim = frame_dim(lda, config_file.config if config_file else MfccConfig())
    left, right = lda.splice(dim)
    shutil.copyfile(lda.path, target / "final.mat")
    write_lines(target / "splice_opts", [f"--left-context={left} --right-context={right}"])


def numbered_files(directory: PathLike, pattern: str, advice: str) -> list[Path]:
    """Return the paths of a directory's per-job files, using `num_jobs` for their number if that file exists.

    `pattern` is a name such as `ali.{}.gz`. If a file is missing, a `VtlnError` is raised that ends with `advice`.
    """
    directory = Path(directory)
    if (directory / "num_jobs").exists():
        jobs = parse_integer(" ".join(read_lines(directory / "num_jobs")), f"{directory}/num_jobs")
        require(0 < jobs <= 100_000, f"{directory}/num_jobs: {jobs} is not a valid number of jobs.")
    else:
        present = list(directory.glob(pattern.format("[0-9]*")))
        jobs = max(len(present), 1)  # with none, the first is reported missing
    files = [directory / pattern.format(job) for job in range(1, jobs + 1)]
    for file in files:
        require(file.exists(), f"{file}: no such file. {advice}")
    return files


def alignment_files(directory: PathLike) -> list[Path]:
    """List Kaldi's ali.N.gz, or else the ali.*.ark of Montreal Forced Aligner."""
    archives = sorted(Path(directory).glob("ali.*.ark"))
    if archives and not any(Path(directory).glob("ali.*.gz")):
        return archives
    return numbered_files(directory, "ali.{}.gz", "Align or decode the data first, or pass posteriors.")


def read_alignments(directory: PathLike) -> Iterator[tuple[str, np.ndarray]]:
    """Read each utterance's transition-ids from all of a directory's alignment files."""
    for file in alignment_files(directory):
        yield from read_table(f"ark:{file}", read_integers)


def has_lattices(directory: PathLike) -> bool:
    return any(Path(directory).glob("lat.[0-9]*.gz"))


def lattice_files(directory: PathLike) -> list[Path]:
    return numbered_files(directory, "lat.{}.gz", "Did one of the jobs that made the lattices fail?")


def read_symbols(path: PathLike) -> dict[str, int]:
    """Read a symbol table such as `words.txt` or `phones.txt`."""
    return {symbol: parse_integer(number, f"{path}: {symbol}") for symbol, number in read_map(path).items()}


def read_integer_rows(path: PathLike) -> list[list[int]]:
    """Read a file such as `phones/sets.int`, or a colon-separated list."""
    rows = []
    for line in read_lines(path):
        words = fields(line.replace(":", " "))
        rows.append([parse_integer(word, str(path)) for word in words])
    return rows


def silence_phones(lang_dir: PathLike) -> np.ndarray:
    phones = []
    for row in read_integer_rows(Path(lang_dir) / "phones/silence.csl"):
        phones += row
    return np.array(phones)


def _read_phones(path: Path) -> dict[str, int]:
    """Read `phones.txt` without the disambiguation symbols, which depend on the lexicon and not on the model."""
    return {name: number for name, number in read_symbols(path).items() if not name.startswith("#")}


def check_same_phones(lang_dir: PathLike, model_dir: PathLike) -> None:
    lang_phones = Path(lang_dir) / "phones.txt"
    model_phones = Path(model_dir) / "phones.txt"
    if lang_phones.exists() and model_phones.exists():
        require(
            _read_phones(lang_phones) == _read_phones(model_phones),
            f"{lang_phones} and {model_phones} differ. Pass the lang directory of this model.",
        )


class Graph(NamedTuple):
    fst: Path
    words: Path


def find_lang(model_dir: Path, given: PathLike | None) -> Path | None:
    """Return the lang directory `given`, or else the recipe's first data/lang* with the model's phones, or None."""
    if given:
        require((Path(given) / "words.txt").is_file(), f"--lang={given}: not a lang directory: it has no words.txt.")
        check_same_phones(given, model_dir)
        return Path(given)
    for recipe in recipe_dirs(model_dir):
        for lexicon in sorted(recipe.glob("data/lang*/L.fst"), key=lambda path: path.parent.name):
            try:
                check_same_phones(lexicon.parent, model_dir)
            except VtlnError:
                continue
            log.info("Using %s as the lang directory. Pass --lang to choose another.", lexicon.parent)
            return lexicon.parent
    return None


def find_graph(model_dir: Path, given: PathLike | None) -> Path | None:
    """Return the path of the decoding graph: `given` (an FST or a graph directory), or else one in `model_dir`.

    Among several graphs the largest is chosen, as the most likely to cover the speech. Returns None if there is none.
    """
    if given:
        fst = Path(given) / "HCLG.fst" if Path(given).is_dir() else Path(given)
        require(fst.is_file(), f"--graph={given}: there is no {fst}. Pass a decoding graph, such as graph/HCLG.fst.")
        return fst
    found = sorted(path for pattern in ("HCLG*.fst", "*/HCLG.fst") for path in model_dir.glob(pattern))
    if not found:
        return None
    largest = max(found, key=lambda path: path.stat().st_size)
    log.info("Using %s as the decoding graph. Pass --graph to choose another.", largest)
    return largest


def with_words(fst: Path, lang: Path | None) -> Graph:
    """Pair the graph `fst` with the words.txt in its directory, or else with the words.txt in `lang`."""
    for directory in filter(None, [fst.parent, lang]):
        if (directory / "words.txt").is_file():
            return Graph(fst, directory / "words.txt")
    raise VtlnError(f"{fst}: there is no words.txt beside it. Pass the lang directory that it was made from as --lang.")
