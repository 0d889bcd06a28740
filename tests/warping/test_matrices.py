import itertools
import math

import numpy as np
import pytest
from tables import stacked

from kaldi_vtlnlt import FbankConfig, MfccConfig, VtlnError, read_mfcc_config, warp_matrix
from kaldi_vtlnlt.warping.functions import WARP_FUNCTIONS, make_warp, warp_grid
from kaldi_vtlnlt.warping.methods import METHODS

PLAIN = MfccConfig(use_energy=False, cepstral_lifter=0)
MFCC_CONFIGS = ["plain", "energy", "hires", "htk", "nolifter"]
KALDIS_WARPS = [0.8, 0.9, 1.1]


def centred(name, warp):
    features = stacked(f"ark:mfcc/{name}-{warp:.2f}.ark")
    return features - features.mean(axis=0)


def unexplained(matrix, name, warp):
    """The share of the change that Kaldi's --vtln-warp makes to the features which the matrix fails to make."""
    plain, warped = centred(name, 1), centred(name, warp)
    variance = warped.var(axis=0)
    with_matrix = ((plain @ matrix.T - warped) ** 2 / variance).sum()
    without = ((plain - warped) ** 2 / variance).sum()
    return with_matrix / without


def assert_explains_kaldis_mfccs(name, warp, method):
    config = read_mfcc_config(f"mfcc/{name}.conf")
    matrix = warp_matrix(config, warp, method=method)[:, : config.dim]
    bound = 0.6 if method == "index-mapping" else 0.35  # it cannot move by less than a filter
    assert unexplained(matrix, name, warp) <= bound, (name, warp, method)


@pytest.mark.parametrize("name", MFCC_CONFIGS)
@pytest.mark.parametrize("warp", KALDIS_WARPS)
@pytest.mark.parametrize("method", METHODS)
def test_matrix_explains_kaldis_warped_mfccs(kaldi_files, name, warp, method):
    assert_explains_kaldis_mfccs(name, warp, method)


def test_matrix_explains_kaldis_warped_fbank(kaldi_files):
    assert unexplained(warp_matrix(FbankConfig(), 0.8), "fbank", 0.8) <= 0.35


def test_matrices_explain_kaldis_warped_features_of_a_real_child(reference):
    """How much a matrix explains depends on the speech, so synthetic speech does not settle it."""
    for name, warp, method in itertools.product(MFCC_CONFIGS, KALDIS_WARPS, METHODS):
        assert_explains_kaldis_mfccs(name, warp, method)
    assert unexplained(warp_matrix(FbankConfig(), 0.8), "fbank", 0.8) <= 0.35


