"""Kaldi's `final.lvtln`: one square matrix for each warp, in the model's feature space.

The format stores only the matrices, and not the feature configuration or the model that they belong to. `make-lvtln`
therefore writes `final.lvtln.json` next to the file. A file without that record is checked only by the structure of its
matrices and by the `final.mat` in its directory.
"""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...gmm.pipeline import Pipeline
from ...support.atomic import PathLike
from ...support.errors import log, require
from ...support.textfile import read_bytes, read_record, write_record
from ...warping.comparison import decode_config, differences, encode_config
from ...warping.config import FeatureConfig
from ...warping.matrices import WarpFamily
from ..tables.reader import FormatError, Reader
from ..tables.reading import read_object
from ..tables.values import encode_array, encode_integer, encode_real, read_matrix
from ..tables.writing import write_object

MAX_CLASSES = 10_000

_VERSION = 1


class Lvtln(NamedTuple):
    warps: np.ndarray  # in ascending order
    matrices: np.ndarray  # (warps, dim, dim)


def parse_lvtln(reader: Reader) -> Lvtln:
    reader.expect(b"<LinearVtln>")
    warps = []
    matrices = []
    for _ in range(reader.count(MAX_CLASSES)):
        reader.expect(b"<A>")
        matrices.append(read_matrix(reader))
        reader.expect(b"<logdet>")
        reader.real()
        reader.expect(b"<warp>")
        warps.append(round(reader.real(), 6))  # as a float, 0.85 is 0.85000002
    reader.expect(b"<DefaultClass>", b"</LinearVtln>")
    dim = len(matrices[0]) if matrices else 0
    if not matrices or any(matrix.shape != (dim, dim) for matrix in matrices):
        raise FormatError("expected square matrices of one size.")
    if len(set(warps)) < len(warps) or not all(0 < warp < 10 for warp in warps):
        raise FormatError("its classes do not have distinct warps. Train each with gmm-train-lvtln-special --warp.")
    order = np.argsort(warps)
    return Lvtln(np.array(warps)[order], np.array(matrices, dtype=float)[order])


def read_lvtln(path: PathLike) -> Lvtln:
    return read_object(path, parse_lvtln)


def write_lvtln(path: PathLike, warps: np.ndarray, matrices: np.ndarray) -> None:
    parts = [b"<LinearVtln> " + encode_integer(len(warps))]
    for warp, matrix in zip(warps, matrices, strict=True):
        _, log_determinant = np.linalg.slogdet(matrix)
        parts.append(b"<A> " + encode_array(matrix))
        parts.append(b"<logdet> " + encode_real(log_determinant))
        parts.append(b"<warp> " + encode_real(warp))
    nearest_to_no_warp = int(np.abs(warps - 1).argmin())
    parts.append(b"<DefaultClass> " + encode_integer(nearest_to_no_warp))
    parts.append(b"</LinearVtln> ")
    write_object(path, b"".join(parts))


def _record_path(lvtln: PathLike) -> Path:
    return Path(f"{lvtln}.json")


def write_origin(lvtln: PathLike, config: FeatureConfig, method: str, warp_function: str) -> None:
    """Write `<lvtln>.json`, which records the feature configuration, method and warp function of an LVTLN file.

    The record includes the file's checksum, so that it is ignored if Kaldi's training later replaces the file.
    """
    content = {
        "checksum": zlib.crc32(read_bytes(lvtln)),
        "features": encode_config(config),
        "method": method,
        "warp_function": warp_function,
    }
    write_record(_record_path(lvtln), "lvtln", _VERSION, content)


def check_origin(lvtln: PathLike, matrices: np.ndarray, pipeline: Pipeline, family: WarpFamily) -> None:
    """Raise a `VtlnError` if the LVTLN file `lvtln` was made for different features from the model's.

    `matrices` are the file's (warps, dim, dim) matrices, whose dimension already matches the model. Their block
    structure (one block per delta order) and any `final.mat` next to the file must fit `pipeline`, the model's deltas
    or LDA. `<lvtln>.json`, which records how the file was made, is compared with the feature and warp settings in
    `family`.
    """
    block = _block_size(matrices)
    require(
        block == pipeline.dim or (pipeline.lda is None and block == pipeline.raw_dim),
        f"{lvtln}: its matrices are for {block} features with deltas, which is not what this model takes.",
    )
    _check_record(lvtln, family)
    trained_after = Path(lvtln).parent / "final.mat"
    if block == pipeline.dim and trained_after.is_file():
        lda = read_object(trained_after, read_matrix)
        require(
            pipeline.lda is not None and lda.shape == pipeline.lda.shape and np.allclose(lda, pipeline.lda, atol=1e-4),
            f"{lvtln}: it acts after {trained_after}, which is not this model's. Pass the final.lvtln of this system.",
        )


def _check_record(lvtln: PathLike, family: WarpFamily) -> None:
    path = _record_path(lvtln)
    if not path.is_file():
        return
    record = read_record(path, "lvtln", _VERSION, ("checksum", "features", "warp_function"))
    if record["checksum"] != zlib.crc32(read_bytes(lvtln)):
        return
    difference = differences(decode_config(record["features"], path), family.config)
    require(not difference, f"{lvtln} was made for other features than these: {difference}. Make it again.")
    if record["warp_function"] != family.warp_function:
        log.warning(
            "%s was made with --warp-function=%s, but raw_trans.1 and estimate.json use %s. Pass the same value.",
            lvtln,
            record["warp_function"],
            family.warp_function,
        )


def _block_size(matrices: np.ndarray) -> int:
    """Return the size of the diagonal block that the matrices repeat for each delta order, or else their full size."""
    dim = matrices.shape[1]
    for repeats in (4, 3, 2):
        size = dim // repeats
        blocks = np.kron(np.eye(repeats), matrices[:, :size, :size])
        if np.array_equal(blocks, matrices) and not (matrices == np.eye(dim)).all():
            return size
    return dim
