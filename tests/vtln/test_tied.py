import numpy as np
import pytest
from scipy.optimize import minimize
from toy import random_gmms

from kaldi_vtlnlt.gmm.fmllr import accumulate, block_rows, model_statistics
from kaldi_vtlnlt.gmm.likelihood import Scorer, TiledFrames
from kaldi_vtlnlt.gmm.pipeline import Pipeline
from kaldi_vtlnlt.vtln.candidates import in_model_space
from kaldi_vtlnlt.vtln.refinement import make_tying


@pytest.mark.parametrize("lda_columns", [None, 12, 13])  # deltas; LDA; LDA with an offset
def test_the_tied_matrix_reaches_the_optimum_of_a_general_optimiser_and_leaves_pitch_alone(lda_columns):
    random = np.random.default_rng(0)
    lda = None if lda_columns is None else random.normal(size=(9, lda_columns)) / 3
    pipeline = Pipeline(raw_dim=4, splice=(1, 1), lda=lda)
    dim = pipeline.dim
    spliced_moments = np.eye(13)
    gmms = random_gmms(random, [3] * 5, dim)
    pdfs = random.integers(5, size=300)
    features = 0.7 * gmms.pdf_means[pdfs] + random.normal(size=(300, dim)) * 1.5
    frames = TiledFrames.arrange(Scorer(gmms), features, pdfs, np.ones(300))
    statistics = accumulate([frames], dim, dim) + model_statistics(gmms) * 50

    def transform_of(matrix):
        static = np.eye(4, 5)
        static[:3, :3] = matrix.reshape(3, 3)
        return in_model_space(static[None], pipeline, spliced_moments)[0]

    def loss(matrix):
        transform = transform_of(matrix)
        jacobian = statistics.count * np.linalg.slogdet(transform[:, :-1])[1]
        return -statistics.score(block_rows(transform[None], dim))[0] - jacobian

    found = make_tying(pipeline, 3, spliced_moments).best(statistics)
    start = np.eye(3).ravel()
    best = minimize(loss, start).fun
    assert loss(found.static[:3, :3]) - best < 0.02 * (loss(start) - best)
    np.testing.assert_allclose(found.transform, transform_of(found.static[:3, :3]), atol=1e-5)
    np.testing.assert_array_equal(found.static[3], [0, 0, 0, 1, 0])
