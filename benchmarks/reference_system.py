"""The children's benchmark on the models that real Kaldi trained: the first table of docs/results.md.

Usage: python benchmarks/reference_system.py [words that a row's name must contain]
"""

from __future__ import annotations

import logging
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import kaldi_vtlnlt as vtln

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests/helpers"))
from benchmark import word_error_rate
from running import SHARED

TASKS = {"mono": ("digits", "sentences"), "tri_lda": ("digits",)}
REFINED = {"refine": "auto"}
ROWS: dict[str, dict[str, Any] | None] = {
    "no adaptation": None,
    "pure warp, five utterances": {},
    "pure warp, one word": {"max_frames": 40},
    "refined, five utterances": REFINED,
    "refined, one word": REFINED | {"max_frames": 40},
    "refined, lone, five utterances": REFINED | {"pool": False},
    "refined, lone, one word": REFINED | {"pool": False, "max_frames": 40},
}


def error_rates(work: str, options: dict[str, Any] | None) -> list[float]:
    """One row: each system's tasks, after `estimate` with these options, or unadapted if they are None."""
    rates = []
    for system, tasks in TASKS.items():
        transform_dir = None
        if options is not None:
            transform_dir = Path(work, "out")
            vtln.estimate("data/children", "data/lang", f"exp/{system}_ali_adapt", transform_dir, **options)
        for task in tasks:
            rates.append(word_error_rate(work, task, system, transform_dir=transform_dir))
    return rates


def main() -> None:
    logging.disable(logging.WARNING)
    os.chdir(SHARED / "kaldi-reference")
    with tempfile.TemporaryDirectory() as work:
        for name, options in ROWS.items():
            if all(word in name for word in sys.argv[1:]):
                cells = [f"{rate:.1f}" for rate in error_rates(work, options)]
                print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
