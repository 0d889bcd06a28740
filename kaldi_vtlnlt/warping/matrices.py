"""Warp matrices for features as Kaldi stores them (with liftering, energy, pitch and deltas), and their application.

As in Kaldi, an affine map x -> A x + b is the (dim, dim + 1) matrix [A b].
"""

from __future__ import annotations

import numpy as np

from ..support.errors import VtlnError, choose, require
from .config import FbankConfig, FeatureConfig
from .functions import make_warp
from .methods import METHODS

MAX_DELTA_ORDER = 10
MAX_PITCH_COLUMNS = 4  # process-kaldi-pitch-feats gives one to four
_MAX_CACHED_MATRICES = 1024  # limits the cache: random speed perturbation keeps producing new warps


def fits_with_pitch(columns: int, dim: int) -> bool:
    """Return whether `columns` equals the feature dimension `dim` plus zero to four appended pitch columns."""
    return 0 <= columns - dim <= MAX_PITCH_COLUMNS


def warp_matrix(
    config: FeatureConfig,
    warp: float,
    *,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    delta_order: int = 0,
) -> np.ndarray:
    """Compute the matrix that warps the frequency axis of stored features, without going back to the audio.

    Args:
        config: The `MfccConfig` or `FbankConfig` that the features were made with.
        warp: Kaldi's `--vtln-warp`, from 0.5 to 2. 1 is no warp, and children's warps are below 1.
        method: The method that computes the matrix (see `kaldi-vtlnlt list methods`).
        warp_function: The frequency warping function (see `kaldi-vtlnlt list warp-functions`).
        delta_order: How many orders of deltas follow the static features: 2 after Kaldi's default `add-deltas`.

    Returns:
        A matrix for `apply_transform`, with `config.dim * (delta_order + 1)` rows. It is square, except that
        the affine method `claes` adds an offset column.

    Raises:
        VtlnError: `warp` or `delta_order` is out of range, the method or warp function is unknown, Kaldi's VTLN
            cut-offs are outside the band, or the features are filterbank energies without the log.

    Example:
        >>> from kaldi_vtlnlt import MfccConfig
        >>> warp_matrix(MfccConfig(), 0.85, delta_order=2).shape
        (39, 39)
    """
    require(0 <= delta_order <= MAX_DELTA_ORDER, f"--delta-order must lie between 0 and {MAX_DELTA_ORDER}.")
    static = WarpFamily(config, method, warp_function).static(warp)
    transform = with_deltas(static, delta_order)
    has_offset = method == "claes"
    return transform if has_offset else transform[:, :-1]


class WarpFamily:
    """Computes the affine warp matrix for any warp factor, given a feature configuration, method and warp function.

    `dim` is the number of feature columns. It exceeds `config.dim` if pitch is appended.
    """

    def __init__(self, config: FeatureConfig, method: str, warp_function: str, dim: int | None = None) -> None:
        if isinstance(config, FbankConfig):
            require(
                config.use_log_fbank,
                "--use-log-fbank=false: the matrices act on log energies. Use compute-feats --frontend=ife instead.",
            )
        self.config = config
        self.method = method
        self.warp_function = warp_function
        self.dim = dim or config.dim
        self._method = choose(METHODS, method, "method")
        self._from_cepstra = config.from_cepstra  # (features, cepstra)
        self._to_cepstra = np.linalg.pinv(self._from_cepstra)  # (cepstra, features)
        self._cache: dict[float, np.ndarray] = {}
        self._grids: dict[bytes, np.ndarray] = {}

    def static(self, warp: float) -> np.ndarray:
        """Compute the (dim, dim + 1) transform of features without deltas. Energy and appended pitch pass through."""
        # Made even for a warp of 1, so that a bad warp function or configuration is always refused.
        frequency_map = make_warp(self.config, warp, self.warp_function)
        on_cepstra = as_affine(self._method(self.config, frequency_map))  # (cepstra, cepstra + 1)
        transform = identity(self.dim)
        if warp == 1:
            return transform

        # Features to plain cepstra, the warp, and back. Every method leaves a flat spectrum flat, so no other
        # coefficient needs the C0 that energy replaced.
        size = self.config.dim
        transform[:size, :size] = self._from_cepstra @ on_cepstra[:, :-1] @ self._to_cepstra
        transform[:size, -1] = self._from_cepstra @ on_cepstra[:, -1]
        energy = self.config.energy_column
        if energy is not None:
            transform[energy, energy] = 1
        return transform

    def on_grid(self, warps: np.ndarray) -> np.ndarray:
        """Return each warp's `static` transform, as (warps, dim, dim + 1). The array is cached: do not modify it."""
        if warps.tobytes() not in self._grids:
            self._grids[warps.tobytes()] = np.array([self.static(warp) for warp in warps])
        return self._grids[warps.tobytes()]

    def cached_static(self, warp: float) -> np.ndarray:
        """Return the `static` transform of a warp as float32. The array is cached: do not modify it."""
        if warp not in self._cache:
            if len(self._cache) >= _MAX_CACHED_MATRICES:
                self._cache.clear()
            self._cache[warp] = self.static(warp).astype(np.float32)
        return self._cache[warp]


