"""The children's benchmark on a system that Kaldi trained, decoded with the kaldi-decoder wheel."""

import shutil
from pathlib import Path

import kaldi_vtlnlt as vtln

TASKS = {"digits": ("HCLG_digits.fst", 0.05, 20), "sentences": ("HCLG_unigram.fst", 0.0833, 12)}


def word_error_rate(work, task, model="mono", data="data/children", **adaptation):
    """To be called in `kaldi-reference`, or for the digits in `tests/fixtures/kaldi`."""
    graph, scale, beam = TASKS[task]
    work = Path(work) / "benchmark"
    (work / "graph").mkdir(parents=True, exist_ok=True)
    shutil.copyfile(f"exp/{model}/{graph}", work / "graph/HCLG.fst")
    shutil.copyfile("data/lang/words.txt", work / "graph/words.txt")
    vtln.subset_data(data, f"data/children/{task}.list", work / "data")
    vtln.decode(
        work / "graph", work / "data", f"exp/{model}", work / "out", acoustic_scale=scale, beam=beam, **adaptation
    )
    return vtln.score(work / "data", work / "out/hyp.txt").wer
