"""A GMM model with its feature pipeline and speaker transforms: the input to aligning and decoding."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..gmm.pipeline import Pipeline
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, StoredUtterance, lookup_keys
from ..kaldi.model.expdir import model_path, numbered_files, read_system
from ..kaldi.model.gmm_files import AcousticModel
from ..kaldi.results import decoding_model
from ..kaldi.tables.reading import open_transforms, read_matrices
from ..support.atomic import PathLike
from ..support.errors import VtlnError
from ..warping.matrices import apply_transform


class TransformFile(NamedTuple):
    path: Path
    modified_ns: int  # part of a job's signature, so that a re-run sees a change


@dataclass(frozen=True, eq=False)
class System:
    model: AcousticModel
    pipeline: Pipeline
    table: Path  # the feats.scp of the data
    transform_files: tuple[TransformFile, ...] = ()
    transform_keys: dict[str, str] = field(default_factory=dict)  # utterance id -> key of its transform
    speaker_transforms: Mapping[str, np.ndarray] = field(default_factory=dict)  # in memory, in place of the files

    @classmethod
    def read(cls, data: DataDir, model_dir: PathLike, transform_dir: PathLike | None) -> System:
        """Read the model, feature pipeline and any transforms for `data`.

        Without `transform_dir` the speaker-independent model is used. With `transform_dir`, the model is the one that
        its transforms need: final.mdl for Kaldi's fMLLR, and usually the speaker-independent model for warps.
        """
        model_file = decoding_model(model_dir, transform_dir) if transform_dir else model_path(model_dir)
        _, raw_dim = data.first_width()
        model, pipeline = read_system(model_dir, raw_dim, model_file)
        system = cls(model, pipeline, data.table)
        if not transform_dir:
            return system
        files = numbered_files(transform_dir, "trans.{}", "Pass a directory that estimate wrote.")
        stamped = tuple(TransformFile(path, path.stat().st_mtime_ns) for path in files)
        return replace(
            system, transform_files=stamped, transform_keys=_transform_keys(data, Path(transform_dir), files)
        )

    def features(self, speakers: Iterable[Speaker]) -> Iterator[tuple[Speaker, StoredUtterance, np.ndarray]]:
        """Yield (speaker, utterance, features). Features are (frames, dim), after CMVN, deltas or LDA and transform.

        Transforms may be keyed by speaker or by utterance.
        """
        rspecifiers = [f"ark:{file.path}" for file in self.transform_files]
        with FeatureReader(self.table, self.pipeline.raw_dim) as reader, open_transforms(rspecifiers) as transforms:
            for speaker in speakers:
                cmvn = reader.cmvn(speaker)
                for utterance in speaker.utterances:
                    features = self.pipeline(reader.features(utterance), cmvn)
                    if self.transform_files:
                        key = self.transform_keys[utterance.key]
                        transform = transforms[key]
                        if len(transform) != self.pipeline.dim:
                            raise VtlnError(f"{transforms.name}: key {key}: the transform is not for this model.")
                        features = apply_transform(transform, features)
                    elif speaker.name in self.speaker_transforms:
                        features = apply_transform(self.speaker_transforms[speaker.name], features)
                    yield speaker, utterance, features


def _transform_keys(data: DataDir, directory: Path, files: Iterable[Path]) -> dict[str, str]:
    """Map each utterance id to the key of its transform in `files`.

    A spk2warp or utt2warp in `directory` shows whether the keys are speakers or utterances.
    """
    keys = {key for file in files for key, _ in read_matrices(f"ark:{file}")}
    has_utt2warp = (directory / "utt2warp").exists()
    has_spk2warp = (directory / "spk2warp").exists()
    by_utterance = None if has_utt2warp == has_spk2warp else has_utt2warp
    return lookup_keys(keys, data.utt2spk, str(directory), by_utterance)