def identity(dim: int) -> np.ndarray:
    """Make the (dim, dim + 1) affine identity."""
    return np.eye(dim, dim + 1)


def as_affine(matrix: np.ndarray) -> np.ndarray:
    """Add a zero offset column to a square matrix, or to a stack of them."""
    if matrix.shape[-1] > matrix.shape[-2]:
        return matrix
    offsets = np.zeros((*matrix.shape[:-1], 1))
    return np.concatenate([matrix, offsets], axis=-1)


def as_square(affine: np.ndarray) -> np.ndarray:
    """Extend (..., dim, dim + 1) to (..., dim + 1, dim + 1), so that affine maps compose by multiplication."""
    last_row = np.zeros((*affine.shape[:-2], 1, affine.shape[-1]), affine.dtype)
    last_row[..., -1] = 1
    return np.concatenate([affine, last_row], axis=-2)


def repeat_blocks(static: np.ndarray, blocks: int, offset_blocks: int) -> np.ndarray:
    """Build a block-diagonal affine transform from `blocks` copies of `static`, as for features with deltas.

    (..., dim, dim + 1) gives (..., blocks * dim, blocks * dim + 1).

    Only the first `offset_blocks` copies keep their offset.
    """
    dim = static.shape[-2]
    repeated = np.zeros((*static.shape[:-2], blocks * dim, blocks * dim + 1))
    for block in range(blocks):
        span = slice(block * dim, (block + 1) * dim)
        repeated[..., span, span] = static[..., :-1]
        if block < offset_blocks:
            repeated[..., span, -1] = static[..., -1]
    return repeated


def with_deltas(static: np.ndarray, order: int) -> np.ndarray:
    """Extend an affine transform of static features to `order` orders of deltas (Panchapagesan 2006, eq. 20).

    The delta blocks get no offset, because the delta of a constant is zero.
    """
    return repeat_blocks(static, blocks=order + 1, offset_blocks=1)


def _passed_through(transform: np.ndarray, columns: int) -> int:
    """Return how many trailing feature columns, such as appended pitch, the transform leaves unchanged.

    Raises `VtlnError` if the transform does not match features with `columns` columns.
    """
    rows, width = transform.shape
    if columns in (width, width - 1):
        return 0
    keeps_dimension = width in (rows, rows + 1)
    if keeps_dimension and 0 < columns - rows <= MAX_PITCH_COLUMNS:
        return int(columns - rows)
    hint = ""
    if rows and columns % rows == 0:
        hint = " Apply it before deltas or splicing, or make it with --delta-order."
    raise VtlnError(f"the features have {columns} columns, but the transform is {rows} x {width}.{hint}")


def apply_transform(transform: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Multiply each frame by a linear or affine transform, as Kaldi's `transform-feats` does.

    Args:
        transform: A (rows, dim) matrix, or a (rows, dim + 1) matrix whose last column is added as an offset.
        features: (frames, dim). If the transform keeps the dimension, up to four further columns, such as
            appended pitch, pass through unchanged. A transform with exactly as many columns as the features
            is always treated as linear.

    Returns:
        (frames, rows), followed by the columns that passed through.

    Raises:
        VtlnError: The shape of the transform does not match the number of feature columns.

    Example:
        >>> apply_transform(np.array([[2.0, 1.0]]), np.array([[3.0]])).tolist()
        [[7.0]]
    """
    if not len(features):
        return features
    columns = features.shape[1]
    used = columns - _passed_through(transform, columns)
    result: np.ndarray = features[:, :used] @ transform[:, :used].T
    if transform.shape[1] > used:
        result += transform[:, -1]
    if used < columns:
        result = np.hstack([result, features[:, used:]])
    return result
