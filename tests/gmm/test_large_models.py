"""A large model is worked through in blocks. The results must be those of the literal equations."""

import weakref
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from kaldi_vtlnlt.gmm.fmllr import model_statistics
from kaldi_vtlnlt.gmm.likelihood import Scorer, TiledFrames
from kaldi_vtlnlt.gmm.means import sum_moments
from kaldi_vtlnlt.gmm.model import Gmms

DIM = 3


@pytest.fixture(scope="module", params=range(2))
def gmms(request):
    """Mixtures of one common size, of many rare sizes, and one that is larger than a block."""
    random = np.random.default_rng(request.param)
    sizes = random.permutation([*[19] * 120, *random.integers(1, 50, 60), 2500])
    shape = (sizes.sum(), DIM)
    weights = np.concatenate([random.dirichlet(np.ones(size)) for size in sizes])
    return Gmms(np.cumsum([0, *sizes]), weights, random.normal(size=shape), random.uniform(0.5, 2, shape))


def gaussian_logs(gmms, features):
    per_dimension = np.log(gmms.precisions / (2 * np.pi)) - (features[:, None] - gmms.means) ** 2 * gmms.precisions
    return np.log(gmms.weights) + per_dimension.sum(axis=2) / 2


@pytest.mark.parametrize("num_frames", [0, 1, 530])
def test_log_likelihoods(gmms, num_frames):
    features = np.random.default_rng(0).normal(size=(num_frames, DIM))
    logs = gaussian_logs(gmms, features)
    expected = np.column_stack([logsumexp(logs[:, gmms.rows(pdf)], axis=1) for pdf in range(gmms.num_pdfs)])
    np.testing.assert_allclose(Scorer(gmms).log_likelihoods(features), expected, atol=1e-4)
    is_needed = np.arange(gmms.num_pdfs) % 3 == 0
    some = Scorer(gmms).log_likelihoods(features, np.flatnonzero(is_needed))
    np.testing.assert_allclose(some, expected * is_needed, atol=1e-4)


def test_moments_of_several_chunks(gmms):
    random = np.random.default_rng(0)
    features, pdfs = random.normal(size=(300, DIM)), random.integers(gmms.num_pdfs, size=300)
    logs = np.where(gmms.pdf_of_gaussian == pdfs[:, None], gaussian_logs(gmms, features), -np.inf)
    posteriors = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
    chunks = [TiledFrames.arrange(Scorer(gmms), features[half::2], pdfs[half::2], np.ones(150)) for half in (0, 1)]
    expected = posteriors.T @ np.column_stack([features, features**2, np.ones(300)])
    np.testing.assert_allclose(sum_moments(chunks, gmms), expected, atol=1e-4)


def test_merged_mixtures(gmms):
    shares = (gmms.pdf_of_gaussian == np.arange(gmms.num_pdfs)[:, None]) * gmms.weights
    means, squares = shares @ gmms.means, shares @ (gmms.means**2 + 1 / gmms.precisions)
    np.testing.assert_allclose(gmms.pdf_squares, squares)
    np.testing.assert_allclose(gmms.merged().means, means, atol=1e-12)
    np.testing.assert_allclose(1 / gmms.merged().precisions, squares - means**2)


def test_statistics_of_a_frame_drawn_from_the_model(gmms):
    extended = np.column_stack([gmms.means, np.ones(len(gmms.weights))])
    scatters = extended[:, :, None] * extended[:, None]
    scatters[:, range(DIM), range(DIM)] += 1 / gmms.precisions
    weights = gmms.weights[:, None] / gmms.num_pdfs * gmms.precisions
    statistics = model_statistics(gmms)
    assert statistics.count == 1
    np.testing.assert_allclose(statistics.linear, (weights * gmms.means).T @ extended, atol=1e-12)
    np.testing.assert_allclose(statistics.quadratic, np.tensordot(weights.T, scatters, 1), atol=1e-12)


def test_a_scorer_is_shared_only_while_it_is_in_use_and_only_by_its_model(gmms):
    scorer = Scorer.of(gmms)
    assert Scorer.of(gmms) is scorer and Scorer.of(replace(gmms, means=gmms.means + 1)) is not scorer
    reference = weakref.ref(scorer)
    del scorer
    assert reference() is None
