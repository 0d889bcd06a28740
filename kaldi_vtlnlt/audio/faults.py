"""The policy for bad audio: as in Kaldi, a bad utterance is skipped, and the run fails only if many are bad.

    with skipping_bad_audio():
        ...  # an `AudioReader` now returns no samples for a bad utterance

The jobs of `map_speakers` already skip bad audio in this way. Outside such a block, and with `--strict`, every audio
fault raises an error.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from ..support.errors import VtlnError, abbreviate_keys, log, warn_about
from ..support.processes import Switches

_TOLERATED_SHARE = 0.05  # as in steps/make_mfcc.sh
_TOLERATED_COUNT = 3  # for small data directories, where 5% would allow almost no bad utterances


@dataclass
class AudioFaults:
    """A record of the utterances whose audio was read, and of the errors and warnings found in them."""

    tried: set[str] = field(default_factory=set)
    skipped: dict[str, str] = field(default_factory=dict)  # the error message of each skipped utterance
    warnings: dict[str, list[str]] = field(default_factory=dict)  # the utterances that each warning applies to
    # If true, a bad segment may be skipped, but an unreadable recording is an error.
    needs_every_recording: bool = False
    is_strict: bool = False

    @classmethod
    def total(cls, parts: Iterable[AudioFaults]) -> AudioFaults:
        """Merge the fault records of several jobs."""
        total = cls()
        for part in parts:
            total.tried.update(part.tried)
            total.skipped.update(part.skipped)
            for problem, keys in part.warnings.items():
                total.warnings.setdefault(problem, []).extend(keys)
        return total

    def are_too_many(self, permissive: bool = False) -> bool:
        """Return whether so many utterances were skipped that the run must fail.

        With `permissive` (Kaldi's `scp,p`), the run fails only if every utterance was skipped.
        """
        bad, tried = len(self.skipped), len(self.tried)
        if permissive:
            return 0 < bad == tried
        return bad > tried / 2 or bad > max(_TOLERATED_COUNT, _TOLERATED_SHARE * tried)

    def describe_failure(self) -> str:
        first_message = next(iter(self.skipped.values()))
        if len(self.tried) == 1:
            return first_message
        keys = abbreviate_keys(list(self.skipped))
        return (
            f"{first_message}\n{len(self.skipped)} of {len(self.tried)} utterances are bad, too many to skip: {keys}."
        )

    def warn(self) -> None:
        for problem, keys in self.warnings.items():
            warn_about(list(dict.fromkeys(keys)), problem)
        for message in self.skipped.values():
            log.warning("skipped: %s", message)


_current: ContextVar[AudioFaults | None] = ContextVar("audio_faults", default=None)


def current_faults() -> AudioFaults | None:
    """Return the active fault record, or None if faults must be raised: with `--strict`, or if none is active."""
    faults = _current.get()
    return None if faults is None or faults.is_strict else faults


def record_warning(name: str, remark: str) -> None:
    """Record the warning `remark` about the utterance `name`. Even `--strict` does not make the warning an error.

    All utterances with the same `remark` are later reported in a single warning.
    """
    faults = _current.get()
    if faults:
        faults.warnings.setdefault(remark, []).append(name)


def was_skipped(utterance: str) -> bool:
    faults = current_faults()
    return faults is not None and utterance in faults.skipped


@contextmanager
def noting_faults(needs_every_recording: bool = False) -> Iterator[AudioFaults]:
    """Yield an `AudioFaults` that collects the audio errors and warnings of the `with` block.

    The caller must check and report them. With `needs_every_recording`, a bad segment may be skipped, but an unreadable
    recording is an error.
    """
    faults = AudioFaults(needs_every_recording=needs_every_recording, is_strict=Switches.current().strict)
    token = _current.set(faults)
    try:
        yield faults
    finally:
        _current.reset(token)


@contextmanager
def skipping_bad_audio(permissive: bool | None = None) -> Iterator[None]:
    """Skip utterances with bad audio within the block. On exit, warn about them, or fail if there are too many.

    Use this inside `staged_directory` or `atomic_file`, so that the failure on exit leaves no output behind.

    Args:
        permissive: For an rspecifier given by the user, whether it has Kaldi's `p` option. If False, a recording that
            cannot be read is an error. Pass None for a data directory, which is treated as in steps/make_mfcc.sh.
    """
    with noting_faults(needs_every_recording=permissive is False) as faults:
        yield
    if faults.are_too_many(bool(permissive)):
        raise VtlnError(faults.describe_failure())
    faults.warn()
