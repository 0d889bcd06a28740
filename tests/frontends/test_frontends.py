import dataclasses

import kaldi_native_fbank as knf
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from kaldi_vtlnlt import FbankConfig, MfccConfig, extract_features, read_matrices, read_mfcc_config
from kaldi_vtlnlt.frontends import FRONTENDS, make_frontend, mvdr
from kaldi_vtlnlt.frontends.spectrum import analyse_frames, cut_frames
from kaldi_vtlnlt.kaldi.data.datadir import StoredUtterance
from kaldi_vtlnlt.kaldi.data.recordings import AudioReader
from kaldi_vtlnlt.support.textfile import read_map
from kaldi_vtlnlt.warping.config import WINDOW_TYPES
from kaldi_vtlnlt.warping.functions import make_warp

CONFIG = MfccConfig(dither=0, use_energy=False, cepstral_lifter=0)


def vowel(scale=1.0, length=4000):
    """Noise through four resonances."""
    samples = np.random.default_rng(0).normal(size=length)
    for hz in np.array([600, 1500, 2500, 3500]) * scale:
        samples = lfilter([1], [1, -1.94 * np.cos(2 * np.pi * hz / 16000), 0.97**2], samples)
    return samples / samples.std() * 3000


def spectra(config=CONFIG):
    return analyse_frames(cut_frames(vowel(), config), config, None)


def assert_front_end_equals_kaldi(config, name, warp):
    audio, reader = read_map("mfcc/wav.scp"), AudioReader("mfcc/wav.scp", config)
    expected = dict(read_matrices(f"ark:mfcc/{name}-{warp:.2f}.ark"))
    assert list(expected) == list(audio)
    for key, source in audio.items():
        samples = reader.samples(StoredUtterance(key, source))
        np.testing.assert_allclose(extract_features(samples, config, warp=warp), expected[key], atol=1e-2)


@pytest.mark.parametrize("name", ["plain", "energy", "hires", "htk", "nolifter"])
@pytest.mark.parametrize("warp", [0.8, 0.9, 1.0, 1.1])
def test_mfccs_equal_kaldis(kaldi_files, name, warp):
    assert_front_end_equals_kaldi(read_mfcc_config(f"mfcc/{name}.conf"), name, warp)


@pytest.mark.parametrize("warp", [0.8, 1.0])
def test_fbank_equals_kaldis(kaldi_files, warp):
    assert_front_end_equals_kaldi(FbankConfig(dither=0), "fbank", warp)


@pytest.mark.parametrize("window", WINDOW_TYPES)
@pytest.mark.parametrize("flag", [True, False])
def test_other_options_equal_kaldi_native_fbank(window, flag):
    options = knf.FbankOptions()
    frame = options.frame_opts
    frame.dither, frame.window_type, frame.snip_edges, frame.remove_dc_offset = 0, window, flag, flag
    options.use_energy, options.raw_energy, options.htk_compat, options.use_power = True, flag, flag, not flag
    options.mel_opts.num_bins, options.energy_floor = 23, 0
    online = knf.OnlineFbank(options)
    online.accept_waveform(16000, vowel().tolist())
    online.input_finished()
    flags = dict.fromkeys(("snip_edges", "remove_dc_offset", "raw_energy", "htk_compat"), flag)
    config = FbankConfig(dither=0, window_type=window, use_energy=True, use_power=not flag, **flags)
    expected = [online.get_frame(index) for index in range(online.num_frames_ready)]
    np.testing.assert_allclose(extract_features(vowel(), config), expected, atol=0.03)


@pytest.mark.parametrize("frontend", FRONTENDS)
def test_the_right_warp_undoes_a_shorter_vocal_tract(frontend):
    def mean(samples, warp):
        return extract_features(samples, CONFIG, frontend=frontend, warp=warp).mean(axis=0)[3:]

    warps = np.arange(0.75, 1.06, 0.025)
    distances = [np.linalg.norm(mean(vowel(1 / 0.85), warp) - mean(vowel(), 1)) for warp in warps]
    assert warps[np.argmin(distances)] == pytest.approx(0.85, abs=0.026)


@pytest.mark.parametrize("frontend", FRONTENDS)
@pytest.mark.filterwarnings("error")
def test_hard_signals_give_finite_features(frontend):
    tone = np.sin(np.arange(2000) * 0.3) * 32767
    for samples in (
        np.zeros(2000),
        np.full(2000, 32767.0),
        np.sign(tone) * 32767,
        tone,
        np.eye(2000)[700],
        np.zeros(0),
        tone[:399],
    ):
        features = extract_features(samples, dataclasses.replace(CONFIG, use_energy=True), frontend=frontend, warp=0.8)
        num_frames = 11 if len(samples) == 2000 else 0  # the short ones do not fill a window
        assert features.shape == (num_frames, 13)
        assert np.isfinite(features).all()


