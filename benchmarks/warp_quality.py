"""What the warps themselves are worth: figures for docs/results.md and docs/refinement.md.

Usage: python benchmarks/warp_quality.py <corpus-dir> <work-dir>
<work-dir> is that of `recipes/speechocean762/run.sh --test-speakers men`, whose model has heard no test speaker.
"""

from __future__ import annotations

import logging
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_map, write_lines
from kaldi_vtlnlt.warping.functions import make_warp
from kaldi_vtlnlt.warping.methods import pitz_ney

ADULTS = ("men", "women")
GROUPS = (*ADULTS, "children")


def prepare(corpus: Path, work: Path, scratch: Path) -> None:
    for group in GROUPS:
        vtln.prepare_speechocean762(corpus, scratch / "corpus" / group, test_speakers=group)
        vtln.make_feats(scratch / "corpus" / group / "test", scratch / group)
        vtln.align(
            scratch / group, work / "data/lang", work / "exp/kaldi/mono", scratch / f"{group}_ali", retry_beam=200
        )


def yoma(work: Path, scratch: Path) -> None:
    """A warp for each utterance: its spread within a speaker, and how well a threshold on it tells the gender."""
    systems = {
        "regular VTLN": (vtln.search_warps, {}),
        "IFE": (vtln.search_warps, {"frontend": "ife"}),
        "warped IDCT (VTLN-LT1)": (vtln.estimate, {"warp_step": 0.02}),
        "umesh (VTLN-LT2)": (vtln.estimate, {"warp_step": 0.02, "method": "umesh"}),
    }
    print("| system | deviation within a man | within a woman | gender error, % |")
    for name, (function, options) in systems.items():
        warps_by_group = {}
        for group in ADULTS:
            data_dir = scratch / group
            ali_dir = scratch / f"{group}_ali"
            found = function(
                data_dir, work / "data/lang", ali_dir, scratch / "out", per_utterance=True, max_warp=1.2, **options
            )
            warps_by_group[group] = warps_by_speaker(data_dir, found.warps)
        men = warps_by_group["men"]
        women = warps_by_group["women"]
        print(f"| {name} | {mean_deviation(men):.3f} | {mean_deviation(women):.3f} | {gender_error(men, women):.1f} |")


def warps_by_speaker(data_dir: Path, utt2warp: dict[str, float]) -> list[np.ndarray]:
    """For each speaker, the warps of their utterances."""
    speakers = []
    for utterances in read_map(data_dir / "spk2utt").values():
        speakers.append(np.array([utt2warp[key] for key in utterances.split()]))
    return speakers


def mean_deviation(speakers: list[np.ndarray]) -> float:
    return float(np.mean([warps.std() for warps in speakers]))


def gender_error(men: list[np.ndarray], women: list[np.ndarray]) -> float:
    """Each speaker's utterances are classified by the threshold that is best for all other speakers."""
    thresholds = np.arange(0.71, 1.2, 0.02)
    errors_of_men = [(warps[:, None] < thresholds).sum(axis=0) for warps in men]
    errors_of_women = [(warps[:, None] > thresholds).sum(axis=0) for warps in women]
    errors = np.array(errors_of_men + errors_of_women)  # (speakers, thresholds)
    held_out_errors = 0
    for speaker_errors in errors:
        errors_of_others = errors.sum(axis=0) - speaker_errors
        held_out_errors += speaker_errors[errors_of_others.argmin()]
    num_utterances = sum(len(warps) for warps in men + women)
    return 100 * held_out_errors / num_utterances


def intervals_of_half(work: Path, scratch: Path, group: str, half: int, **options: Any) -> np.ndarray:
    """(speakers, 2): the interval from each speaker's even utterances (half 0) or odd ones (half 1)."""
    keys = []
    for utterances in read_map(scratch / group / "spk2utt").values():
        keys += utterances.split()[half::2]
    write_lines(scratch / "list", keys)
    vtln.subset_data(scratch / group, scratch / "list", scratch / "half")
    found = vtln.estimate(scratch / "half", work / "data/lang", scratch / f"{group}_ali", scratch / "out", **options)
    return np.array(list(found.intervals.values()))


def calibration(work: Path, scratch: Path) -> None:
    """How often the intervals from disjoint halves of a speaker's data are consistent."""
    print("| speech frames in each half | pure warp | --refine=auto --pool=false | pairs |")
    for frames in (40, 200, None):
        shares = []
        for options in ({}, {"refine": "auto", "pool": False}):
            agreements = []
            for group in GROUPS:
                even = intervals_of_half(work, scratch, group, half=0, max_frames=frames, **options)
                odd = intervals_of_half(work, scratch, group, half=1, max_frames=frames, **options)
                # If both are 90% intervals, their centres differ by less than this nine times in ten.
                bound = np.hypot((even[:, 1] - even[:, 0]) / 2, (odd[:, 1] - odd[:, 0]) / 2)
                agreements += list(np.abs(even.mean(axis=1) - odd.mean(axis=1)) <= bound)
            shares.append(f"{100 * np.mean(agreements):.0f}%")
        print(f"| {frames or 'all'} | {' | '.join(shares)} | {len(agreements)} |", flush=True)


def no_harm(work: Path, scratch: Path) -> None:
    """Adults whom the model has not heard, on the protocol's sentences."""
    lang = work / "data/lang"
    model = work / "exp/kaldi/mono"
    systems = {
        "pure warp, five utterances": {},
        "refined, five utterances": {"refine": "auto"},
        "refined, one word": {"refine": "auto", "max_frames": 40},
        "refined, one word, lone": {"refine": "auto", "max_frames": 40, "pool": False},
    }
    for group in ADULTS:
        for name in ("adapt", "sentences"):
            vtln.subset_data(scratch / group, scratch / f"corpus/{group}/{name}.list", scratch / name)
        scores = {}
        for name, options in {"none": None, **systems}.items():
            transforms = None
            if options is not None:
                transforms = scratch / "out"
                vtln.estimate(scratch / "adapt", lang, scratch / f"{group}_ali", transforms, **options)
            vtln.decode(
                model / "graph_sentences", scratch / "sentences", model, scratch / "decode", transform_dir=transforms
            )
            found = vtln.score(scratch / "sentences", scratch / "decode/hyp.txt")
            scores[name] = found
            print(f"| {group} | {name} | {found.wer:.1f} | p = {found.p_value(scores['none']):.2f} |", flush=True)


def jacobian() -> None:
    """Fig. 6 of Pitz and Ney: -log|det A| for 16 coefficients."""
    config = vtln.MfccConfig(num_ceps=16)
    warps = (0.8, 0.85, 0.9, 0.95, 1, 1.05, 1.1, 1.15, 1.2)
    print("| warp |", " | ".join(map(str, warps)), "|")
    for form in ("cepstrum-to-cepstrum", "mfcc-to-mfcc"):
        cells = []
        for warp in warps:
            matrix = pitz_ney.FORMS[form](config, make_warp(config, warp, "piecewise"), 16)
            _, log_determinant = np.linalg.slogdet(matrix)
            cells.append(f"{abs(log_determinant):.2f}")
        print(f"| {form} | {' | '.join(cells)} |")


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    corpus = Path(sys.argv[1]).resolve()
    work = Path(sys.argv[2]).resolve()
    logging.disable(logging.WARNING)
    os.chdir(work)  # for conf/mfcc.conf
    jacobian()
    with tempfile.TemporaryDirectory() as scratch:
        prepare(corpus, work, Path(scratch))
        for part in (calibration, yoma, no_harm):
            part(work, Path(scratch))


if __name__ == "__main__":
    main()
