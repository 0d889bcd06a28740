"""Bad audio costs its utterance and not the corpus, as in Kaldi. The run fails only if much of it is bad.

    with skipping_bad_audio():
        ...  # an `AudioReader` now gives no samples for a bad utterance

The jobs of `map_speakers` are such blocks already. Outside one, and with `--strict`, every fault is an error.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from ..support.errors import VtlnError, abbreviate_keys, log, warn_about
from ..support.processes import Switches

_TOLERATED_SHARE = 0.05  # as in steps/make_mfcc.sh
_TOLERATED_COUNT = 3  # for directories so small that the share would allow next to none


@dataclass
class AudioFaults:
    """What was wrong with the utterances that were read."""

    tried: set[str] = field(default_factory=set)
    skipped: dict[str, str] = field(default_factory=dict)  # the message for each utterance
    doubts: dict[str, list[str]] = field(default_factory=dict)  # for each lesser problem, the utterances that have it
    needs_every_recording: bool = False  # only segments may be skipped
    is_strict: bool = False

    @classmethod
    def total(cls, parts: Iterable[AudioFaults]) -> AudioFaults:
        """Sum the faults of several jobs."""
        total = cls()
        for part in parts:
            total.tried.update(part.tried)
            total.skipped.update(part.skipped)
            for problem, keys in part.doubts.items():
                total.doubts.setdefault(problem, []).extend(keys)
        return total

    def are_too_many(self, permissive: bool = False) -> bool:
        """Tell whether the run must fail. With `permissive`, which is Kaldi's `scp,p`, one good utterance is enough."""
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
        for problem, keys in self.doubts.items():
            warn_about(list(dict.fromkeys(keys)), problem)
        for message in self.skipped.values():
            log.warning("skipped: %s", message)


_current: ContextVar[AudioFaults | None] = ContextVar("audio_faults", default=None)


def current_faults() -> AudioFaults | None:
    """Give the place to note a fault; None if it is to be an error."""
    faults = _current.get()
    return None if faults is None or faults.is_strict else faults


def point_out(name: str, remark: str) -> None:
    """Note what is no fault even with `--strict`, for one warning about all the utterances that share it."""
    faults = _current.get()
    if faults:
        faults.doubts.setdefault(remark, []).append(name)


def was_skipped(utterance: str) -> bool:
    faults = current_faults()
    return faults is not None and utterance in faults.skipped


@contextmanager
def noting_faults(needs_every_recording: bool = False) -> Iterator[AudioFaults]:
    """Collect the faults, and leave it to the caller to judge and report them."""
    faults = AudioFaults(needs_every_recording=needs_every_recording, is_strict=Switches.current().strict)
    token = _current.set(faults)
    try:
        yield faults
    finally:
        _current.reset(token)


@contextmanager
def skipping_bad_audio(permissive: bool | None = None) -> Iterator[None]:
    """Skip bad audio. At the end, name it, or fail if it is too much. So this belongs inside a staged output.

    Args:
        permissive: For a table that the user names, whether it has Kaldi's option `p`. Without that, a recording that
            cannot be read is an error. None is for a data directory, which is treated as by steps/make_mfcc.sh.
    """
    with noting_faults(needs_every_recording=permissive is False) as faults:
        yield
    if faults.are_too_many(bool(permissive)):
        raise VtlnError(faults.describe_failure())
    faults.warn()
