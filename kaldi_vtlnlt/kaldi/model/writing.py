"""Writing a copy of a model directory with a warp folded into its input layer or LDA matrix."""

from __future__ import annotations

import os
import shutil
import uuid
import zlib
from dataclasses import asdict
from pathlib import Path, PurePosixPath

import numpy as np

from ..._version import __version__
from ...support.atomic import PathLike, naming
from ...support.errors import require
from ...support.textfile import read_bytes, to_bytes
from ...support.unpacking import user_path
from ...warping.folding import fold_into_projection, move_cmvn_stats
from ...warping.matrices import MAX_PITCH_COLUMNS, WarpFamily
from ..tables.reader import BINARY_MARK
from ..tables.reading import read_object
from ..tables.values import encode_array, read_matrix
from .mfa import ACOUSTIC
from .parts import ID_FILE, extractor_id, relocated_lines
from .reading import RECORD, ModelDir, write_model_record
from .settings import frame_dim


def write_warped_model(
    model: ModelDir,
    warp: float,
    target: PathLike,
    *,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    link: bool = False,
    final_path: PathLike | None = None,
) -> None:
    """Write a copy of `model` with `warp` folded in, and warp_model.json, which records the warp, into `target`.

    `target` must hold none of these files yet. Writing is not atomic, so `target` should be a temporary directory.

    Args:
        model: The result of `read_model_dir`.
        warp: As Kaldi's --vtln-warp. With 1, the model's files are copied as they are.
        target: The directory to fill. It is made if need be.
        method: How the warp becomes a matrix.
        warp_function: The shape of the frequency warp.
        link: Symlink the unchanged files instead of copying them, for a temporary model.
        final_path: Where `target` will be moved to, for the configuration files that hold absolute paths.
    """
    target = Path(target)
    parts = model.parts
    transform = _linear_transform(model, warp, method, warp_function)
    changed = {} if warp == 1 else _warped_files(model, transform) | _new_extractor_ids(model, warp)
    changed |= _new_uuid(model, changed)
    for name, options in parts.links.items():
        lines = relocated_lines(parts.files[name], options, Path(final_path or target))
        changed[name] = to_bytes("".join(f"{line}\n" for line in lines))

    files = _with_alimdl(parts.files)
    # A model that was written with a warp of 1 already has warp_model.json files, which are replaced.
    names = sorted(name for name in {*files, *changed} if Path(name).name != RECORD)
    for name in names:
        path = target / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # never write through a link, which may lead to the original
        if name in changed:
            with naming(path):
                path.write_bytes(changed[name])
        elif link:
            path.symlink_to(files[name].resolve())
        else:
            shutil.copyfile(files[name], path)  # the content alone: a read-only model gives a writable copy

    record = {
        "release": __version__,
        "warp": float(warp),
        "method": method,
        "warp_function": warp_function,
        "kind": model.kind,
        "source": os.path.abspath(user_path(model.path)),
        "feature_config": os.path.abspath(user_path(model.config_path)),
        "features": asdict(model.config),
        "changed": sorted(changed),
        "contents": sorted({Path(name).parts[0] for name in names}),
    }
    write_model_record(target, record)
    # The extractor and the inner model directory can be used separately, so each gets a record too.
    inner_model = PurePosixPath(model.model_name).parent.name
    for part in (parts.extractor, inner_model if inner_model in ("model", ACOUSTIC) else None):
        if part:
            write_model_record(target / part, record)


def _with_alimdl(files: dict[str, Path]) -> dict[str, Path]:
    """Add each final.oalimdl as final.alimdl, unless there is one. The online configuration still needs the old name.

    Without a final.alimdl, steps/decode_fmllr.sh and steps/align_fmllr.sh run their first pass with the SAT model.
    """
    online = (name for name in map(PurePosixPath, files) if name.name == "final.oalimdl")
    return {str(name.with_suffix(".alimdl")): files[str(name)] for name in online} | files


def _linear_transform(model: ModelDir, warp: float, method: str, warp_function: str) -> np.ndarray:
    """Return the square matrix that applies `warp` to one frame of the model's raw features.

    The matrix has room for the largest number of pitch columns, which it leaves unchanged. For features with fewer
    pitch columns or none, use its top-left block.
    """
    affine = WarpFamily(model.config, method, warp_function, model.config.dim + MAX_PITCH_COLUMNS).static(warp)
    require(
        not affine[:, -1].any(),
        f"--method={method} adds an offset to the features, which a model cannot hold: it would come after the"
        " mean normalisation that should remove it. Choose another method.",
    )
    return affine[:, :-1]


def _warped_files(model: ModelDir, transform: np.ndarray) -> dict[str, bytes]:
    """Return the warped content of the nnet3 model, the LDA matrices and the global CMVN statistics, by file name."""
    parts = model.parts
    contents = {}
    if model.network:
        dim = model.network.input_dims["input"]
        contents[model.model_name] = model.network.encode_with_transform(transform[:dim, :dim])

    for name, lda in parts.projections.items():
        dim = frame_dim(lda, model.config)
        folded = fold_into_projection(lda.matrix, transform[:dim, :dim], lda.num_frames(dim))
        contents[name] = _encode_like(lda.path, folded, double=False)

    for name in parts.global_stats:
        source = parts.files[name]
        stats = read_object(source, read_matrix)
        dim = stats.shape[1] - 1
        require(
            len(stats) == 2 and model.config.dim <= dim <= len(transform) and stats[0, -1] > 0,
            f"{source}: not CMVN statistics of the features of {model.config_path}.",
        )
        contents[name] = _encode_like(source, move_cmvn_stats(stats, transform[:dim, :dim]), double=True)
    return contents


def _encode_like(source: Path, matrix: np.ndarray, double: bool) -> bytes:
    """Encode a matrix file, binary or text as `source` is."""
    if read_bytes(source).startswith(BINARY_MARK):
        return BINARY_MARK + encode_array(matrix, binary=True, double=double)
    return encode_array(matrix, binary=False, double=double)


def _new_extractor_ids(model: ModelDir, warp: float) -> dict[str, bytes]:
    """Return new i-vector extractor id files, so that Kaldi's scripts refuse i-vectors from the unwarped extractor."""
    extractor = model.parts.extractor
    if not extractor or f"{extractor}/final.ie" not in model.parts.files or model.kind == "vosk":
        return {}
    old_id = extractor_id(model.parts.files[f"{extractor}/final.ie"].parent)
    new_id = to_bytes(f"{old_id}-warp{warp:g}\n")
    return {str(PurePosixPath(model.model_name).with_name(ID_FILE)): new_id, f"{extractor}/{ID_FILE}": new_id}


def _new_uuid(model: ModelDir, changed: dict[str, bytes]) -> dict[str, bytes]:
    """Return a new `uuid` file for a changed model. Without it, Vosk on Android keeps using the installed model.

    The value is derived from the old one and the changes, so the same command gives the same files.
    """
    files = model.parts.files
    replaced = {name: source for name, source in files.items() if source != model.path / name}
    if "uuid" not in files or not (changed or replaced):
        return {}
    changes = [f"{name} {zlib.crc32(content)}" for name, content in sorted(changed.items())]
    changes += [f"{name} {source.stat().st_size}" for name, source in sorted(replaced.items())]
    new_uuid = uuid.uuid5(uuid.NAMESPACE_OID, ascii([read_bytes(files["uuid"]), changes]))
    return {"uuid": to_bytes(f"{new_uuid}\n")}
