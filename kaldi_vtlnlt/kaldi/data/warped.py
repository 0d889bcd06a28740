"""Telling whether a data directory's features are warped already."""

from __future__ import annotations

from pathlib import Path

from .datadir import DataDir, archives_of

MARKER, VERSION = "warped.json", 1


def evidence_of_warping(data: DataDir) -> str | None:
    """Why the features seem to be warped, if they do."""
    for name in ("spk2warp", "utt2warp"):
        if (data.path / name).exists():
            return (
                f"it has a {name}, which Kaldi's make_mfcc.sh applies. If the features were made without it,"
                " move that file away"
            )
    # Kaldi's scripts do not copy our marker with a data directory, but the copy still points to our archives.
    for directory in sorted({data.path, *(Path(archive).parent for archive in archives_of(data.speakers))}):
        if (directory / MARKER).exists():
            return f"see {directory / MARKER}. Start from the unwarped directory"
    return None
