"""Telling whether a data directory's features are warped already."""

from __future__ import annotations

from pathlib import Path

from ...support.errors import log, require
from .datadir import DataDir, archives_of

MARKER = "warped.json"  # stands beside the archives of features that we warped
VERSION = 1  # of its format
WARP_TABLES = ("spk2warp", "utt2warp")  # steps/make_mfcc.sh applies the first that it finds


def evidence_of_warping(data: DataDir) -> str | None:
    """Why the features seem to be warped, if they do."""
    for name in WARP_TABLES:
        if (data.path / name).exists():
            return (
                f"it has a {name}, which Kaldi's make_mfcc.sh applies. If the features were made without it,"
                " move that file away"
            )
    # Kaldi's scripts do not copy our marker with a data directory, but the copy still points to our archives.
    directories = {Path(archive).parent for archive in archives_of(data.speakers)}
    directories.add(data.path)
    for directory in sorted(directories):
        if (directory / MARKER).exists():
            return f"see {directory / MARKER}. Start from the unwarped directory"
    return None


def refuse_warped_data(data: DataDir) -> None:
    """For a command that would warp the features once more."""
    evidence = evidence_of_warping(data)
    require(not evidence, f"{data.path}: its features are warped already: {evidence}.")


def warn_if_warped(data: DataDir) -> None:
    """For a command that estimates from stored features, and so finds only the warp that is left."""
    evidence = evidence_of_warping(data)
    if evidence:
        log.warning("%s seems to be warped already: %s.", data.path, evidence)
