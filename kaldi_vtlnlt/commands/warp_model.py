"""`warp-model`: write a copy of a model with a VTLN warp built in."""

from __future__ import annotations

import tempfile
from pathlib import Path

from ..kaldi.model.mfa import is_mfa_model, model_folder, or_downloaded, write_zip, zip_holds
from ..kaldi.model.reading import RECORD, ModelDir, opened_model, read_model_dir, read_model_record
from ..kaldi.model.writing import write_warped_model
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, earlier_output, existing_output, refuse_overwrite, staged_directory
from ..support.errors import log, require
from ..warping.functions import check_warp


@with_shared_options
def warp_model(
    model_dir: PathLike,
    new_model_dir: PathLike,
    *,
    warp: float,
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    ivector_extractor: PathLike | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
) -> None:
    """Write a warp into a copy of a Vosk, nnet3 or LDA model.

    The copy takes unwarped audio or features and applies the warp itself, so it is a drop-in replacement for the
    original. A model that is already warped is refused. So is one that the warp matrix cannot be folded into: a
    GMM system on deltas, or a model with variance normalisation.

    Args:
        model_dir: A Vosk model; an nnet3 or chain directory, also one prepared for online decoding; or a GMM system
            with a final.mat; or a model of Montreal Forced Aligner (MFA), whose layout is kept. It may be in a
            subdirectory, or in a zip or tar archive, or be the name of a model that MFA has downloaded.
            It is not changed.
        new_model_dir: The directory to write, or an archive if the name ends in .zip. An earlier output of this
            command is replaced.

    Options:
        warp: The warp factor, as for Kaldi's --vtln-warp; below 1 for children. With 1 the model is copied unchanged.
        {matrix}

    Options for files outside the model directory:
        {parts_of_model}

    Raises:
        VtlnError: The model is missing, malformed, already warped or unable to hold a warp, its feature configuration
            is not found or does not match it, the options are invalid or conflict, or the output would overwrite an
            input or files that warp-model did not write.

    Example:
        kaldi-vtlnlt warp-model --warp=0.87 vosk-model-small-en-us vosk-model-children
    """
    check_warp(warp, "--warp")
    if warp == 1:
        warn_unused("with --warp=1, which copies the model", warp_model, method=method, warp_function=warp_function)
    model_dir = or_downloaded(model_dir)
    with opened_model(model_dir, new_model_dir) as directory:
        model = read_model_dir(
            directory, mfcc_config=mfcc_config, fbank_config=fbank_config, ivector_extractor=ivector_extractor
        )
        target = Path(new_model_dir)
        is_zip = target.suffix == ".zip" and not target.is_dir()
        # MFA loads a zip only if it holds the acoustic model alone.
        if directory != Path(model_dir) and not (is_zip and model_folder(directory)):
            model = model.in_package()
        is_package = model.model_name.startswith("model/")  # which is copied whole
        refuse_overwrite([target], [model_dir], may_hold=False, may_lie_inside=not is_package)
        if is_zip:
            _write_zipped_copy(model, target, warp, method, warp_function)
        else:
            _write_copy(model, target, warp, method, warp_function)

    log.info("Wrote %s: the %s model in %s, with a warp of %g.", target, model.kind, model_dir, warp)
    if is_mfa_model(target) and target.suffix:
        log.warning("MFA refuses a directory with a dot in its name. Rename %s, or write a .zip.", target)
    if model.kind == "nnet3" and model.parts.extractor and not model.parts.links and warp != 1:
        log.info("Extract its i-vectors with %s.", target / model.parts.extractor)


def _write_copy(model: ModelDir, target: Path, warp: float, method: str, warp_function: str) -> None:
    refuse_overwrite([target], [model.path, *model.parts.files.values()], may_hold=False, may_lie_inside=False)
    record = read_model_record(existing_output(target))
    stale = earlier_output(target, record["contents"] if record else None, "warp-model")
    model_entry = Path(model.model_name).parts[0]  # moved last, so that an incomplete output cannot be loaded
    with staged_directory(target, last=[model_entry, RECORD], stale=stale) as staging:
        write_warped_model(model, warp, staging, method=method, warp_function=warp_function, final_path=target)


def _write_zipped_copy(model: ModelDir, target: Path, warp: float, method: str, warp_function: str) -> None:
    require(
        not model.parts.links,
        f"{target}: the configuration of {model.path} names its parts by absolute paths, which a zip cannot have."
        " Write a directory.",
    )
    require(
        not target.exists() or zip_holds(target, RECORD),
        f"{target}: it exists, and is not an earlier output of warp-model. Remove it, or choose another name.",
    )
    refuse_overwrite([target], [model.path], may_lie_inside=False)
    with tempfile.TemporaryDirectory() as scratch:
        write_warped_model(model, warp, scratch, method=method, warp_function=warp_function, link=True)
        write_zip(Path(scratch), target)
