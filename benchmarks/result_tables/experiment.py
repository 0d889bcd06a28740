"""Adapting and decoding with a reference system, with the acoustic scale tuned separately for each method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.scoring import Score
from kaldi_vtlnlt.support.textfile import read_map

from . import kaldi_methods, reference
from .reference import ONE_WORD, SENTENCES, Task
from .workspace import Workspace, once

# LM weights, as in Kaldi's scoring. The acoustic scale is the inverse of the LM weight.
LM_WEIGHTS = (7, 9, 11, 14, 18, 24, 31)
_FIRST_WEIGHT = 14

# The options of `estimate` for each of its rows.
_ESTIMATES: dict[str, dict[str, Any]] = {
    "warp": {},
    "warp-word": {"max_frames": ONE_WORD},
    "refine": {"refine": "auto"},
    "refine-word": {"refine": "auto", "max_frames": ONE_WORD},
}


@dataclass(frozen=True)
class Experiment:
    """One reference system, and the speakers that it recognises. Call `reference.enter` first."""

    work: Workspace
    system: str
    speakers: str  # children, teenagers or adults

    def score(self, row: str, task: Task) -> Score:
        """Decode at the acoustic scale that is best on other speakers' sentences, with the unigram.

        Each half of the children is tuned on the other half. Teenagers and adults are tuned on all the children.
        """
        if self.speakers != "children":
            return self.decode(row, task.at_weight(self.best_weight(row, halves=(0, 1))))
        scores = [self.decode(row, task.at_weight(self.best_weight(row, halves=(1 - half,))), half) for half in (0, 1)]
        return Score(
            speakers=scores[0].speakers + scores[1].speakers,
            words=np.concatenate([score.words for score in scores]),
            edits=np.concatenate([score.edits for score in scores]),
        )

    def best_weight(self, row: str, halves: tuple[int, ...]) -> int:
        """Choose the LM weight with the lowest WER on the given halves of the children, by local search."""
        children = replace(self, speakers="children")
        row = row.removesuffix("-word")  # the same kind of transform, from less speech

        def errors(weight: int) -> int:
            task = SENTENCES[self.system].at_weight(weight)
            return sum(int(children.decode(row, task, half).errors.sum()) for half in halves)

        best = LM_WEIGHTS.index(_FIRST_WEIGHT)
        for step in (1, -1):
            while 0 <= best + step < len(LM_WEIGHTS) and errors(LM_WEIGHTS[best + step]) < errors(LM_WEIGHTS[best]):
                best += step
        return LM_WEIGHTS[best]

    def decode(self, row: str, task: Task, half: int | None = None) -> Score:
        """Decode as the manual describes, and score all the speakers, or with `half` every second speaker."""
        data = self._test_data(task, half)
        out_dir = f"{self._home}/decode_{row}_{task.grammar}_{half}"
        if row == "decode-fmllr":
            return kaldi_methods.decode_fmllr(data, task, out_dir)
        transform_dir = None if row == "none" else self.adapt(row)
        out_dir += f"_{task.acoustic_scale:.4f}"
        return reference.decode(data, f"exp/{self.system}", task, out_dir, transform_dir)

    def adapt(self, row: str) -> str:
        """Make a row's transforms, and return their directory."""
        out_dir = f"{self._home}/{row}"
        transcribed = reference.listed(f"data/{self.speakers}", self.speakers, "adapt")
        if row in ("adapt", "adapt-transforms"):
            self._run_adapt(transcribed, out_dir, group_means=row == "adapt")
        elif row == "adapt-untranscribed":
            data = f"data/{self.speakers}_untranscribed"
            once(data, self._copy_without_text, data)
            self._run_adapt(data, out_dir)
        elif row in _ESTIMATES:
            reference.estimate(transcribed, self._align(transcribed), out_dir, **_ESTIMATES[row])
        else:
            once(
                out_dir,
                kaldi_methods.METHODS[self.system, row],
                self.work,
                transcribed,
                self._align(transcribed),
                out_dir,
            )
        return out_dir

    @property
    def _home(self) -> str:
        return f"exp/{self.system}_{self.speakers}"

    def _align(self, transcribed: str) -> str:
        if self.speakers == "children":
            return f"exp/{self.system}_ali_adapt"  # aligned by Kaldi
        reference.align(transcribed, self.system, f"{self._home}/ali")
        return f"{self._home}/ali"

    def _run_adapt(self, data: str, out_dir: str, group_means: bool = True) -> None:
        model_dir = f"exp/{self.system}"
        parts = {"lang": "data/lang", "graph": f"{model_dir}/graph_unigram"}
        once(out_dir, vtln.adapt, model_dir, data, out_dir, **parts, group_means=group_means, nj=1)

    def _copy_without_text(self, copy: str) -> None:
        vtln.subset_data(f"data/{self.speakers}", f"data/{self.speakers}/sentences_all.list", copy)
        Path(copy, "text").unlink()

    def _test_data(self, task: Task, half: int | None) -> str:
        listed = reference.listed(f"data/{self.speakers}", self.speakers, task.name)
        if half is None:
            return listed
        utterances = " ".join(list(read_map(f"{listed}/spk2utt").values())[half::2]).split()
        once(f"{listed}_{half}", reference.subset, listed, utterances, f"{listed}_{half}")
        return f"{listed}_{half}"
