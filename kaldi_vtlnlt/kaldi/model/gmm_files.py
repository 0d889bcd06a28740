"""Kaldi's GMM models: `final.mdl`, and a single DiagGmm such as `final.dubm`.

A `final.mdl` is a transition model, `<DIMENSION>` and `<NUMPDFS>` with their numbers, and one DiagGmm for each pdf:

    <DiagGMM>
    <GCONSTS> vector          the part of each Gaussian's log-likelihood that is constant over frames; optional
    <WEIGHTS> vector
    <MEANS_INVVARS> matrix    (Gaussians, dim): means times precisions
    <INV_VARS> matrix         (Gaussians, dim): precisions, the inverse variances
    </DiagGMM>
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...gmm.model import Gmms
from ...support.atomic import PathLike
from ..tables.reader import FormatError, Reader, excerpt
from ..tables.reading import read_object
from ..tables.values import encode_array, encode_integer, read_matrix
from ..tables.writing import write_object
from .transitions import Transitions, encode_transitions, read_transitions

MAX_PDFS = 1 << 20


class AcousticModel(NamedTuple):
    transitions: Transitions
    gmms: Gmms


def _read_mixture(reader: Reader, dim: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Read one DiagGmm, and return (weights, means times precisions, precisions). Check its dimension against `dim`."""
    reader.expect(b"<DiagGMM>", b"<DiagGMMBegin>")
    if reader.expect(b"<GCONSTS>", b"<WEIGHTS>") == b"<GCONSTS>":
        reader.vector()  # ignored: Kaldi also recomputes the gconsts
        reader.expect(b"<WEIGHTS>")
    weights = reader.vector()
    reader.expect(b"<MEANS_INVVARS>")
    scaled_means = read_matrix(reader)
    reader.expect(b"<INV_VARS>")
    precisions = read_matrix(reader)
    reader.expect(b"</DiagGMM>", b"<DiagGMMEnd>")
    shape = (len(weights), precisions.shape[1] if dim is None else dim)
    if not (precisions.size and scaled_means.shape == precisions.shape == shape):
        raise FormatError("the parts of a mixture differ in size: the model is damaged.")
    return weights, scaled_means, precisions


def _read_mixtures(reader: Reader, count: int, dim: int | None = None) -> Gmms:
    with np.errstate(divide="ignore", invalid="ignore"):  # a precision of zero is refused below
        gmms = Gmms.stack([_read_mixture(reader, dim) for _ in range(count)])
    if not (gmms.precisions.min() > 0 and 0 <= gmms.weights.min() <= gmms.weights.max() <= 1.01):
        raise FormatError("a mixture has an impossible weight or variance: the model is damaged.")
    return gmms


def parse_model(reader: Reader) -> AcousticModel:
    transitions = read_transitions(reader)
    token = reader.token()
    if token.startswith(b"<Nnet"):
        raise FormatError(
            "this is a neural model, and GMMs are needed here. Use adapt to estimate a warp for it, or warp-model"
            " to write a known warp into it."
        )
    if token != b"<DIMENSION>":
        raise FormatError(f"expected diagonal GMMs after the transition model, found {excerpt(token)}.")
    dim = reader.count()
    reader.expect(b"<NUMPDFS>")
    num_pdfs = reader.count(MAX_PDFS)
    if transitions.pdf.max() >= num_pdfs:
        raise FormatError("the transition model uses more pdfs than there are mixtures: the model is damaged.")
    return AcousticModel(transitions, _read_mixtures(reader, num_pdfs, dim))


def read_model(path: PathLike) -> AcousticModel:
    """Read a GMM-HMM acoustic model of diagonal Gaussians, binary or text.

    Args:
        path: A file such as `exp/tri/final.mdl`, or any Kaldi rxfilename, such as `gunzip -c final.mdl.gz |`.

    Returns:
        The model's `transitions`, which give the phone and pdf of each transition-id, and its `gmms`.

    Raises:
        VtlnError: The file cannot be read, is damaged, or is not a model of diagonal GMMs.
    """
    return read_object(path, parse_model)


def read_gmm(path: PathLike) -> Gmms:
    """Read a single DiagGmm, as a model of one pdf."""
    return read_object(path, lambda reader: _read_mixtures(reader, 1))


def _encode_mixtures(gmms: Gmms) -> bytes:
    return b"".join(_encode_block(block) for _, block in gmms.blocks())


def _encode_block(gmms: Gmms) -> bytes:
    constants = gmms.constants
    scaled_means = gmms.means * gmms.precisions
    parts = []
    for pdf in range(gmms.num_pdfs):
        rows = gmms.rows(pdf)
        parts.append(b"<DiagGMM> ")
        parts.append(b"<GCONSTS> " + encode_array(constants[rows]))
        parts.append(b"<WEIGHTS> " + encode_array(gmms.weights[rows]))
        parts.append(b"<MEANS_INVVARS> " + encode_array(scaled_means[rows]))
        parts.append(b"<INV_VARS> " + encode_array(gmms.precisions[rows]))
        parts.append(b"</DiagGMM> ")
    return b"".join(parts)


def write_model(path: PathLike, model: AcousticModel) -> None:
    """Write a GMM-HMM acoustic model in Kaldi's binary format. A file appears only when it is complete.

    Args:
        path: A file such as `exp/adapted/final.mdl`, or any Kaldi wxfilename.
        model: The model, from `read_model` or `map_adapt`.

    Raises:
        VtlnError: The file cannot be written.
    """
    sizes = b"<DIMENSION> " + encode_integer(model.gmms.dim) + b"<NUMPDFS> " + encode_integer(model.gmms.num_pdfs)
    write_object(path, encode_transitions(model.transitions) + sizes + _encode_mixtures(model.gmms))


def write_gmm(path: PathLike, gmm: Gmms) -> None:
    write_object(path, _encode_mixtures(gmm))
