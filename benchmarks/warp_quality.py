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

import numpy as np

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_map, write_lines
from kaldi_vtlnlt.warping.functions import make_warp
from kaldi_vtlnlt.warping.methods import pitz_ney

GROUPS = ("men", "women", "children")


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
        by_speaker = []
        for group in GROUPS[:2]:
            inputs = scratch / group, work / "data/lang", scratch / f"{group}_ali", scratch / "out"
            warps = function(*inputs, per_utterance=True, max_warp=1.2, **options).warps
            by_speaker.append(
                [np.array([warps[key] for key in keys.split()]) for keys in read_map(inputs[0] / "spk2utt").values()]
            )
        spreads = " | ".join(f"{np.mean([own.std() for own in group]):.3f}" for group in by_speaker)
        print(f"| {name} | {spreads} | {gender_error(*by_speaker):.1f} |")


def gender_error(men: list[np.ndarray], women: list[np.ndarray]) -> float:
    """Each speaker's utterances are classified by the threshold that is best for all other speakers."""
    thresholds = np.arange(0.71, 1.2, 0.02)
    errors = np.array(
        [(own[:, None] < thresholds).sum(axis=0) for own in men]
        + [(own[:, None] > thresholds).sum(axis=0) for own in women]
    )
    held_out = [own[(errors.sum(axis=0) - own).argmin()] for own in errors]
    return 100 * sum(held_out) / sum(map(len, men + women))


def calibration(work: Path, scratch: Path) -> None:
    """How often the intervals from disjoint halves of a speaker's data are consistent."""
    print("| speech frames in each half | pure warp | --refine=auto --pool=false | pairs |")
    for frames in (40, 200, None):
        shares = []
        for options in ({}, {"refine": "auto", "pool": False}):
            agreements = []
            for group in GROUPS:
                halves = []
                for half in (0, 1):
                    keys = [
                        key for own in read_map(scratch / group / "spk2utt").values() for key in own.split()[half::2]
                    ]
                    write_lines(scratch / "list", keys)
                    vtln.subset_data(scratch / group, scratch / "list", scratch / "half")
                    inputs = scratch / "half", work / "data/lang", scratch / f"{group}_ali", scratch / "out"
                    halves.append(
                        np.array(list(vtln.estimate(*inputs, max_frames=frames, **options).intervals.values()))
                    )
                # If both are 90% intervals, their centres differ by less than this nine times in ten.
                bound = np.hypot(*(np.diff(half)[:, 0] / 2 for half in halves))
                agreements += list(np.abs(halves[0].mean(axis=1) - halves[1].mean(axis=1)) <= bound)
            shares.append(f"{100 * np.mean(agreements):.0f}%")
        print(f"| {frames or 'all'} | {' | '.join(shares)} | {len(agreements)} |", flush=True)


def no_harm(work: Path, scratch: Path) -> None:
    """Adults whom the model has not heard, on the protocol's sentences."""
    lang, model = work / "data/lang", work / "exp/kaldi/mono"
    systems = {
        "pure warp, five utterances": {},
        "refined, five utterances": {"refine": "auto"},
        "refined, one word": {"refine": "auto", "max_frames": 40},
        "refined, one word, lone": {"refine": "auto", "max_frames": 40, "pool": False},
    }
    for group in GROUPS[:2]:
        for name in ("adapt", "sentences"):
            vtln.subset_data(scratch / group, scratch / f"corpus/{group}/{name}.list", scratch / name)
        scores = {}
        for name, options in {"none": None, **systems}.items():
            transforms = None if options is None else scratch / "out"
            if transforms:
                vtln.estimate(scratch / "adapt", lang, scratch / f"{group}_ali", transforms, **options)
            vtln.decode(
                model / "graph_sentences", scratch / "sentences", model, scratch / "decode", transform_dir=transforms
            )
            found = scores[name] = vtln.score(scratch / "sentences", scratch / "decode/hyp.txt")
            print(f"| {group} | {name} | {found.wer:.1f} | p = {found.p_value(scores['none']):.2f} |", flush=True)


def jacobian() -> None:
    """Fig. 6 of Pitz and Ney: -log|det A| for 16 coefficients."""
    config, warps = vtln.MfccConfig(num_ceps=16), (0.8, 0.85, 0.9, 0.95, 1, 1.05, 1.1, 1.15, 1.2)
    print("| warp |", " | ".join(map(str, warps)), "|")
    for form in ("cepstrum-to-cepstrum", "mfcc-to-mfcc"):
        matrices = (pitz_ney.FORMS[form](config, make_warp(config, warp, "piecewise"), 16) for warp in warps)
        print(f"| {form} |", " | ".join(f"{abs(np.linalg.slogdet(matrix)[1]):.2f}" for matrix in matrices), "|")


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    corpus, work = (Path(argument).resolve() for argument in sys.argv[1:])
    logging.disable(logging.WARNING)
    os.chdir(work)  # for conf/mfcc.conf
    jacobian()
    with tempfile.TemporaryDirectory() as scratch:
        prepare(corpus, work, Path(scratch))
        for part in (calibration, yoma, no_harm):
            part(work, Path(scratch))


if __name__ == "__main__":
    main()
