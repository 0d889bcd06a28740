import itertools

import numpy as np
import pytest
from scipy.stats import norm
from toy import random_gmms

from kaldi_vtlnlt.gmm.alignment import AlignedFrames, Realigner
from kaldi_vtlnlt.warping.matrices import apply_transform

SILENCE = [0, 1]


def frame_scores(gmms, features):
    """(frames, pdfs) under a model of single Gaussians."""
    return norm.logpdf(features[:, None], gmms.means, gmms.precisions**-0.5).sum(axis=2)


@pytest.mark.parametrize("seed", range(5))
def test_retiming_finds_the_best_of_all_segmentations_with_silence_unwarped(seed):
    random = np.random.default_rng(seed)
    gmms = random_gmms(random, [1] * 6, 3)
    features = random.normal(size=(10, 3)).astype(np.float32)
    given = np.repeat([3, 0, 1, 5, 3], [1, 2, 3, 2, 2])
    segment = AlignedFrames(features, given, np.ones(10), is_speech=given > 1)
    transforms = np.eye(3, 4) + random.normal(size=(2, 3, 4)) / 2
    realigner = Realigner(gmms, np.array(SILENCE))

    silence_scores = frame_scores(gmms, features)[:, SILENCE]
    for transform, found_score in zip(transforms, realigner.path_scores(segment, transforms), strict=True):
        scores = frame_scores(gmms, apply_transform(transform, features))
        scores[:, SILENCE] = silence_scores
        paths = []
        for cuts in itertools.combinations(range(1, 10), 3):
            states = np.repeat([3, -1, 5, 3], np.diff([0, *cuts, 10]))
            paths.append(np.where(states < 0, silence_scores.argmax(axis=1), states))
        totals = [scores[np.arange(10), path].sum() for path in paths]
        assert found_score == pytest.approx(max(totals), abs=1e-3)
        np.testing.assert_array_equal(realigner.realign(segment, transform).pdfs, paths[np.argmax(totals)])