@pytest.mark.parametrize(("function", "p"), [("mel-piecewise", 1.2), ("mel-piecewise", 0.9), ("mel-linear", 0.8)])
def test_warped_idct_is_equations_12_to_23_literally(function, p):
    filters, cepstra, knee = 23, 13, 0.7

    def theta(x):
        return p * x if x <= knee or function == "mel-linear" else p * knee + (1 - p * knee) / (1 - knee) * (x - knee)

    def cosine(u, k):
        return math.sqrt((2 if k else 1) / filters) * math.cos(math.pi * (2 * u - 1) * k / (2 * filters))

    def element(n, k):
        return sum(cosine(m, n) * cosine(0.5 + filters * theta((m - 0.5) / filters), k) for m in range(1, filters + 1))

    expected = [[element(n, k) for k in range(cepstra)] for n in range(cepstra)]
    np.testing.assert_allclose(warp_matrix(PLAIN, 1 / p, warp_function=function), expected, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("function", WARP_FUNCTIONS)
def test_every_method_is_continuous_at_one_and_keeps_a_flat_spectrum_flat(method, function):
    random = np.random.default_rng(1)
    for _ in range(4):
        bins = int(random.integers(15, 41))
        config = MfccConfig(
            num_mel_bins=bins,
            num_ceps=int(random.integers(5, bins)),
            use_energy=False,
            sample_frequency=float(random.choice([8000, 16000, 22050])),
            high_freq=float(random.choice([0, -200])),
        )
        options = {"method": method, "warp_function": function}
        near = warp_matrix(config, 1 + 1e-9, **options)
        np.testing.assert_allclose(near, np.eye(*near.shape), atol=1e-4)
        matrix = warp_matrix(config, random.uniform(0.7, 1.4), **options)
        assert np.isfinite(matrix).all()
        np.testing.assert_allclose(matrix[:, 0], np.eye(config.dim)[0], atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("function", WARP_FUNCTIONS)
def test_a_childs_warp_lowers_a_formant(method, function):
    config = FbankConfig(num_mel_bins=40)
    spectrum = np.exp(-(((config.filter_centres - 2000) / 400) ** 2))
    warped = warp_matrix(config, 0.8, method=method, warp_function=function)[:, :40] @ spectrum
    assert 1200 < config.filter_centres[warped.argmax()] < 1800


@pytest.mark.parametrize("function", WARP_FUNCTIONS)
@pytest.mark.parametrize("warp", [0.5, 0.7, 1.43, 2])
def test_warp_functions_rise(function, warp):
    assert (np.diff(make_warp(PLAIN, warp, function)(np.linspace(0, 8000, 500))) > 0).all()


@pytest.mark.parametrize("function", ["piecewise", "bilinear", "quadratic"])
def test_functions_in_hz_fix_the_ends_and_start_with_slope_one_over_warp(function):
    np.testing.assert_allclose(make_warp(PLAIN, 0.8, function)(np.array([0, 0.08, 8000])), [0, 0.1, 8000], rtol=1e-4)


def test_rivals_are_their_equations():
    config = FbankConfig()
    centres, energies = config.filter_centres, np.random.default_rng(0).normal(size=23)
    sources = make_warp(config, 0.85)(centres)

    def mel(hz):
        return np.log1p(hz / 700)

    def ripple(hz):
        return np.cos(5 * np.pi * (mel(hz) - mel(centres[0])) / (mel(centres[-1]) - mel(centres[0])))

    nearest = [min(range(23), key=lambda m: abs(mel(centres[m]) - mel(source))) for source in sources]
    np.testing.assert_allclose(
        warp_matrix(config, 0.85, method="index-mapping") @ energies, energies[nearest], atol=1e-9
    )
    np.testing.assert_allclose(
        warp_matrix(config, 0.85, method="ife-linear") @ energies, np.interp(sources, centres, energies), atol=1e-9
    )
    # Sinc interpolation is exact for a spectrum of limited quefrency.
    np.testing.assert_allclose(warp_matrix(config, 0.85, method="umesh") @ ripple(centres), ripple(sources), atol=1e-9)


def test_claes_is_the_first_order_expansion_of_equation_2():
    from kaldi_vtlnlt.warping.filterbank import mel_filterbank

    config, logs = FbankConfig(), np.random.default_rng(0).normal(size=23) * 1e-3
    bank, bins = mel_filterbank(config), config.fft_frequencies
    spectrum = np.linalg.pinv(bank) @ np.exp(logs)
    exact = np.log(bank @ np.interp(make_warp(config, 0.9)(bins), bins, spectrum))
    np.testing.assert_allclose(warp_matrix(config, 0.9, method="claes") @ np.append(logs, 1), exact, atol=1e-5)


@pytest.mark.parametrize(
    ("config", "column"),
    [(MfccConfig(), 0), (MfccConfig(htk_compat=True), 12), (FbankConfig(use_energy=True, htk_compat=True), 23)],
)
def test_energy_passes_through(config, column):
    matrix, unit = warp_matrix(config, 0.8), np.eye(config.dim)[column]
    np.testing.assert_allclose([matrix[column], matrix[:, column]], [unit, unit], atol=1e-12)


def test_deltas_repeat_the_matrix_and_drop_the_offset():
    static, full = (warp_matrix(PLAIN, 0.8, method="claes", delta_order=order) for order in (0, 2))
    np.testing.assert_array_equal(full[:, :-1], np.kron(np.eye(3), static[:, :-1]))
    np.testing.assert_array_equal(full[:, -1], np.pad(static[:, -1], (0, 26)))


@pytest.mark.parametrize("warp", [0, -1, 85, math.nan, math.inf])
def test_impossible_warps_are_refused(warp):
    with pytest.raises(VtlnError, match="must lie between"):
        warp_matrix(PLAIN, warp)


@pytest.mark.parametrize("grid", [(1.1, 0.9, 0.01), (0.9, 1.1, 0), (0.9, 1.1, math.nan), (0.5, 2, 1e-4)])
def test_impossible_grids_are_refused(grid):
    with pytest.raises(VtlnError, match="--"):
        warp_grid(*grid)


def test_cut_offs_outside_the_band_are_explained():
    with pytest.raises(VtlnError, match="--vtln-low"):
        warp_matrix(MfccConfig(low_freq=300), 0.9)
