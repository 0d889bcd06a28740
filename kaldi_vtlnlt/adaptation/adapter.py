"""The interface that `adapt` drives, which the back ends for GMM, MFA and Vosk models implement."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from ..evaluation.report import Listing
from ..importers.corpus import Corpus
from ..importers.mfa import MfaCorpus
from ..importers.words import Vocabulary
from ..support.atomic import SCRATCH, PathLike
from ..support.jobs import Jobs
from .evidence import Comparison
from .sampling import Segment
from .verdict import Outcome

Fit = TypeVar("Fit")  # what a back end estimates: transforms, means or a warp


class Workspace(NamedTuple):
    """The inputs and the output of one run."""

    speech: Path
    out_dir: Path  # where the user will find the output
    staging: Path  # where it is written
    jobs: Jobs

    @property
    def scratch(self) -> Path:
        """A directory that is empty at first, and is never published."""
        return self.staging / SCRATCH / "work"


class Evidence(NamedTuple):
    """The result of testing the adaptation against the baseline."""

    corpus: Corpus  # without the copies and the mismatched transcripts that the test found
    segments: Sequence[Segment]  # the speech that was tested
    comparison: Comparison
    method: str  # how it was tested, to precede "on 50 s of 1 speaker"
    baseline: str  # what "before" stands for
    frame_seconds: float | None = None  # of a GMM, whose log-likelihood is printed per frame


class Exported(NamedTuple):
    """What a back end has written, for the verdict, the report and adapt.json."""

    warp: float | None  # the warp inside the written model, if it has one for all speakers
    warps: dict[str, float]
    advice: list[str]  # what the output holds, and how to use it
    inputs: dict[str, PathLike | None]
    details: dict[str, Any]  # further entries of adapt.json
    comparisons: dict[str, Comparison]  # the entries of its "check"
    write_report: Callable[[Path, str, Sequence[Listing]], None]  # takes the path, the verdict and further tables
    next_command: str | None = None
    findings: Sequence[str] = ()  # what the verdict shows before the figures of the test
    answers: Mapping[Outcome, str] = {}  # the verdict's first line, where the usual one does not suit the model's users


class Adapter(ABC, Generic[Fit]):
    """Adapts one model to one corpus."""

    @abstractmethod
    def cross_validate(self) -> Evidence:
        """Compare the baseline with what `fit` makes, on a sample of the speech."""

    @abstractmethod
    def fit(self, evidence: Evidence) -> Fit:
        """Adapt on all the speech, in the way that was tested."""

    @abstractmethod
    def identity(self, evidence: Evidence) -> Fit:
        """Give the adaptation that leaves the baseline unchanged."""

    @abstractmethod
    def export(self, fit: Fit, evidence: Evidence) -> Exported:
        """Write the model or the transforms into the staged output."""


class Backend(NamedTuple):
    """A model that has been opened: what reading the corpus needs to know of it, and how to adapt it."""

    vocabulary: Vocabulary
    needs_audio: bool  # stored features will not do
    adapter: Callable[[Corpus], Adapter[Any]]
    mfa_corpus: MfaCorpus | None = None  # if the model is MFA's, and the speech is in MFA's layout
