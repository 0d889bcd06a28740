"""Kaldi's GMM models: `final.mdl`, and a single DiagGmm such as `final.dubm`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...estimation.gmms import Gmms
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
    reader.expect(b"<DiagGMM>", b"<DiagGMMBegin>")
    if reader.expect(b"<GCONSTS>", b"<WEIGHTS>") == b"<GCONSTS>":
        reader.vector()  # Kaldi computes them afresh too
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
    if not (precisions.min() > 0 and 0 <= weights.min() <= weights.max() <= 1.01):
        raise FormatError("a mixture has an impossible weight or variance: the model is damaged.")
    return weights, scaled_means, precisions


def parse_model(reader: Reader) -> AcousticModel:
    transitions = read_transitions(reader)
    token = reader.token()
    if token.startswith(b"<Nnet"):
        raise FormatError(
            "this is a neural model. Estimate with the GMM system that it was trained from, or with fast-vtn,"
            " and give the network the features from apply."
        )
    if token != b"<DIMENSION>":
        raise FormatError(f"expected diagonal GMMs after the transition model, found {excerpt(token)}.")
    dim = reader.count()
    reader.expect(b"<NUMPDFS>")
    mixtures = [_read_mixture(reader, dim) for _ in range(reader.count(MAX_PDFS))]
    if transitions.pdf.max() >= len(mixtures):
        raise FormatError("the transition model uses more pdfs than there are mixtures: the model is damaged.")
    return AcousticModel(transitions, Gmms.stack(mixtures))


def read_model(path: PathLike) -> AcousticModel:
    """Read a GMM-HMM acoustic model of diagonal Gaussians, binary or text.

    Args:
        path: A file such as `exp/tri/final.mdl`, or any Kaldi rxfilename, such as `gunzip -c final.mdl.gz |`.

    Returns:
        The model's `transitions`, which give the phone and pdf of each transition-id, and its `gmms`.
    """
    return read_object(path, parse_model)


def read_gmm(path: PathLike) -> Gmms:
    return read_object(path, lambda reader: Gmms.stack([_read_mixture(reader)]))


def _encode_mixtures(gmms: Gmms) -> bytes:
    parts = {
        b"<GCONSTS> ": gmms.constants,
        b"<WEIGHTS> ": gmms.weights,
        b"<MEANS_INVVARS> ": gmms.means * gmms.precisions,
        b"<INV_VARS> ": gmms.precisions,
    }
    return b"".join(
        b"<DiagGMM> "
        + b"".join(name + encode_array(part[gmms.rows(pdf)]) for name, part in parts.items())
        + b"</DiagGMM> "
        for pdf in range(gmms.num_pdfs)
    )


def write_model(path: PathLike, model: AcousticModel) -> None:
    sizes = b"<DIMENSION> " + encode_integer(model.gmms.dim) + b"<NUMPDFS> " + encode_integer(model.gmms.num_pdfs)
    write_object(path, encode_transitions(model.transitions) + sizes + _encode_mixtures(model.gmms))


def write_gmm(path: PathLike, gmm: Gmms) -> None:
    write_object(path, _encode_mixtures(gmm))
