"""The paper's own search: align afresh at every warp, and take the Viterbi score (Panchapagesan 2006, eq. 24)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..gmm.alignment import AlignedFrames
from ..kaldi.data.datadir import StoredUtterance
from ..support.errors import log
from ..warping.matrices import apply_transform
from .candidates import Candidates
from .posterior import WarpPrior, nearest_to_mean
from .search import Estimate, no_estimate
from .speech import AlignedData, AlignedSpeech
from .warp_finder import Standardiser

if TYPE_CHECKING:
    from ..engine.alignment import ForcedAligner


@dataclass
class Realignment:
    """Scores utterances against their transcripts, with the model's tree and the lexicon of a lang directory."""

    tree: Path
    lang_dir: Path
    _aligner: ForcedAligner | None = None  # made inside the job, because it cannot be pickled

    def scores(
        self, data: AlignedData, utterance: StoredUtterance, unwarped: np.ndarray, warped: Iterable[np.ndarray]
    ) -> np.ndarray | None:
        """Compute the Viterbi score of (frames, dim) features at each warp; None if they cannot be aligned.

        Silence cannot be left out of a path, so its states score the unwarped features, but for the silence weight.
        """
        from ..engine.alignment import ForcedAligner

        if utterance.words is None:
            return None
        if self._aligner is None:
            self._aligner = ForcedAligner(data.model, self.tree, self.lang_dir)
        transcript = self._aligner.compile(utterance.words)
        silence = data.silence_pdfs
        unwarped_silence = self._aligner.log_likelihoods(transcript, unwarped)[:, silence]
        scores = []
        for features in warped:
            log_likelihoods = self._aligner.log_likelihoods(transcript, features)
            change = log_likelihoods[:, silence] - unwarped_silence
            log_likelihoods[:, silence] = unwarped_silence + data.silence_weight * change
            score = self._aligner.viterbi_score(transcript, log_likelihoods)
            if score is None:
                log.warning("utterance %s cannot be aligned with its transcript, and is not used.", utterance.key)
                return None
            scores.append(score)
        return np.array(scores)


@dataclass(frozen=True, eq=False)
class RealigningEstimator:
    """Chooses among matrices by their Viterbi scores."""

    realignment: Realignment
    standardiser: Standardiser
    logdet_scale: float | None  # None for the default criterion: standardised variances, and a prior

    def __call__(self, speech: AlignedSpeech, candidates: Candidates) -> Estimate:
        if not speech.sample:
            return no_estimate(candidates)
        transforms = candidates.transforms
        if self.logdet_scale is None:
            moments = self.standardiser.moments(AlignedFrames.join(speech.sample).weighted(speech.data.silence_weight))
            transforms = self.standardiser.standardise(transforms, moments)
        scores, num_frames = self._scores(speech, transforms)
        if num_frames == 0:
            return no_estimate(candidates)

        log_prior = np.zeros(len(scores))
        if self.logdet_scale is None:
            log_prior = WarpPrior().log_density(candidates.warps)
            best = nearest_to_mean(candidates.warps, scores, WarpPrior())
        else:
            scores += self.logdet_scale * num_frames * candidates.log_determinants
            best = int(scores.argmax())
        return Estimate(float(candidates.warps[best]), candidates.transforms[best], scores, num_frames, log_prior)

    def _scores(self, speech: AlignedSpeech, transforms: np.ndarray) -> tuple[np.ndarray, float]:
        """Sum the scores under each transform, and the weighted frames of the given alignment."""
        scores = np.zeros(len(transforms))
        num_frames = 0.0
        for utterance, stored, labels in speech.labelled():
            features = speech.data.pipeline(stored, speech.cmvn)
            warped = (apply_transform(transform, features) for transform in transforms)
            utterance_scores = self.realignment.scores(speech.data, utterance, features, warped)
            if utterance_scores is not None:
                scores += utterance_scores
                num_frames += float(speech.data.weighted(labels).weights.sum())
        return scores, num_frames
