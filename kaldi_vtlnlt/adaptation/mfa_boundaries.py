"""Comparing alignments before and after adaptation: which phone boundaries moved, and which utterances to check.

There is no reference alignment here, so a boundary that moved is not known to be better.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..evaluation.report import Lead, Listing
from ..evaluation.spectrogram import Interval, draw_spectrogram
from ..gmm.likelihood import Scorer, TiledFrames
from ..importers.corpus import UNREADABLE, Corpus, Utterance, counted
from ..importers.mfa import UNUSABLE_FILES
from ..importers.reading import MOSTLY_OOV
from ..importers.speakers import ADULT, NOT_CHOSEN
from ..kaldi.data.datadir import StoredUtterance
from ..kaldi.data.recordings import AudioReader
from ..kaldi.model.gmm_files import AcousticModel
from ..kaldi.model.mfa import Phones
from ..kaldi.model.transitions import Transitions
from ..support.errors import VtlnError, log, shorten
from ..support.textfile import write_csv
from ..warping.config import FeatureConfig
from .sampling import Segment
from .sound import COPY

ALIGNMENTS = "alignments.csv"
_TOLERANCE = 0.02  # seconds
_FILES_IN_VERDICT = 3
_ROWS_IN_REPORT = 20
_SHOWN_SECONDS = 3.0  # of a spectrogram; in a longer one the phones' labels do not fit
_MARGIN_SECONDS = 0.15
_CAPTION_CHARACTERS = 300

_COLUMNS = ("file", "speaker", "start", "end", "problem", "log_likelihood", "boundaries", "moved", "transcript")
_FAILED = "it does not align with its transcript"


class CheckedUtterance(NamedTuple):
    utterance: Utterance
    problem: str = ""  # why it has no alignment
    log_likelihood: float | None = None  # per frame of speech, under the written model
    num_boundaries: int = 0  # phone boundaries that are in both alignments
    num_moved: int = 0
    is_partial: bool = False  # only the segments at the start of a long recording were aligned


class BoundaryCheck(NamedTuple):
    """The alignments of a corpus under the written model, compared with those under the user's model."""

    rows: list[CheckedUtterance]  # failed utterances first, then by ascending log-likelihood
    tiers: dict[str, dict[str, list[Interval]]]  # the phones before and after, for each utterance's first segment
    num_transcribed: int  # in the whole corpus; some long recordings are not checked
    num_rescued: int  # utterances that only the written model aligns

    def record(self) -> dict[str, Any]:
        return {
            "utterances": len(self.rows),
            "failed": sum(bool(row.problem) for row in self.rows),
            "rescued": self.num_rescued,
            "boundaries": sum(row.num_boundaries for row in self.rows),
            "moved": sum(row.num_moved for row in self.rows),
        }

    def describe(self, out_dir: Path) -> list[str]:
        """Return the alignment summary that the printed verdict starts with."""
        if not self.rows:
            return []
        counts = self.record()
        of_all = f" of the {self.num_transcribed}" if len(self.rows) < self.num_transcribed else ""
        lines = []
        if total := counts["boundaries"]:
            lines.append(
                f"{counts['moved']} of {total} phone boundaries ({counts['moved'] / total:.0%}) moved by more than"
                f" {1000 * _TOLERANCE:.0f} ms. A boundary that moved is not necessarily better."
            )
        if self.num_rescued:
            lines.append(f"The adapted model aligns {counted(self.num_rescued, 'utterance')} on which yours fails.")
        doubts = [*self._describe_problems(), *self._describe_unchecked()]
        lines += doubts or ["Every utterance aligns with its transcript."]
        aligned = [row for row in self.rows if not row.problem]
        if len(aligned) > 1:
            lines.append(f"Check in Praat, as they fit the model worst: {self._name(aligned[:_FILES_IN_VERDICT])}.")
        lines.append(f"{out_dir / ALIGNMENTS} lists the utterances, worst first.")
        heading = f"Alignment of {len(self.rows)}{of_all} transcribed utterance{'s' * (self.num_transcribed != 1)}:"
        return [heading, *(f"  {line}" for line in lines)]

    def _describe_problems(self) -> list[str]:
        """Name the utterances that have no alignment, with the reason for those that were never tried."""
        groups: dict[str, list[CheckedUtterance]] = {}  # by the opening of their line
        for row in self.rows:
            if row.problem == MOSTLY_OOV:
                opening = "Not checked, as most of their words are OOV, which MFA aligns as noise"
            elif row.utterance.left_out:
                opening = f"Not aligned, each as {row.problem}"
            elif row.problem:
                opening = "Check in Praat, as they fail to align or match their transcripts"
            else:
                continue
            groups.setdefault(opening, []).append(row)
        return [f"{opening}: {self._name(rows)}." for opening, rows in groups.items()]

    def _describe_unchecked(self) -> list[str]:
        lines = []
        if partial := [row for row in self.rows if row.is_partial]:
            lines.append(f"Only the start was aligned, so MFA may still fail on: {self._name(partial)}.")
        if unchecked := self.num_transcribed - len(self.rows):
            lines.append(f"Not checked, so MFA may still fail on them: {counted(unchecked, 'other utterance')}.")
        return lines

    def write_table(self, path: Path) -> None:
        write_csv(path, _COLUMNS, map(self._cells, self.rows))

    def report_lead(self, config: FeatureConfig) -> Lead:
        """Return the first section of the report: spectrograms, and the table of utterances to check."""
        note = f"Failed utterances come first, then the lowest log-likelihoods. {ALIGNMENTS} has the full list."
        columns = [column.replace("_", " ") for column in _COLUMNS]
        cells = [list(map(str, self._cells(row))) for row in self.rows[:_ROWS_IN_REPORT]]
        listing = Listing("To check in Praat", note, columns, cells)
        figures = [figure for title, row in self._examples() if (figure := self._figure(title, row, config))]
        if figures:
            figures[:0] = [
                "<h2>Phone boundaries</h2>",
                "<p>These are first-pass alignments. MFA 3.4 adds a pass with speaker adaptation, so its boundaries"
                " will differ somewhat. Only you, or a corrected TextGrid, can tell which boundary is right.</p>",
            ]
        return Lead("Alignment", "\n".join([*figures, listing.html(), "<h2>Warps</h2>"]))

    def _examples(self) -> list[tuple[str, CheckedUtterance]]:
        """Choose the utterances whose spectrograms the report shows, and return them with captions.

        They are the utterances with the median and the largest fraction of phone boundaries moved by adaptation. The
        median comes first, so that the report does not exaggerate the change.
        """
        rows = [row for row in self.rows if row.utterance.key in self.tiers and os.path.isfile(row.utterance.file)]
        compared = sorted(
            (row for row in rows if row.num_boundaries), key=lambda row: row.num_moved / row.num_boundaries
        )
        if not compared:
            return [("The lowest log-likelihood", row) for row in rows[:1]]
        typical, most = compared[(len(compared) - 1) // 2], compared[-1]
        return [("A typical change", typical), *([("The largest change", most)] if most is not typical else [])]

    def _figure(self, title: str, row: CheckedUtterance, config: FeatureConfig) -> str | None:
        utterance, tiers = row.utterance, self.tiers[row.utterance.key]
        phones = [phone for tier in tiers.values() for phone in tier]
        start = max(min(phone.start for phone in phones) - _MARGIN_SECONDS, 0)
        end = min(max(phone.end for phone in phones) + _MARGIN_SECONDS, start + _SHOWN_SECONDS)
        reader = AudioReader(Path(utterance.file).parent, config, utterance.channel or 0)
        try:
            samples = reader.excerpt(StoredUtterance(utterance.key, utterance.file, utterance.span), end).samples
        except VtlnError as error:  # stored features can outlive their audio
            log.warning("the report lacks a spectrogram: %s", error)
            return None
        offset = utterance.span[0] if utterance.span else 0.0
        svg = draw_spectrogram(samples[round(start * reader.rate) :], reader.rate, start, tiers, offset)
        place = f"{self._file(utterance)} from {offset + start:.1f} s"
        text = shorten(utterance.text, _CAPTION_CHARACTERS)
        return f"<p><b>{title}</b>: {escape(place)}, <i>{escape(text)}</i></p>\n{svg}"

    @staticmethod
    def _file(utterance: Utterance) -> str:
        """Return the recording's path, relative to the working directory if it is inside it."""
        return utterance.file.removeprefix(os.getcwd() + os.sep) or utterance.key

    def _name(self, rows: Sequence[CheckedUtterance]) -> str:
        names = [
            self._file(row.utterance) + (f" at {row.utterance.span[0]:.1f} s" if row.utterance.span else "")
            for row in rows[:_FILES_IN_VERDICT]
        ]
        return ", ".join(names) + (f" and {counted(len(rows) - len(names), 'other')}" if len(rows) > len(names) else "")

    def _cells(self, row: CheckedUtterance) -> list[object]:
        utterance = row.utterance
        times = [round(time, 3) if time >= 0 else "" for time in utterance.span or (-1, -1)]
        fit = "" if row.log_likelihood is None else round(float(row.log_likelihood), 2)
        counts = [row.num_boundaries, row.num_moved] if row.num_boundaries else ["", ""]
        return [self._file(utterance), utterance.speaker, *times, row.problem, fit, *counts, utterance.text]


class AlignedSegment(NamedTuple):
    segment: Segment
    features: np.ndarray  # the input to the written model
    after: np.ndarray  # the transition-ids under the written model
    before: np.ndarray | None  # the same under the original model; None if it is unchanged or did not align this


def uncut_recordings(segments: Sequence[Segment]) -> list[Segment]:
    """Return one segment for the whole of each long recording whose last segment is among `segments`.

    A recording's segments may each match any part of the transcript, so they align even if much of it is never spoken.
    Only aligning the recording in one piece, as MFA does, shows that the transcript fits from start to end.
    """
    return [
        Segment(
            each.utterance.key, each.utterance, each.utterance.as_stored.entry, each.start + each.seconds, True, True
        )
        for each in segments
        if each.is_last and not each.is_first
    ]


def check_boundaries(
    aligned: Iterable[AlignedSegment],
    failed: Collection[str],
    failed_before: Collection[str],
    model: AcousticModel,
    phones: Phones,
    frame_seconds: float,
    corpus: Corpus,
) -> BoundaryCheck:
    """Compute each utterance's log-likelihood under the written `model`, and count its moved phone boundaries.

    `failed` has the ids of the utterances that `model` cannot align, and `failed_before` the same for the original
    model.
    """
    transitions, scorer = model.transitions, Scorer(model.gmms)
    names = {number: phones.plain(name) for name, number in phones.ids.items()}
    labels = {number: name for number, name in names.items() if name != phones.silence}
    is_speech = np.isin(transitions.phone, [number for number in names if names[number] not in phones.non_speech])
    totals: dict[str, np.ndarray] = {}  # log-likelihood, frames of speech, boundaries and moved boundaries
    tiers: dict[str, dict[str, list[Interval]]] = {}
    complete = set()
    for segment, features, after, before in aligned:
        key, speech = segment.utterance.key, is_speech[after]
        new = _intervals(after, transitions, labels, frame_seconds, segment.start)
        old = [] if before is None else _intervals(before, transitions, labels, frame_seconds, segment.start)
        shifts = boundary_shifts(old, new)
        log_likelihood = _log_likelihood(scorer, features[speech], transitions.pdf[after[speech]])
        counts = [log_likelihood, speech.sum(), len(shifts), (np.abs(shifts) > _TOLERANCE + 1e-6).sum()]
        totals[key] = totals.get(key, 0) + np.array(counts)
        if segment.is_last:
            complete.add(key)
        if new and key not in tiers:
            tiers[key] = {"before": old, "after": new} if old else {"phones": new}

    unusable = list(filter(_is_unusable, corpus.rows))
    rows = [CheckedUtterance(utterance, utterance.left_out) for utterance in unusable]
    for utterance in corpus.utterances:
        if utterance.key in totals and utterance.key not in failed:
            total, frames, boundaries, moved = totals[utterance.key]
            fit, is_partial = total / frames if frames else None, utterance.key not in complete
            rows.append(CheckedUtterance(utterance, "", fit, int(boundaries), int(moved), is_partial))
        elif utterance.set_aside or utterance.key in failed:
            rows.append(CheckedUtterance(utterance, utterance.set_aside or _FAILED))
    rows.sort(key=lambda row: (not row.problem, -np.inf if row.log_likelihood is None else row.log_likelihood))
    num_transcribed = sum(bool(utterance.transcript or utterance.set_aside) for utterance in corpus.utterances)
    return BoundaryCheck(rows, tiers, num_transcribed + len(unusable), num_rescued=len(totals.keys() & failed_before))


def _is_unusable(utterance: Utterance) -> bool:
    """Tell whether an utterance that the user wants aligned is left out for a fault of its audio or transcript."""
    if utterance.row and utterance.left_out != UNREADABLE:
        return False  # in utterances.csv, the user may have written the reason
    is_fault = utterance.left_out not in ("", ADULT, NOT_CHOSEN, COPY)
    return utterance.left_out in UNUSABLE_FILES or (is_fault and bool(utterance.text))


def boundary_shifts(before: Sequence[Interval], after: Sequence[Interval]) -> np.ndarray:
    """Return how far each phone boundary moved, in seconds. Phones that are in only one alignment are skipped.

    A boundary between two phones counts once, unless one of the alignments has a pause there.

    >>> boundary_shifts([Interval(0, 2, "a"), Interval(2, 4, "b")], [Interval(1, 2, "a"), Interval(2, 7, "b")])
    array([1., 0., 3.])
    """
    matcher = SequenceMatcher(None, [each.label for each in before], [each.label for each in after], autojunk=False)
    pairs = set()
    for first, second, length in matcher.get_matching_blocks():
        for old, new in zip(before[first : first + length], after[second : second + length], strict=True):
            pairs |= {(old.start, new.start), (old.end, new.end)}
    return np.array([new - old for old, new in sorted(pairs)], float)


def _intervals(
    alignment: np.ndarray, transitions: Transitions, labels: Mapping[int, str], frame_seconds: float, offset: float
) -> list[Interval]:
    """Convert an alignment of transition-ids that starts at `offset` seconds to intervals of the phones in `labels`."""
    starts = transitions.phone_starts(alignment).tolist()
    ends = [*starts[1:], len(alignment)]
    return [
        Interval(offset + start * frame_seconds, offset + end * frame_seconds, labels[phone])
        for start, end, phone in zip(starts, ends, transitions.phone[alignment[starts]].tolist(), strict=False)
        if phone in labels
    ]


def _log_likelihood(scorer: Scorer, features: np.ndarray, pdfs: np.ndarray) -> float:
    if not len(pdfs):
        return 0.0
    frames = TiledFrames.arrange(scorer, features, pdfs, np.ones(len(pdfs), np.float32))
    return frames.layout.log_likelihood(frames.features)
