"""Where the frame labels of an estimation come from: alignments, lattices or a table of posteriors."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...support.atomic import PathLike
from ...support.errors import VtlnError, log, require, warn_about
from ..tables.lattice_paths import frame_posteriors
from ..tables.lattices import read_lattice
from ..tables.reader import Reader
from ..tables.reading import read_table
from ..tables.values import Posteriors, read_posteriors
from .expdir import has_lattices, lattice_files, model_path, read_alignments

DEFAULT_ACOUSTIC_SCALE = 0.083333  # the --acwt of Kaldi's decoding scripts


@dataclass(frozen=True)
class LabelSource:
    directory: Path
    model_dir: Path  # `directory`, or its parent for a decode directory
    posteriors: str | None  # an rspecifier, which overrides the directory's labels
    acoustic_scale: float | None  # None unless the labels are the directory's lattices

    @classmethod
    def find(cls, directory: PathLike, posteriors: str | None, acoustic_scale: float | None) -> LabelSource:
        """Choose the frame labels: the table `posteriors` if given, else the alignments or lattices in `directory`.

        Alignments are preferred to lattices. `acoustic_scale` applies only to lattices.

        Raises:
            VtlnError: If neither a lattice directory nor its parent has a model, or `acoustic_scale` is out of range.
        """
        directory = Path(directory)
        require(acoustic_scale is None or 0 < acoustic_scale <= 100, "--acoustic-scale must be positive, such as 0.1.")
        model_dir = directory
        if has_lattices(directory) and not model_path(directory).exists():
            model_dir = _parent_with_model(directory)
        if posteriors or any(directory.glob("ali.[0-9]*")) or not has_lattices(directory):
            if acoustic_scale is not None:
                log.warning("--acoustic-scale has no effect unless the labels are lattices.")
            return cls(directory, model_dir, posteriors, None)
        return cls(directory, model_dir, None, acoustic_scale or DEFAULT_ACOUSTIC_SCALE)

    @property
    def name(self) -> str:
        return self.posteriors or str(self.directory)

    @property
    def are_lattices(self) -> bool:
        return self.acoustic_scale is not None

    @property
    def are_posteriors(self) -> bool:
        return self.are_lattices or bool(self.posteriors)

    def read(self) -> Iterator[tuple[str, np.ndarray | Posteriors]]:
        """Yield each utterance's transition-ids, or their posteriors."""
        if self.posteriors:
            return read_table(self.posteriors, read_posteriors)
        if self.acoustic_scale is not None:
            return _lattice_posteriors(self.directory, self.acoustic_scale)
        return read_alignments(self.directory)


def _parent_with_model(decode_dir: Path) -> Path:
    """Return the parent of a decode directory, where Kaldi's scripts look for the model. Fail if it has no model.

    If `decode_dir` is a symlink, the link's parent is tried first, and then the parent of the link's target.
    """
    for parent in (Path(os.path.normpath(decode_dir / "..")), decode_dir.resolve().parent):
        if model_path(parent).exists():
            return parent
    raise VtlnError(f"{decode_dir}: it has lattices, but there is no final.mdl in it or in the directory above it.")


def _lattice_posteriors(directory: Path, acoustic_scale: float) -> Iterator[tuple[str, Posteriors]]:
    def read_value(reader: Reader) -> Posteriors | None:
        return frame_posteriors(read_lattice(reader), acoustic_scale)

    log.info("Taking the posteriors of %s/lat.*.gz, at an acoustic scale of %g.", directory, acoustic_scale)
    without_path = []
    for file in lattice_files(directory):
        for key, posteriors in read_table(f"ark:{file}", read_value):
            if posteriors is None:
                without_path.append(key)
            else:
                yield key, posteriors
    warn_about(without_path, f"{directory}: lattices have no complete path, and are not used")
