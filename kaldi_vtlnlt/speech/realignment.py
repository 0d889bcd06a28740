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
    tree: Path
    lang_dir: Path
    _aligner: Aligner | None = None  # made inside the job, because it cannot be pickled

    def scores(self, model: AcousticModel, utterance: Utterance, versions: Iterable[np.ndarray]) -> np.ndarray | None:
        """One score for each version of the utterance's features; None if it cannot be aligned."""
        from ..engine.aligner import Aligner

        if utterance.words is None:
            return None
        self._aligner = self._aligner or Aligner(model, self.tree, self.lang_dir)
        scores = self._aligner.viterbi_scores(utterance.words, versions)
        if scores is None:
            log.warning("utterance %s cannot be aligned with its transcript, and is not used.", utterance.key)
        return scores
