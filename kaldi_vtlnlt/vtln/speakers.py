"""Estimation for all the speakers of a data directory."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ..kaldi.tables.writing import ArchiveWriter, open_archive
from ..support.textfile import write_lines
from .posterior import interval
from .search import Estimate


class ResultWriter:
    """One job's share: its archives, and a row "key warp frames low high" for each estimate."""

    def __init__(self, directory: Path, warps: np.ndarray, stack: ExitStack) -> None:
        self._directory = directory
        self._warps = warps
        self._stack = stack
        self._archives: dict[str, ArchiveWriter] = {}
        self.rows: list[str] = []

    def add(self, key: str, estimate: Estimate) -> None:
        low, high = interval(self._warps, estimate.scores / estimate.sharpness, estimate.log_prior)
        self.rows.append(f"{key} {estimate.warp:g} {estimate.frames:.2f} {low:.3f} {high:.3f}")
        self.write("scores.ark", key, estimate.scores / max(estimate.frames, 1e-30))

    def write(self, archive: str, key: str, array: np.ndarray) -> None:
        """Add an entry to an archive, which is made when it is first needed."""
        if archive not in self._archives:
            self._archives[archive] = self._stack.enter_context(open_archive(self._directory / archive))
        self._archives[archive].write(key, array)


@contextmanager
def open_results(directory: Path, warps: np.ndarray) -> Iterator[ResultWriter]:
    with ExitStack() as stack:
        writer = ResultWriter(directory, warps, stack)
        yield writer
    write_lines(directory / "rows", writer.rows)


def best_of(warps: np.ndarray, scores: np.ndarray, count: float) -> Estimate:
    """Make the estimate that a finished curve gives, where no transform goes with it."""
    warp = float(warps[scores.argmax()]) if count > 0 else 1.0
    return Estimate(warp, transform=np.zeros((0, 0)), scores=scores, frames=count)
