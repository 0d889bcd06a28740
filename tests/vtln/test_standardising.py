import numpy as np
from toy import random_gmms

from kaldi_vtlnlt.gmm.alignment import AlignedFrames
from kaldi_vtlnlt.vtln.warp_finder import Standardiser
from kaldi_vtlnlt.warping.matrices import apply_transform


def draw(random, gmms, pdfs):
    """One frame from the mixture of each pdf."""
    frames = np.empty((len(pdfs), gmms.dim))
    for pdf in range(gmms.num_pdfs):
        rows = np.arange(len(gmms.weights))[gmms.rows(pdf)]
        chosen = random.choice(rows, (pdfs == pdf).sum(), p=gmms.weights[rows])
        frames[pdfs == pdf] = random.normal(gmms.means[chosen], gmms.precisions[chosen] ** -0.5)
    return frames


def test_merged_gaussians_and_the_covariance_are_those_of_drawn_frames():
    random = np.random.default_rng(0)
    gmms = random_gmms(random, [3, 5], 4)
    pdfs = np.repeat([0, 1], 100_000)
    frames = draw(random, gmms, pdfs)
    merged = gmms.merged()
    np.testing.assert_allclose(merged.means[1], frames[pdfs == 1].mean(axis=0), atol=0.02)
    np.testing.assert_allclose(1 / merged.precisions[1], frames[pdfs == 1].var(axis=0), rtol=0.02)
    np.testing.assert_allclose(gmms.covariance, np.cov(frames.T), atol=0.03)


def test_any_transform_gets_the_variances_of_the_aligned_states_and_keeps_its_mean():
    random = np.random.default_rng(1)
    gmms = random_gmms(random, [3, 5, 2], 4)
    pdfs = random.choice(3, 100_000, p=[0.7, 0.3, 0])
    features = random.normal(3, 2, (len(pdfs), 4))
    transforms = random.normal(size=(2, 4, 5))
    standardiser = Standardiser(gmms)
    whole = AlignedFrames(features, pdfs, np.ones(len(pdfs)), np.ones(len(pdfs), bool))
    moments = standardiser.moments(whole.select(slice(99))) + standardiser.moments(whole.select(slice(99, None)))
    for plain, scaled in zip(transforms, standardiser.standardise(transforms, moments), strict=True):
        result = apply_transform(scaled, features)
        np.testing.assert_allclose(result.var(axis=0), draw(random, gmms, pdfs).var(axis=0), rtol=0.03)
        np.testing.assert_allclose(result.mean(axis=0), apply_transform(plain, features).mean(axis=0))
