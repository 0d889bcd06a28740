"""The passes of a network over the speech: the search for the group's warp, and the checks."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ...kaldi.model.reading import ModelDir
from ...support.errors import log
from ...support.progress import describe_duration
from ..check.comparison import BEYOND_DOUBT, Comparison, Hypothesis, Tally, tally
from ..check.rule import is_settled, needs_confidence
from ..sample.pieces import Piece, total_seconds
from . import search
from .recogniser import Recogniser

_SEARCH_SECONDS = 120.0  # with less speech, there is seldom a search
# A first check that settles nothing has each model loaded twice, and a large one loads as long as it decodes 25 s.
_FIRST_CHECK_SECONDS = 120.0
_FULL_COST = 3  # of decoding, against rough decoding


class Searched(NamedTuple):
    best_warp: float
    tried: list[float]  # in ascending order
    results: Tally  # of those


class NetworkPasses:
    """Runs Vosk on a sample of the speech, to search for a warp and to check one."""

    def __init__(
        self, model: ModelDir, sample: Sequence[Piece], sounds_like_speech: bool, scratch: Path, num_jobs: int
    ) -> None:
        self._sample = sample
        self._sounds_like_speech = sounds_like_speech
        self._searched, self._spared = search.split_for_search(sample)
        self._rough = Recogniser(model, scratch, num_jobs, is_rough=True)
        self._with_words = Recogniser(model, scratch, num_jobs, with_words=True)
        # A client's words are needed to count errors. Otherwise the best path will do, until the confidence counts.
        has_transcripts = any(piece.turn.transcript for piece in sample)
        self._recogniser = self._with_words if has_transcripts else Recogniser(model, scratch, num_jobs)

    def find_warp(self) -> Searched:
        tried, results = self._try_usual_warp() or self._climb()
        best_warp = search.peak(tried, search.warp_quality(results))
        if best_warp in (search.GRID[0], search.GRID[-1]):
            log.warning(
                "the best warp, %g, is at the end of the range. Is the speech recorded at its true rate?", best_warp
            )
        return Searched(best_warp, tried, results)

    def check(self, warp: float, relative: Mapping[str, float]) -> tuple[Sequence[Piece], Comparison]:
        """Compare the model with and without a warp: on what the search has spared, and if need be on all.

        `relative` has the speakers' warps against the group.
        """
        log.info("Checking whether a warp of %g helps.", warp)
        if total_seconds(self._spared) >= _FIRST_CHECK_SECONDS:
            comparison = self._compare(self._spared, warp, relative)
            if is_settled(comparison):
                return self._spared, comparison
            log.info("Checking on the rest of the sample.")
        return self._sample, self._compare(self._sample, warp, relative)

    def check_own_warps(
        self, checked: Sequence[Piece], group_warp: float, own_warps: Mapping[str, float], score_error: float
    ) -> tuple[Comparison, Comparison]:
        """Compare each speaker's own warp with none, and with the group's."""
        log.info("Checking each speaker's own warp.")
        pieces = self._spared if total_seconds(self._spared) >= total_seconds(self._sample) / 4 else checked
        systems = [self._recogniser.decode(pieces, [warp] * len(pieces)) for warp in (1.0, group_warp)]
        systems.append(self._recogniser.decode(pieces, [own_warps[piece.speaker] for piece in pieces]))
        results = tally(pieces, systems, self._sounds_like_speech)
        return results.compare(0, 2, score_error), results.compare(1, 2)

    def _compare(self, pieces: Sequence[Piece], warp: float, relative: Mapping[str, float]) -> Comparison:
        def compare_by(recogniser: Recogniser) -> Comparison:
            systems = [recogniser.decode(pieces, [each] * len(pieces)) for each in (1.0, warp)]
            results = tally(pieces, systems, self._sounds_like_speech)
            if results.doubts:
                # A voice far from the group's is understood at neither warp. So it is heard at its own as well,
                # before its transcripts are called false.
                warps = [
                    search.own_warp(warp, relative.get(piece.speaker)) if piece.turn.key in results.doubts else warp
                    for piece in pieces
                ]
                results = tally(pieces, [*systems, recogniser.decode(pieces, warps)], self._sounds_like_speech)
            return results.compare(0, 1, search.score_error(warp))

        comparison = compare_by(self._recogniser)
        return compare_by(self._with_words) if needs_confidence(comparison) else comparison

    def _try_usual_warp(self) -> tuple[list[float], Tally] | None:
        """Decode little speech at the usual warp and at none, if that can stand in for a search.

        A search would cost more in loading models than in decoding, and its peak would be mostly noise. So it is left
        for a score that moves beyond doubt.
        """
        sample = self._sample
        if total_seconds(sample) >= _SEARCH_SECONDS:
            return None
        unwarped = _first_pass(self._recogniser, sample, passes_left=1.5)
        log.info("Trying a warp of %g.", search.USUAL_WARP)
        results = tally(sample, [self._recogniser.decode(sample, [search.USUAL_WARP] * len(sample)), unwarped])
        rise = results.compare(1, 0, search.score_error(search.USUAL_WARP))
        fall = results.compare(0, 1, search.score_error(1 / search.USUAL_WARP))  # it would speak for a warp above 1
        if rise.score_rises_by(BEYOND_DOUBT) or fall.score_rises_by(BEYOND_DOUBT):
            return None
        return [search.USUAL_WARP, 1.0], results

    def _climb(self) -> tuple[list[float], Tally]:
        """Climb the grid until the best warp has a worse one on each side."""
        log.info("Searching for the best warp.")
        pieces = self._searched
        # Two or three more passes like the first, and as many full ones through the sample.
        passes_left = 2.5 * (1 + _FULL_COST * total_seconds(self._sample) / total_seconds(pieces))
        hypotheses = {1.0: _first_pass(self._rough, pieces, passes_left)}
        while True:
            tried = sorted(hypotheses)
            results = tally(pieces, [hypotheses[warp] for warp in tried])
            further = search.next_warp(tried, search.warp_quality(results))
            if further is None:
                return tried, results
            log.info("Trying a warp of %g.", further)
            hypotheses[further] = self._rough.decode(pieces, [further] * len(pieces))


def _first_pass(recogniser: Recogniser, pieces: Sequence[Piece], passes_left: float) -> dict[str, Hypothesis]:
    """Decode with no warp, and say from that how long the rest will take."""
    log.info("Decoding without a warp.")
    start = time.monotonic()
    hypotheses = recogniser.decode(pieces, [1.0] * len(pieces))
    log.info("Time left: %s.", describe_duration(passes_left * (time.monotonic() - start)))
    return hypotheses
