"""The data directory in the output of `adapt`, in the form that Kaldi's scripts need."""

from __future__ import annotations

from ..kaldi.data.datadir import PARTIAL_TEXT, DataDir
from ..support.errors import log
from ..support.textfile import write_map
from .adapter import Workspace
from .gmm_features import NEW_DATA


def name_transcripts(workspace: Workspace) -> None:
    """Store the transcripts in the output as `text` if every utterance has one, and otherwise as text.partial."""
    data = DataDir.read(workspace.staging / NEW_DATA)
    transcripts, num_utterances = data.optional_map("text"), len(data.utt2spk)
    for name in ("text", PARTIAL_TEXT):
        (data.path / name).unlink(missing_ok=True)
    if len(transcripts) == num_utterances:
        write_map(data.path / "text", transcripts)
    elif transcripts:
        write_map(data.path / PARTIAL_TEXT, transcripts)
        log.info(
            "Only %d of %d utterances have a transcript, so the transcripts are in %s, which kaldi-vtlnlt reads and"
            " Kaldi does not. Give utils/validate_data_dir.sh --no-text.",
            len(transcripts),
            num_utterances,
            workspace.out_dir / NEW_DATA / PARTIAL_TEXT,
        )
