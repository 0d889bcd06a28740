"""The base class of the front ends. Each frame is analysed once, and its features are then computed for any warp.

    `analyse`    samples -> frames -> spectra -> `keep` -> (frames, n) warp-independent values
    `features`   values -> `warp_matrix` -> filter energies -> log -> DCT and lifter -> (frames, dim)

So each further warp costs two matrix products and a log. A front end without a filterbank keeps a log spectrum,
and its `warp_matrix` gives plain cepstra directly.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from ..support.errors import require
from ..warping.config import FbankConfig, FeatureConfig
from ..warping.functions import Warp, make_warp
from .spectrum import Spectra, analyse_frames, cut_frames, cut_frames_in_runs, floored_log

_BLOCK = 256  # frames analysed together; few enough to stay in the CPU cache
_RUN = 32 * _BLOCK  # frames of a long utterance in memory at once; BLAS rounds smaller products differently
_MAX_CACHED_MATRICES = 1024  # warp matrices, in each front end


class Analysis(NamedTuple):
    """The warp-independent part of an utterance's feature extraction: each frame's spectral values and log energy."""

    values: np.ndarray  # (frames, n)
    log_energy: np.ndarray  # (frames,)

    def select(self, frames: np.ndarray | slice) -> Analysis:
        return Analysis(self.values[frames], self.log_energy[frames])


class Frontend:
    """The base class of the front ends, which compute MFCCs or fbank features from audio at any warp.

    A subclass defines `keep`, which computes warp-independent values from each frame's spectrum, and `warp_matrix`,
    which maps those values to warped filter energies.
    """

    default_warp_function: ClassVar[str] = "kaldi"
    default_order: ClassVar[int] = 0  # the linear prediction order; 0 if the front end has none
    has_filterbank: ClassVar[bool] = True

    def __init__(self, config: FeatureConfig, warp_function: str | None = None, order: int | None = None) -> None:
        self.config = config
        self.order = self.default_order if order is None else order
        self.warp_function = warp_function or self.default_warp_function
        require(order is None or self.default_order, "--order is for the MVDR front ends only.")
        # MFCCs always filter the power spectrum and take logs; only filterbank features have a choice.
        self._uses_power = True
        self._takes_log = self.has_filterbank
        if isinstance(config, FbankConfig):
            require(self.has_filterbank, "this front end has no filterbank to write.")
            self._uses_power = config.use_power
            self._takes_log = config.use_log_fbank
        make_warp(config, 1, self.warp_function)  # refuses an unknown name before any audio is read
        self._matrices: dict[float, np.ndarray] = {}
        self._to_features = self._output_matrix().T.astype(np.float32)

    def keep(self, spectra: Spectra) -> np.ndarray:
        """Return the values to keep for each frame, from which its features at any warp are computed, as (frames, n).

        By default they are the power or magnitude spectrum, and n is the number of FFT bins.
        """
        return spectra.power if self._uses_power else np.sqrt(spectra.power)

    def warp_matrix(self, warp: Warp) -> np.ndarray:
        """Return the (filters, n) matrix from a frame's n spectral values (from `keep`) to warped filter energies.

        A front end without a filterbank returns a (cepstra, n) matrix to warped cepstra.
        """
        raise NotImplementedError

    def _output_matrix(self) -> np.ndarray:
        """Return the matrix that turns log filter energies into features: for MFCCs, the DCT and the lifter.

        A front end without a filterbank already has cepstra, so its matrix omits the DCT.
        """
        if not self.has_filterbank:
            return self.config.from_cepstra
        matrix = self.config.from_cepstra @ self.config.dct
        if isinstance(self.config, FbankConfig):
            return np.round(matrix)  # the DCT and its inverse cancel, up to rounding error
        return matrix

    def analyse(self, samples: np.ndarray, seed: int = 0) -> Analysis:
        """Compute the warp-independent spectra of one channel of 16-bit-scale samples. `seed` seeds the dither."""
        return self._analyse_frames(cut_frames(samples, self.config), np.random.default_rng(seed))

    def analyse_in_runs(self, blocks: Iterable[np.ndarray], seed: int, run: int | None = None) -> Iterator[Analysis]:
        """Yield the warp-independent spectra of a long signal in batches of about `run` frames, to bound memory.

        `blocks` are consecutive arrays of the signal's samples, and `seed` seeds the dither.
        """
        random = np.random.default_rng(seed)
        for frames in cut_frames_in_runs(blocks, self.config, run or _RUN):
            yield self._analyse_frames(frames, random)

    def _analyse_frames(self, frames: np.ndarray, random: np.random.Generator) -> Analysis:
        values = []
        energies = []
        # Analyse one block even if there are no frames, so that the empty result has the right width.
        for start in range(0, max(len(frames), 1), _BLOCK):
            spectra = analyse_frames(frames[start : start + _BLOCK], self.config, random)
            values.append(self.keep(spectra).astype(np.float32, copy=False))
            energies.append(spectra.log_energy)
        return Analysis(np.concatenate(values), np.concatenate(energies))

    def _cached_matrix(self, warp: float) -> np.ndarray:
        """Return the matrix from spectral values to filter energies at a warp factor: `warp_matrix`, transposed.

        The matrix is cached.
        """
        if warp not in self._matrices:
            if len(self._matrices) >= _MAX_CACHED_MATRICES:
                self._matrices.clear()
            matrix = self.warp_matrix(make_warp(self.config, warp, self.warp_function))
            self._matrices[warp] = np.ascontiguousarray(matrix.T, np.float32)
        return self._matrices[warp]

    def features(self, analysis: Analysis, warp: float = 1.0) -> np.ndarray:
        """Make the (frames, dim) features of an analysed utterance at one warp."""
        features = self.features_with_mean(analysis, warp)
        if self.config.subtract_mean and len(features):
            features = features - features.mean(axis=0)
        return features

    def features_with_mean(self, analysis: Analysis, warp: float) -> np.ndarray:
        """Return the (frames, dim) features at one warp, ignoring the option --subtract-mean.

        Subtracting the mean needs the whole utterance, and `analysis` may hold only some of its frames.
        """
        outputs = analysis.values @ self._cached_matrix(warp)
        if self._takes_log:
            outputs = floored_log(outputs)
        features: np.ndarray = outputs @ self._to_features
        if self.config.use_energy:
            features[:, self.config.energy_column] = analysis.log_energy
        return features

    def __call__(self, samples: np.ndarray, warp: float = 1.0, seed: int = 0) -> np.ndarray:
        return self.features(self.analyse(samples, seed), warp)
