"""The warp search that realigns at every warp and compares Viterbi log-likelihoods (Panchapagesan 2006, eq. 24)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..gmm.alignment import AlignedFrames
from ..support.errors import log
from ..warping.matrices import apply_transform
from .candidates import Candidates
from .posterior import nearest_to_mean
from .search import Estimate, no_estimate
from .speech import AlignedSpeech, AlignmentModel
from .warp_finder import WarpFinder

if TYPE_CHECKING:
    from ..engine.alignment import ForcedAligner


@dataclass
class TranscriptScorer:
    """Computes Viterbi log-likelihoods of utterances by forced alignment, with a model's tree and a lang directory."""

    tree: Path
    lang_dir: Path
    _aligner: ForcedAligner | None = None  # made inside the job, because it cannot be pickled

    def scores(
        self,
        scoring: AlignmentModel,
        key: str,
        words: Sequence[int] | None,
        unwarped: np.ndarray,
        warped: Iterable[np.ndarray],
    ) -> np.ndarray | None:
        """Return an utterance's Viterbi log-likelihood for each of the `warped` (frames, dim) feature matrices.

        The result is None if the utterance has no transcript or cannot be aligned. Silence frames cannot be removed
        from a Viterbi path, so silence states get the log-likelihood of the `unwarped` features, plus the silence
        weight times the change that the warp causes.
        """
        from ..engine.alignment import ForcedAligner

        if words is None:
            return None
        if self._aligner is None:
            self._aligner = ForcedAligner(scoring.model, self.tree, self.lang_dir)
        transcript = self._aligner.compile(words)
        silence = scoring.silence_pdfs
        unwarped_silence = self._aligner.log_likelihoods(transcript, unwarped)[:, silence]
        scores = []
        for features in warped:
            log_likelihoods = self._aligner.log_likelihoods(transcript, features)
            change = log_likelihoods[:, silence] - unwarped_silence
            log_likelihoods[:, silence] = unwarped_silence + scoring.silence_weight * change
            score = self._aligner.viterbi_score(transcript, log_likelihoods)
            if score is None:
                log.warning("utterance %s cannot be aligned with its transcript, and is not used.", key)
                return None
            scores.append(score)
        return np.array(scores)


def search_by_realignment(
    speech: AlignedSpeech,
    candidates: Candidates,
    scorer: TranscriptScorer,
    finder: WarpFinder,
    logdet_scale: float | None,
) -> Estimate:
    """Estimate a speaker's warp by realigning the speech under each candidate transform.

    With a `logdet_scale`, the warp maximises the Viterbi log-likelihood plus the scaled Jacobian term. With None, the
    criterion of `finder` is used: the transforms are variance-normalised, and the warp is the posterior mean.
    """
    scoring = speech.scoring
    transforms = candidates.transforms
    if logdet_scale is None:
        moments = finder.standardiser.moments(AlignedFrames.join(speech.sample).weighted(scoring.silence_weight))
        transforms = finder.standardiser.standardise(transforms, moments)

    scores = np.zeros(len(transforms))
    num_frames = 0.0
    for key, stored, alignment, words in speech.utterances():
        features = scoring.pipeline(stored, speech.cmvn)
        warped = (apply_transform(transform, features) for transform in transforms)
        utterance_scores = scorer.scores(scoring, key, words, features, warped)
        if utterance_scores is not None:
            scores += utterance_scores
            num_frames += float(scoring.weighted(alignment).weights.sum())
    if num_frames == 0:
        return no_estimate(candidates)

    if logdet_scale is None:
        log_prior = finder.prior.log_density(candidates.warps)
        best = nearest_to_mean(candidates.warps, scores, finder.prior)
    else:
        log_prior = np.zeros(len(scores))
        scores += logdet_scale * num_frames * candidates.log_determinants
        best = int(scores.argmax())
    return Estimate(float(candidates.warps[best]), candidates.transforms[best], scores, num_frames, log_prior)
