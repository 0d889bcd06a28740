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
    """The paths and the job runner of one run of `adapt`."""

    speech: Path
    out_dir: Path  # where the user will find the output
    staging: Path  # where the output is written until it is complete
    jobs: Jobs

    @property
    def scratch(self) -> Path:
        """A directory for temporary files, which starts empty and is not part of the output."""
        return self.staging / SCRATCH / "work"


class Evidence(NamedTuple):
    """The result of decoding the same speech with and without adaptation, from which the verdict is decided."""

    corpus: Corpus  # without the duplicate recordings and mismatched transcripts that the test found
    segments: Sequence[Segment]  # the speech that was tested
    comparison: Comparison
    method: str  # the name of the test, which the verdict follows with "on 50 s of 1 speaker"
    baseline: str  # describes the system that the "before" figures belong to
    frame_seconds: float | None = None  # the frame shift of a GMM system, whose log-likelihood is printed per frame


class Exported(NamedTuple):
    """A back end's description of the model or transforms it wrote, for the verdict, the report and adapt.json."""

    warp: float | None  # the warp inside the written model, if it has one for all speakers
    warps: dict[str, float]
    advice: list[str]  # what the output holds, and how to use it
    inputs: dict[str, PathLike | None]
    details: dict[str, Any]  # further entries of adapt.json
    comparisons: dict[str, Comparison]  # the entries of "check" in adapt.json
    write_report: Callable[[Path, str, Sequence[Listing]], None]  # takes the path, the verdict and further tables
    next_command: str | None = None
    findings: Sequence[str] = ()  # lines that the verdict shows before the WER and log-likelihood
    answers: Mapping[Outcome, str] = {}  # replacements for the verdict's first line, by outcome


class Adapter(ABC, Generic[Fit]):
    """Adapts one model to one corpus."""

    @abstractmethod
    def cross_validate(self) -> Evidence:
        """Compare the baseline with the adaptation that `fit` estimates, on a sample of the speech."""

    @abstractmethod
    def fit(self, evidence: Evidence) -> Fit:
        """Estimate the adaptation from all the speech, by the method that `cross_validate` tested."""

    @abstractmethod
    def identity(self, evidence: Evidence) -> Fit:
        """Return an adaptation that leaves the baseline unchanged."""

    @abstractmethod
    def export(self, fit: Fit, evidence: Evidence) -> Exported:
        """Write the model or the transforms into the staged output."""


class Backend(NamedTuple):
    """What `adapt` knows of a model before it reads the corpus, and a function that builds the model's `Adapter`."""

    vocabulary: Vocabulary
    needs_audio: bool  # whether stored features cannot be used
    adapter: Callable[[Corpus], Adapter[Any]]
    mfa_corpus: MfaCorpus | None = None  # if the model is MFA's, and the speech is in MFA's layout
