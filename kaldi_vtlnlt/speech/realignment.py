"""The paper's own search: align afresh at every warp, and take the Viterbi score (Panchapagesan 2006, eq. 24)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..kaldi.data.datadir import Utterance
from ..kaldi.models.model import AcousticModel
from ..support.errors import log

if TYPE_CHECKING:
    from ..engine.aligner import Aligner


@dataclass
class Realignment:
    """Scores utterances against their transcripts, with the model's tree and the lexicon of a lang directory."""

    tree: Path
    lang_dir: Path
    _aligner: Aligner | None = None  # made inside the job, because it cannot be pickled

    def scores(self, model: AcousticModel, utterance: Utterance, warped: Iterable[np.ndarray]) -> np.ndarray | None:
        """The Viterbi score of the utterance's (frames, dim) features at each warp; None if it cannot be aligned."""
        from ..engine.aligner import Aligner

        if utterance.words is None:
            return None
        if self._aligner is None:
            self._aligner = Aligner(model, self.tree, self.lang_dir)
        scores = self._aligner.viterbi_scores(utterance.words, warped)
        if scores is None:
            log.warning("utterance %s cannot be aligned with its transcript, and is not used.", utterance.key)
        return scores
