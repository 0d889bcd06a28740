"""A model with its feature pipeline and transforms: what aligning and decoding share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..estimation.pipeline import Pipeline
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, Utterance
from ..kaldi.models.expdir import model_path, numbered_files, read_system
from ..kaldi.models.model import AcousticModel
from ..kaldi.tables.transforms import open_transforms
from ..support.atomic import PathLike
from ..support.errors import VtlnError
from ..warping.transforms import apply_transform


@dataclass(frozen=True, eq=False)
class System:
    model: AcousticModel
    pipeline: Pipeline
    table: Path
    transform_files: tuple[tuple[Path, int], ...] = ()  # each with its time, so that a re-run sees a change

    @classmethod
    def read(cls, data: DataDir, model_dir: PathLike, transform_dir: PathLike | None) -> System:
        path = Path(model_dir) / "final.mdl" if transform_dir else model_path(model_dir)
        model, pipeline = read_system(model_dir, data.first_width()[1], path)
        files = (
            numbered_files(transform_dir, "trans.{}", "Pass a directory that estimate wrote.") if transform_dir else []
        )
        return cls(model, pipeline, data.table, tuple((file, file.stat().st_mtime_ns) for file in files))

    def features(self, speakers: Iterable[Speaker]) -> Iterator[tuple[Speaker, Utterance, np.ndarray]]:
        """Each utterance as the model takes it. Transforms may be keyed by speaker or by utterance."""
        with ExitStack() as stack:
            reader = stack.enter_context(FeatureReader(self.table, self.pipeline.raw_dim))
            transforms = stack.enter_context(open_transforms([f"ark:{file}" for file, _ in self.transform_files]))
            for speaker in speakers:
                cmvn = reader.cmvn(speaker)
                for utterance in speaker.utterances:
                    features = self.pipeline(reader.features(utterance), cmvn)
                    if self.transform_files:
                        key = utterance.key if utterance.key in transforms else speaker.name
                        transform = transforms[key]
                        if len(transform) != self.pipeline.dim:
                            raise VtlnError(f"{transforms.name}: key {key}: the transform is not for this model.")
                        features = apply_transform(transform, features)
                    yield speaker, utterance, features
