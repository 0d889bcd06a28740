import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal

from kaldi_vtlnlt import MfccConfig, warp_matrix
from kaldi_vtlnlt.frontends import make_frontend
from kaldi_vtlnlt.frontends.base import Analysis
from kaldi_vtlnlt.warping.functions import make_warp
from kaldi_vtlnlt.warping.methods import pitz_ney

CONFIG = MfccConfig(use_energy=False, cepstral_lifter=0, num_ceps=16)


@pytest.mark.parametrize("alpha", [0.9, 1.1])
def test_equation_2_by_quadrature(alpha):
    knee = 7 / 8 * np.pi / max(alpha, 1)  # eq. 8
    matrix = pitz_ney.cepstrum_to_cepstrum(CONFIG, make_warp(CONFIG, alpha, "piecewise"), 16)
    for n, k in [(0, 0), (0, 3), (2, 0), (5, 5), (7, 9), (15, 13)]:

        def integrand(omega, n=n, k=k):
            return np.cos(omega * n) * np.cos(np.interp(omega, [0, alpha * knee, np.pi], [0, knee, np.pi]) * k)

        expected = (2 if k else 1) / np.pi * quad(integrand, 0, np.pi, points=[alpha * knee], limit=200)[0]
        assert matrix[n, k] == pytest.approx(expected, abs=1e-5)


def test_bilinear_first_row_has_its_closed_form():
    matrix = pitz_ney.cepstrum_to_cepstrum(CONFIG, make_warp(CONFIG, 0.8, "bilinear"), 8)
    np.testing.assert_allclose(matrix[0, 1:], 2 * (-0.2 / 1.8) ** np.arange(1, 8), atol=1e-8)


@pytest.mark.parametrize("function", ["piecewise", "quadratic", "bilinear"])
@pytest.mark.parametrize("warp", [0.85, 1.1])
def test_with_enough_coefficients_it_equals_warping_the_spectrum_in_molaus_front_end(function, warp):
    def molau(num_ceps, warp):
        config = MfccConfig(use_energy=False, cepstral_lifter=0, num_ceps=num_ceps, num_mel_bins=200, frame_length=512)
        log_spectrum = np.cos(np.outer(config.fft_frequencies[:-1] / 8000 * np.pi, np.arange(20))) @ (cepstrum * scale)
        features = make_frontend("integrated", config, function, None).features(
            Analysis(log_spectrum[None], None), warp
        )
        return features[0] / np.sqrt(200 * np.where(np.arange(num_ceps), 2, 1))

    cepstrum, scale = np.random.default_rng(0).normal(size=20) / np.arange(1, 21), np.where(np.arange(20), 2, 1)
    expected, warping = molau(16, warp), make_warp(CONFIG, warp, function)
    np.testing.assert_allclose(pitz_ney.cepstrum_to_mfcc(CONFIG, warping, 20) @ cepstrum, expected, atol=2e-3)
    many, few = (np.abs(pitz_ney.mfcc_to_mfcc(CONFIG, warping, n) @ molau(n, 1.0) - expected).max() for n in (150, 16))
    assert many < 2e-3 < few


def test_figure_6_the_jacobian_depends_less_on_the_warp_on_the_mel_scale():
    def curve(form):
        warps = (make_warp(CONFIG, alpha, "piecewise") for alpha in (0.85, 0.9, 1, 1.1, 1.15))
        return np.array([-np.linalg.slogdet(form(CONFIG, warp, 16))[1] for warp in warps])

    plain, mel = curve(pitz_ney.cepstrum_to_cepstrum), curve(pitz_ney.mfcc_to_mfcc)
    assert np.sign(np.diff(plain)).tolist() == np.sign(np.diff(mel)).tolist() == [-1, -1, 1, 1]
    assert (np.delete(plain - mel, 2) > 0).all()
    assert plain[2] == pytest.approx(0, abs=1e-9)


def test_equation_12_a_warp_is_constrained_mllr():
    random, matrix = np.random.default_rng(0), warp_matrix(CONFIG, 0.9, method="pitz-ney")
    frames, mean, covariance = random.normal(size=(5, 16)), random.normal(size=16), np.diag(random.uniform(1, 2, 16))
    inverse = np.linalg.inv(matrix)
    on_features = multivariate_normal(mean, covariance).logpdf(frames @ matrix.T) + np.linalg.slogdet(matrix)[1]
    np.testing.assert_allclose(
        on_features, multivariate_normal(inverse @ mean, inverse @ covariance @ inverse.T).logpdf(frames)
    )
