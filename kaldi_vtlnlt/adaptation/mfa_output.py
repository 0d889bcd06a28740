"""The output of `adapt` for Montreal Forced Aligner (MFA): model.zip, the model folder, and the command to run."""

from __future__ import annotations

import os
import shlex
import shutil
from collections.abc import Mapping
from pathlib import Path

from ..engine.system import System
from ..importers.corpus import Corpus
from ..importers.mfa import MfaCorpus
from ..importers.speakers import ADULT, NOT_CHOSEN
from ..kaldi.model.gmm_files import write_model
from ..kaldi.model.mfa import (
    ACOUSTIC,
    DICTIONARIES,
    acoustic_files,
    dialects,
    files_beside_acoustic,
    mfa_root,
    model_folder,
    write_zip,
)
from ..kaldi.model.reading import write_model_record
from ..kaldi.tables.values import encode_array
from ..kaldi.tables.writing import write_object
from ..support.errors import abbreviate_keys
from ..support.unpacking import is_unpacked, user_path
from .adapter import Workspace
from .output import MODEL_ZIP

MODEL_FOLDER = "model"
_TEXTGRIDS = "textgrids"  # where the printed command writes


def write_models(model_dir: Path, dictionary: Path, adapted: System | None, warp: float, staging: Path) -> None:
    """Write the model folder and model.zip into `staging`. If `adapted` is None, both are copies of the original."""
    folder, target = model_folder(model_dir), staging / MODEL_FOLDER
    _copy(acoustic_files(model_dir), target / ACOUSTIC)
    in_use = {f"{DICTIONARIES}/{dictionary.stem}.dict": dictionary}
    _copy((files_beside_acoustic(folder) if folder else {}) | in_use, target)
    (target / "g2p").mkdir(exist_ok=True)
    if adapted:
        _write_adapted_parts(target / ACOUSTIC, adapted, warp, model_dir)
    write_zip(target / ACOUSTIC, staging / MODEL_ZIP)


def _copy(files: Mapping[str, Path], target: Path) -> None:
    for name, source in files.items():
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target / name)


def _write_adapted_parts(directory: Path, system: System, warp: float, source: Path) -> None:
    """Overwrite the models and LDA matrix in `directory` with those of the adapted `system`.

    MFA aligns first with final.alimdl and then with final.mdl. Both get the model that cross-validation tested.
    """
    for name in ("final.mdl", "final.alimdl"):
        if (directory / name).exists():
            write_model(directory / name, system.model)
    if system.pipeline.lda is not None:
        write_object(directory / "lda.mat", encode_array(system.pipeline.projection))
        contents = sorted(path.name for path in directory.iterdir())
        write_model_record(
            directory, {"warp": warp, "source": os.path.abspath(user_path(source)), "contents": contents}
        )


def align_command(model_dir: Path, dictionary: Path, layout: MfaCorpus | None, workspace: Workspace) -> str:
    """Format the `mfa` command that aligns the corpus with the written model.

    The command is `mfa align_hf` if the user's model was a model folder (not a zip) and `--dialect` can select the
    dictionary in it unambiguously. Otherwise it is `mfa align`.
    """
    speech, out_dir, staging, _ = workspace
    # MFA caches results by corpus name, so without --clean it would export an earlier model's alignments again.
    options = ["--clean"]
    if layout and layout.speaker_characters:
        options += ["--speaker_characters", layout.speaker_characters]
    dialect = dictionary.stem
    if model_folder(model_dir) and can_select_dialect(dialect, staging):
        command, models = ["align_hf", *options, "--dialect", dialect], [out_dir / MODEL_FOLDER]
    else:
        if is_unpacked(dictionary) or dictionary.suffix not in (".dict", ".txt"):  # MFA would not take the user's file
            dictionary = out_dir / MODEL_FOLDER / DICTIONARIES / f"{dialect}.dict"
        command, models = ["align", *options], [dictionary, out_dir / MODEL_ZIP]
    # MFA empties the subfolder of its temporary directory that is named like the corpus, which for ".." is the parent.
    # It refuses a corpus inside its temporary directory only if the path is absolute.
    corpus = shlex.quote(str(speech.resolve())) if layout and speech.is_dir() else "<corpus>"
    return f"mfa {shlex.join(command)} {corpus} {shlex.join(map(str, models))} {_TEXTGRIDS}"


def can_select_dialect(dialect: str, staging: Path) -> bool:
    """Return whether `dialect` matches exactly one dictionary of the output model. MFA treats it as a prefix."""
    return sum(name.startswith(dialect) for name in dialects(staging / MODEL_FOLDER)) == 1


def deletion_warning(model_dir: Path, dictionary: Path, workspace: Workspace) -> str | None:
    """Return a warning if aligning the corpus would make MFA delete the corpus or another of the user's files."""
    speech = workspace.speech.resolve()
    emptied = (mfa_root() / speech.name).resolve()
    paths = [speech, workspace.out_dir, Path(user_path(model_dir)), Path(user_path(dictionary)), Path.cwd()]
    if not any(path.resolve().is_relative_to(emptied) for path in paths):
        return None
    return (
        f"Do not run MFA on this corpus yet. MFA keeps temporary files in {mfa_root()}, and it would delete everything"
        f" in {emptied}, which has the name of your corpus. Move that folder out of {mfa_root()} first, and then run"
        " mfa align --clean with the new model."
    )


def command_caveats(corpus: Corpus, layout: MfaCorpus | None, speech: Path) -> list[str]:
    """Return warnings about the ways in which the command from `align_command` may surprise the user."""
    lines = []
    if left_out := sorted({row.speaker for row in corpus.rows if row.left_out in (ADULT, NOT_CHOSEN)}):
        lines.append(
            f"Speakers were left out: {abbreviate_keys(left_out)}. MFA aligns a whole corpus with one model, so their"
            " tiers and files will get this model too, and it may suit them worse. Take their alignments from a run"
            " with your original model."
        )
    if untested := [name for name, utterances in corpus.speakers.items() if all(row.set_aside for row in utterances)]:
        lines.append(
            f"All transcripts of these speakers were set aside: {abbreviate_keys(untested)}. The model was not adapted"
            " to them, the WER does not cover them, and it may align them worse. Compare their alignments with those"
            " of your original model."
        )
    if not (layout and speech.is_dir()):
        lines.append(
            f"{speech} is not in MFA's corpus layout. For <corpus> in the mfa command, give a folder of recordings,"
            " each with a .lab file or a TextGrid, and a subfolder for each speaker."
        )
    elif layout.speaker_characters is None:
        lines.append(
            "MFA has no option that finds these speakers in the file names. Before you align, move each speaker's"
            " files into a separate folder, or MFA will normalise different voices together."
        )
    if os.path.exists(_TEXTGRIDS):
        lines.append(
            f"The mfa command overwrites the files in {_TEXTGRIDS}, even corrected ones, and a recording that fails to"
            " align keeps its old TextGrid there. Move that folder away first."
        )
    return lines
