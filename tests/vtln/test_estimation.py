import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import norm
from toy import random_gmms

from kaldi_vtlnlt.gmm import fmllr, means
from kaldi_vtlnlt.gmm.fmllr import accumulate, block_rows
from kaldi_vtlnlt.gmm.likelihood import Scorer, TiledFrames
from kaldi_vtlnlt.vtln import posterior
from kaldi_vtlnlt.vtln.fast import train_gmm
from kaldi_vtlnlt.warping.matrices import with_deltas


def gaussian_logs(gmms, pdf, frame):
    rows = gmms.rows(pdf)
    return np.log(gmms.weights[rows]) + norm.logpdf(frame, gmms.means[rows], gmms.precisions[rows] ** -0.5).sum(axis=1)


def problem(seed, count=60):
    random = np.random.default_rng(seed)
    gmms = random_gmms(random, random.integers(1, 24, 7).tolist(), 6)
    features, pdfs, weights = random.normal(size=(count, 6)), random.integers(7, size=count), random.uniform(size=count)
    return (
        random,
        gmms,
        list(zip(features, pdfs, weights, strict=True)),
        TiledFrames.arrange(Scorer(gmms), features, pdfs, weights),
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("block", "count"), [(2, 1), (2, 300), (6, 40)])
def test_statistics_score_like_the_literal_auxiliary_function(seed, block, count):
    random, gmms, labelled, frames = problem(seed, count)
    current, other = with_deltas(
        np.eye(block, block + 1) + random.normal(size=(2, block, block + 1)) / 4, 6 // block - 1
    )
    likelihood = change = 0
    for frame, pdf, weight in labelled:
        before, after = (gaussian_logs(gmms, pdf, each @ np.append(frame, 1)) for each in (current, other))
        likelihood += weight * logsumexp(before)
        change += weight * np.exp(before - logsumexp(before)) @ (after - before)
    scores = accumulate([frames], 6, block, current).score(block_rows(np.array([current, other]), block))
    np.testing.assert_allclose(scores, [likelihood, likelihood + change], rtol=2e-5)


def test_moments_equal_a_loop_over_frames():
    _, gmms, labelled, frames = problem(0, 200)
    expected = np.zeros((len(gmms.weights), 13))
    for frame, pdf, weight in labelled:
        logs = gaussian_logs(gmms, pdf, frame)
        expected[gmms.rows(pdf)] += weight * np.outer(np.exp(logs - logsumexp(logs)), [*frame, *frame**2, 1])
    np.testing.assert_allclose(frames.layout.moments(frames.features)[0], expected, atol=1e-4)


def test_fmllr_reaches_the_optimum_of_a_general_optimiser():
    _, gmms, _, frames = problem(1, 200)
    statistics = accumulate([frames], 6, 6) + fmllr.model_statistics(gmms) * 50

    def loss(flat):
        transform = flat.reshape(6, 7)
        return (
            -statistics.score(block_rows(transform[None], 6))[0]
            - statistics.count * np.linalg.slogdet(transform[:, :6])[1]
        )

    start = np.eye(6, 7).ravel()
    best = minimize(loss, start).fun
    assert loss(fmllr.full_transform(statistics).ravel()) - best < 0.02 * (loss(start) - best)


def test_the_prior_alone_gives_the_identity():
    prior = fmllr.model_statistics(problem(2)[1])
    np.testing.assert_allclose(fmllr.full_transform(prior), np.eye(6, 7), atol=1e-9)


def test_mllr_and_the_mean_search_recover_a_known_matrix():
    random, gmms, _, _ = problem(3)
    true = np.eye(6, 7) + random.normal(size=(6, 7)) / 5
    counts = random.uniform(1, 9, (len(gmms.weights), 1))
    moments = np.hstack([counts * means.transform_means(gmms.means, true), np.zeros_like(gmms.means), counts])
    np.testing.assert_allclose(means.mllr_transform(gmms, moments), true, atol=1e-4)
    assert (means.gaussian_scores(gmms, moments, np.array([np.eye(6, 7), true])).argmax(axis=0) == 1).all()


def test_a_class_with_too_few_frames_takes_the_global_warp():
    scores = np.array([[9.0, 0, 0], [0, 1, 1]])
    assert means.best_per_class(scores, np.array([50, 50, 5]), np.array([-1, 0, 1]), 10).tolist() == [1, 0, 0]


def test_the_interval_of_a_gaussian_curve():
    warps = np.linspace(0.7, 1.1, 81)
    scores = -(((warps - 0.9) / 0.02) ** 2) / 2 / posterior.TEMPERING
    np.testing.assert_allclose(posterior.interval(warps, scores, 0), norm.interval(0.9, 0.9, 0.02), atol=5e-4)


def test_empirical_bayes_recovers_a_population():
    random, warps = np.random.default_rng(0), np.linspace(0.6, 1.2, 121)
    observed = random.normal(-0.2, 0.05, 2000) + random.normal(0, 0.05, 2000)
    curves = -(((np.log(warps) - observed[:, None]) / 0.05) ** 2) / 2 / posterior.TEMPERING
    np.testing.assert_allclose(posterior.learn_prior(warps, curves), [-0.2, 0.05], atol=0.006)


def test_gmm_training_finds_clusters():
    random = np.random.default_rng(0)
    gmm = train_gmm([random.normal(centre, 1, (count, 1)) for centre, count in ((-4, 300), (4, 900))] * 2, 4)
    assert gmm.weights[gmm.means[:, 0] < 0].sum() == pytest.approx(0.25, abs=0.03)
