"""Tables that may be keyed by speaker or by utterance, where an id such as 0001 can be both."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from ...support.errors import VtlnError, abbreviate_keys, warn_about


def lookup_keys(
    keys: Collection[str], utt2spk: Mapping[str, str], table: str, by_utterance: bool | None = None
) -> dict[str, str]:
    """The key under which to look up each utterance: its own id, or its speaker's.

    This is decided for the table as a whole. Key by key, an utterance could get the entry of a speaker of its name.

    Args:
        keys: Those of the table. It may list more than this data.
        utt2spk: The data that the table is used for.
        table: Its name, for messages.
        by_utterance: What the table's name says of it, if anything.
    """
    own_ids = {utterance: utterance for utterance in utt2spk}
    if by_utterance is not None:
        return own_ids if by_utterance else dict(utt2spk)

    speakers = set(utt2spk.values())
    has_all_utterances = all(utterance in keys for utterance in utt2spk)
    has_all_speakers = all(speaker in keys for speaker in speakers)
    if has_all_utterances:
        # If every speaker bears the name of an utterance, it can as well be a table of speakers.
        in_doubt = [utterance for utterance, speaker in utt2spk.items() if utterance != speaker]
        fits_utterances_better = len(keys) == len(utt2spk) > len(speakers)
        if in_doubt and speakers <= utt2spk.keys() and not fits_utterances_better:
            raise VtlnError(
                f"{table}: its keys may be speakers or utterances, which matters for {abbreviate_keys(in_doubt)}."
                " Name it spk2warp or utt2warp; transforms go by such a file beside them."
            )
        return own_ids

    listed = [utterance for utterance in utt2spk if utterance in keys and utterance not in speakers]
    if has_all_speakers:
        warn_about(listed, f"{table}: its keys are taken for speakers, also those that are ids of utterances")
        return dict(utt2spk)
    # It is incomplete, or has entries of both kinds.
    return dict(utt2spk) | {utterance: utterance for utterance in listed}