@pytest.mark.parametrize("warp", [0.97, 1.03])
def test_ife_is_yomas_equations_3_to_8_for_small_warps(warp):
    energies = extract_features(vowel(), FbankConfig(dither=0, use_log_fbank=False)).astype(float)
    centres, logs = CONFIG.filter_centres, np.log(energies)
    warped = make_warp(CONFIG, warp)(centres)
    for m in range(23):
        q = m + 1 if warp < 1 else m - 1
        if 0 <= q < 23:
            slope = (energies[:, m] - energies[:, q]) / (centres[m] - centres[q])
            logs[:, m] = np.log(
                slope * (warped[m] - (centres[m] + centres[q]) / 2) + (energies[:, m] + energies[:, q]) / 2
            )
    dct = np.cos(np.pi / 23 * np.outer(np.arange(1, 24) - 0.5, np.arange(13))) * np.sqrt([1 / 23] + [2 / 23] * 12)
    np.testing.assert_allclose(extract_features(vowel(), CONFIG, frontend="ife", warp=warp), logs @ dct, atol=1e-3)


@pytest.mark.parametrize("alpha", [0.9, 1.0, 1.1])
def test_integrated_mfcc_is_molaus_equations_4_to_9(alpha):
    omega, rate, knee = 2 * np.pi * np.arange(256) / 512, 16000, 7 / 8 * np.pi / max(alpha, 1)
    beta = np.where(omega < knee - 1e-9, alpha, (np.pi - alpha * knee) / (np.pi - knee))
    gamma = np.where(omega < knee - 1e-9, 0, (alpha - 1) * np.pi * knee / (np.pi - knee))
    d = np.pi / np.log10(1 + rate / 1400)
    chi = d * np.log10(1 + (beta * omega + gamma) * rate / (2 * np.pi * 700))
    slope = d * beta * rate / ((2 * np.pi * 700 + (beta * omega + gamma) * rate) * np.log(10))
    slope[0] /= 2  # our one departure
    expected = np.log(spectra().power[:, :256]) * slope @ np.cos(np.outer(chi, np.arange(13))) / 512
    ours = extract_features(vowel(), CONFIG, frontend="integrated", warp=alpha)
    np.testing.assert_allclose(ours / (2 * np.sqrt([23] + [46] * 12)), expected, atol=3e-3)


@pytest.mark.parametrize("order", [1, 25, 80])
def test_musicus_equals_the_direct_inverse(order):
    frames = np.random.default_rng(order).normal(size=(4, 300)).cumsum(axis=1)
    lags = np.array([np.correlate(frame, frame, "full")[299 : 300 + order] for frame in frames])
    steering = np.exp(-1j * np.outer(np.linspace(0, np.pi, 33), np.arange(order + 1)))
    direct = [
        1 / np.einsum("fi,ij,fj->f", steering.conj(), np.linalg.inv(toeplitz(row)), steering).real for row in lags
    ]
    np.testing.assert_allclose(mvdr.mvdr_spectrum(lags, 33), direct, rtol=1e-6)


def test_warped_mvdr_equals_an_all_pass_chain_in_time():
    frontend, analysed = make_frontend("warped-mvdr", CONFIG, None, 20), spectra()
    alpha = frontend.alpha
    # Matsumoto's correction is this one-pole filter.
    signal = lfilter([np.sqrt(1 - alpha**2)], [1, -alpha], np.pad(analysed.windowed[5].astype(float), (0, 1000)))
    delayed, lags = signal, []
    for _ in range(21):
        lags.append(signal @ delayed)
        delayed = lfilter([-alpha, 1], [1, -alpha], delayed)
    np.testing.assert_allclose(frontend.envelope(analysed)[5], mvdr.mvdr_spectrum(np.array([lags]), 257)[0], rtol=0.05)
    assert alpha == pytest.approx(0.4595, abs=0.005)  # the paper's value for 16 kHz


def test_scaling_matches_the_highest_peak():
    envelope = make_frontend("warped-scaled-mvdr", CONFIG, None, None).envelope(spectra())
    np.testing.assert_allclose(envelope.max(axis=1), spectra().power.max(axis=1), rtol=1e-6)
