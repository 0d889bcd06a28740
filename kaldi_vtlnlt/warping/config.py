"""The options of `compute-mfcc-feats` and `compute-fbank-feats`, and the frequency axis that they define.

MFCCs and filterbank features are both linear in the plain cepstra, so each matrix method works for both:

    log filter energies  --`dct`-->  plain cepstra  --`from_cepstra`-->  stored features

Plain cepstra are the orthonormal DCT-II of the log energies, with no lifter and no energy in place of C0. They describe
the log mel spectrum as a sum of cosines, which `cosines` evaluates between the filters too. A *position* is a
coordinate on that spectrum: the mel scale, shifted and scaled so that each of the M filters takes 1 / M of the axis
from 0 to 1. Equation numbers are those of Panchapagesan 2006.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from ..support.errors import require

WINDOW_TYPES = ("povey", "hamming", "hanning", "sine", "rectangular", "blackman")
MAX_MEL_BINS = 1024
MAX_FRAME_SAMPLES = 1 << 16


def hz_to_mel(hz: np.ndarray | float) -> np.ndarray:
    return 1127.0 * np.log1p(np.asarray(hz) / 700.0)


def mel_to_hz(mel: np.ndarray | float) -> np.ndarray:
    return 700.0 * np.expm1(np.asarray(mel) / 1127.0)


@dataclass(frozen=True, kw_only=True)
class FeatureConfig:
    """The options shared by MFCCs and fbank features, with Kaldi's names and defaults. `MfccConfig` explains each."""

    sample_frequency: float = 16000.0
    frame_length: float = 25.0
    frame_shift: float = 10.0
    dither: float = 1.0
    preemphasis_coefficient: float = 0.97
    remove_dc_offset: bool = True
    window_type: str = "povey"
    blackman_coeff: float = 0.42
    round_to_power_of_two: bool = True
    snip_edges: bool = True
    allow_downsample: bool = False
    allow_upsample: bool = False
    num_mel_bins: int = 23
    low_freq: float = 20.0
    high_freq: float = 0.0
    vtln_low: float = 100.0
    vtln_high: float = -500.0
    use_energy: bool = False
    energy_floor: float = 0.0
    raw_energy: bool = True
    htk_compat: bool = False
    subtract_mean: bool = False

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not isinstance(value, str):
                require(abs(value) < 1e9, f"--{name.replace('_', '-')} is {value}.")  # NaN fails this too
        require(3 <= self.num_mel_bins <= MAX_MEL_BINS, f"--num-mel-bins must lie between 3 and {MAX_MEL_BINS}.")
        require(
            0 <= self.low_freq < self.top_freq <= self.nyquist,
            f"--low-freq={self.low_freq:g} and --high-freq={self.high_freq:g} give no band"
            f" below half of --sample-frequency={self.sample_frequency:g}.",
        )
        require(
            2 <= self.window_size <= MAX_FRAME_SAMPLES and self.window_shift >= 1,
            f"--frame-length must span 2 to {MAX_FRAME_SAMPLES} samples, and --frame-shift at least one.",
        )
        require(self.window_type in WINDOW_TYPES, f"--window-type must be one of {', '.join(WINDOW_TYPES)}.")

    @property
    def nyquist(self) -> float:
        return self.sample_frequency / 2

    @property
    def top_freq(self) -> float:
        """The upper band edge in Hz. A `high_freq` of zero or less is an offset from the Nyquist frequency."""
        return self.high_freq if self.high_freq > 0 else self.nyquist + self.high_freq

    @property
    def window_size(self) -> int:
        """The length of a frame, in samples."""
        return int(self.sample_frequency * 0.001 * self.frame_length)

    @property
    def window_shift(self) -> int:
        """The step between frames, in samples."""
        return int(self.sample_frequency * 0.001 * self.frame_shift)

    @property
    def fft_size(self) -> int:
        if not self.round_to_power_of_two:
            return self.window_size
        return 1 << (self.window_size - 1).bit_length()  # the least power of two that holds a frame

    @property
    def fft_frequencies(self) -> np.ndarray:
        """The frequency of each FFT bin, from 0 Hz to the Nyquist frequency."""
        return np.arange(self.fft_size // 2 + 1) * self.sample_frequency / self.fft_size

    @property
    def filter_positions(self) -> np.ndarray:
        """The centre of each mel filter on the mel axis, rescaled to the range 0 to 1 over which the DCT is taken.

        These are the lambda of Panchapagesan 2006, eq. 12.
        """
        return (np.arange(self.num_mel_bins) + 0.5) / self.num_mel_bins

    @cached_property
    def filter_centres(self) -> np.ndarray:
        """The frequency at which each filter peaks, in Hz."""
        return self.position_to_hz(self.filter_positions)

    def position_to_hz(self, position: np.ndarray) -> np.ndarray:
        """Convert positions to Hz. A position is a mel frequency, rescaled to the DCT's range of 0 to 1.

        The M filter centres divide the band into M + 1 equal mel steps. Position 0 is half a step above `low_freq`.
        """
        low_mel = hz_to_mel(self.low_freq)
        band = hz_to_mel(self.top_freq) - low_mel
        steps = position * self.num_mel_bins + 0.5
        return mel_to_hz(low_mel + band * steps / (self.num_mel_bins + 1))

    def hz_to_position(self, hz: np.ndarray) -> np.ndarray:
        """Convert Hz to positions: mel frequencies, rescaled to the DCT's range of 0 to 1. See `position_to_hz`."""
        low_mel = hz_to_mel(self.low_freq)
        band = hz_to_mel(self.top_freq) - low_mel
        steps = (hz_to_mel(hz) - low_mel) / band * (self.num_mel_bins + 1)
        return (steps - 0.5) / self.num_mel_bins

    @property
    def num_cepstra(self) -> int:
        """How many plain cepstra (the orthonormal DCT of the log filter energies) the features hold."""
        return self.num_mel_bins

    def cosines(self, positions: np.ndarray) -> np.ndarray:
        """Return the (positions, cepstra) matrix that maps unliftered cepstra to the log mel spectrum at `positions`.

        A position is a mel frequency, rescaled to the DCT's range of 0 to 1. The matrix is the inverse DCT, evaluated
        between the filter centres too (Panchapagesan 2006, eq. 11).
        """
        orders = np.arange(self.num_cepstra)
        scales = np.sqrt(np.where(orders == 0, 1, 2) / self.num_mel_bins)  # these make the DCT orthonormal
        return scales * np.cos(np.pi * np.outer(positions, orders))

    @cached_property
    def dct(self) -> np.ndarray:
        """The (cepstra, filters) matrix from log filter energies to plain cepstra. Its transpose is the IDCT."""
        return self.cosines(self.filter_positions).T

    @cached_property
    def dim(self) -> int:
        """The number of columns of the features."""
        return len(self.from_cepstra)

    @property
    def energy_column(self) -> int | None:
        """The index of the feature column that holds the log energy, or None without `use_energy`."""
        if not self.use_energy:
            return None
        return self.dim - 1 if self.htk_compat else 0

    @property
    def from_cepstra(self) -> np.ndarray:
        """The (features, cepstra) matrix from the orthonormal DCT of the log filter energies to stored features.

        For MFCCs it applies the lifter, and for fbank features the inverse DCT. The row of an energy feature is zero.
        """
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class MfccConfig(FeatureConfig):
    """The options of `compute-mfcc-feats`, with Kaldi's names and defaults. All are keyword-only.

    Args:
        sample_frequency: The sample rate of the audio, in Hz.
        frame_length: The length of a frame, in milliseconds.
        frame_shift: The step from one frame to the next, in milliseconds.
        dither: The standard deviation of the noise added to each sample, on the 16-bit scale. 0 adds none.
        preemphasis_coefficient: How much of the previous sample is subtracted from each sample.
        remove_dc_offset: Subtract each frame's mean from its samples.
        window_type: One of povey, hamming, hanning, sine, rectangular and blackman.
        blackman_coeff: The constant term of the blackman window.
        round_to_power_of_two: Pad each frame with zeros to a power of two for the FFT.
        snip_edges: Keep only frames that fit completely inside the audio. If false, the audio is mirrored at its ends.
        allow_downsample: Resample audio files whose rate is above `sample_frequency`, rather than refuse them.
        allow_upsample: Resample audio files whose rate is below `sample_frequency`, rather than refuse them.
        num_mel_bins: The number of triangular mel filters.
        low_freq: The lower edge of the filterbank, in Hz.
        high_freq: The upper edge of the filterbank, in Hz. Zero or less is an offset from the Nyquist frequency.
        vtln_low: The lower knee of Kaldi's warp function, in Hz.
        vtln_high: The upper knee, in Hz. A negative value is an offset from the Nyquist frequency.
        use_energy: Store the frame's log energy in place of C0.
        energy_floor: The floor on a frame's energy, before the log is taken.
        raw_energy: Measure the energy before pre-emphasis and windowing.
        htk_compat: Store energy or C0 last, not first, and scale C0 by the square root of 2, as HTK does.
        subtract_mean: Subtract each utterance's mean from its features.
        num_ceps: The number of cepstra, C0 included.
        cepstral_lifter: The constant of the sine lifter that scales the cepstra. 0 leaves them unscaled.

    Raises:
        VtlnError: An option is out of range, or the options contradict each other.

    Example:
        >>> MfccConfig(num_mel_bins=40, num_ceps=40).dim
        40
    """

    use_energy: bool = True
    num_ceps: int = 13
    cepstral_lifter: float = 22.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(1 <= self.num_ceps <= self.num_mel_bins, "--num-ceps must lie between 1 and --num-mel-bins.")

    @property
    def num_cepstra(self) -> int:
        return self.num_ceps

    @property
    def from_cepstra(self) -> np.ndarray:
        lifter = np.ones(self.num_ceps)
        if self.cepstral_lifter:
            lifter += self.cepstral_lifter / 2 * np.sin(np.pi * np.arange(self.num_ceps) / self.cepstral_lifter)
        matrix = np.diag(lifter)
        if self.use_energy:
            matrix[0, 0] = 0  # the energy replaces C0
        elif self.htk_compat:
            matrix[0, 0] = math.sqrt(2)  # HTK's DCT scales C0 like the other cepstra
        if self.htk_compat:
            matrix = np.roll(matrix, -1, axis=0)  # C0 or the energy comes last
        return matrix


@dataclass(frozen=True, kw_only=True)
class FbankConfig(FeatureConfig):
    """The options of `compute-fbank-feats`, with Kaldi's names and defaults. All are keyword-only.

    Args:
        sample_frequency: The sample rate of the audio, in Hz.
        frame_length: The length of a frame, in milliseconds.
        frame_shift: The step from one frame to the next, in milliseconds.
        dither: The standard deviation of the noise added to each sample, on the 16-bit scale. 0 adds none.
        preemphasis_coefficient: How much of the previous sample is subtracted from each sample.
        remove_dc_offset: Subtract each frame's mean from its samples.
        window_type: One of povey, hamming, hanning, sine, rectangular and blackman.
        blackman_coeff: The constant term of the blackman window.
        round_to_power_of_two: Pad each frame with zeros to a power of two for the FFT.
        snip_edges: Keep only frames that fit completely inside the audio. If false, the audio is mirrored at its ends.
        allow_downsample: Resample audio files whose rate is above `sample_frequency`, rather than refuse them.
        allow_upsample: Resample audio files whose rate is below `sample_frequency`, rather than refuse them.
        num_mel_bins: The number of triangular mel filters.
        low_freq: The lower edge of the filterbank, in Hz.
        high_freq: The upper edge of the filterbank, in Hz. Zero or less is an offset from the Nyquist frequency.
        vtln_low: The lower knee of Kaldi's warp function, in Hz.
        vtln_high: The upper knee, in Hz. A negative value is an offset from the Nyquist frequency.
        use_energy: Add a column with the frame's log energy.
        energy_floor: The floor on a frame's energy, before the log is taken.
        raw_energy: Measure the energy before pre-emphasis and windowing.
        htk_compat: Store the energy column last, not first, as HTK does.
        subtract_mean: Subtract each utterance's mean from its features.
        use_log_fbank: Store the logs of the filter outputs. Warp matrices need this.
        use_power: Filter the power spectrum. If false, the magnitude spectrum.

    Raises:
        VtlnError: An option is out of range, or the options contradict each other.
    """

    use_log_fbank: bool = True
    use_power: bool = True

    @property
    def from_cepstra(self) -> np.ndarray:
        if not self.use_energy:
            return self.dct.T
        energy_row = self.num_mel_bins if self.htk_compat else 0
        return np.insert(self.dct.T, energy_row, values=0, axis=0)


def upper_knee(config: FeatureConfig) -> float:
    """Return `vtln_high` in Hz, resolving a negative value as an offset from the Nyquist frequency."""
    return config.nyquist + config.vtln_high if config.vtln_high < 0 else config.vtln_high
