"""Finding the hypotheses of a decode directory: in Kaldi's scoring output, in our hyp.txt, or in the lattices."""

from __future__ import annotations

import filecmp
import re
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..kaldi.model.expdir import has_lattices, lattice_files, read_symbols
from ..kaldi.model.settings import recipe_dirs
from ..kaldi.tables.lattice_paths import best_words
from ..kaldi.tables.lattices import read_lattice
from ..kaldi.tables.reader import Reader
from ..kaldi.tables.reading import read_table
from ..support.errors import VtlnError, require
from ..support.textfile import fields, parse_integer, read_bytes, read_map, to_text

# The range of Kaldi's steps/score_kaldi.sh.
MIN_LM_WEIGHT = 7
MAX_LM_WEIGHT = 17

_WER_FILE = re.compile(r"wer_(?P<weight>[\d.]+)(?:_(?P<penalty>-?[\d.]+))?")
_WER_LINE = re.compile(rb"^%WER (\d+(?:\.\d+)?)", re.MULTILINE)
_WORDS_OPTION = re.compile(rb"--word-symbol-table=(\S+)")


class Hypotheses(NamedTuple):
    source: str  # the description of these hypotheses in messages
    texts: dict[str, str]  # by utterance
    filtered_references: Path | None = None  # the references as Kaldi's scoring script filtered them


def read_decode_dir(directory: Path, words: Path | None, lm_weights: Sequence[int] | None) -> list[Hypotheses]:
    """Read a decode directory's hypotheses: one set, or from its lattices one set for each LM weight.

    Args:
        directory: The output of one of Kaldi's decoding scripts, of decode_vtln.sh or of `decode`.
        words: The symbol table, where word ids have to be looked up. By default it is that of the decoding graph.
        lm_weights: If given, the lattices are read even if the directory has been scored.

    Raises:
        VtlnError: If the directory has no hypotheses, or their symbol table cannot be found.
    """
    if lm_weights is None:
        scored = _best_of_kaldis_scoring(directory, words)
        if scored:
            return [scored]
        if (directory / "hyp.txt").exists():
            return [Hypotheses(str(directory / "hyp.txt"), read_map(directory / "hyp.txt", allow_empty=True))]
        require(has_lattices(directory), f"{directory}: not a decode directory: it has no hyp.txt and no lat.1.gz.")
    return _from_lattices(directory, words, lm_weights or range(MIN_LM_WEIGHT, MAX_LM_WEIGHT + 1))


def _best_of_kaldis_scoring(directory: Path, words: Path | None) -> Hypotheses | None:
    """Read the hypotheses of the best wer_* file. Return None if the scoring script did not keep them."""
    wers = {}
    for file in sorted(directory.glob("wer_*")):
        if _WER_FILE.fullmatch(file.name) and file.is_file() and (line := _WER_LINE.search(read_bytes(file))):
            wers[file.name] = float(line[1])
    best = _WER_FILE.fullmatch(min(wers, key=wers.__getitem__, default=""))
    if not best:
        return None
    stem = ".".join(filter(None, best.groups()))
    # The first is that of steps/score_kaldi.sh, and the others are those of older recipes' local/score.sh.
    places = [
        f"scoring_kaldi/penalty_{best['penalty']}/{best['weight']}.txt",
        f"scoring/{stem}.txt",
        f"scoring/{stem}.tra",
    ]
    for place in places:
        file = directory / place
        if not file.is_file():
            continue
        texts = read_map(file, allow_empty=True)
        if file.suffix == ".tra":
            table = _WordTable(words or _find_words(directory))
            for key, ids in texts.items():
                where = f"{file}: key {key}"
                texts[key] = table.spell([parse_integer(word, where) for word in fields(ids)], where)
        references = directory / place.partition("/")[0] / "test_filt.txt"
        return Hypotheses(str(file), texts, references if references.is_file() else None)
    return None


def _from_lattices(directory: Path, words: Path | None, lm_weights: Sequence[int]) -> list[Hypotheses]:
    files = lattice_files(directory)
    table = _WordTable(words or _find_words(directory))
    candidates = [Hypotheses(f"{directory}/lat.*.gz at LM weight {weight}", {}) for weight in lm_weights]
    for file in files:
        for key, paths in read_table(f"ark:{file}", partial(_read_best_words, lm_weights)):
            require(key not in candidates[0].texts, f"{file}: key {key}: an earlier archive has it too.")
            for candidate, path in zip(candidates, paths, strict=True):
                candidate.texts[key] = table.spell(path, f"{file}: key {key}")
    return candidates


def _read_best_words(lm_weights: Sequence[int], reader: Reader) -> list[list[int]]:
    return best_words(read_lattice(reader), lm_weights)


class _WordTable:
    def __init__(self, path: Path) -> None:
        self._path = path / "words.txt" if path.is_dir() else path
        self._words = {number: word for word, number in read_symbols(self._path).items()}

    def spell(self, ids: Iterable[int], where: str) -> str:
        try:
            return " ".join(self._words[number] for number in ids)
        except KeyError as error:
            raise VtlnError(f"{where}: word {error} is not in {self._path}. Pass the graph's as --words.") from error


def _find_words(directory: Path) -> Path:
    """Return the words.txt that the decoder's log names, or else the words.txt shared by all graphs of the model."""
    log_file = directory / "log/decode.1.log"
    logged = _WORDS_OPTION.search(read_bytes(log_file)) if log_file.is_file() else None
    if logged:
        for recipe in recipe_dirs(directory):
            if (recipe / to_text(logged[1])).is_file():
                return recipe / to_text(logged[1])
    tables = sorted(directory.resolve().parent.glob("graph*/words.txt"))
    require(
        tables and all(filecmp.cmp(tables[0], table, shallow=False) for table in tables),
        f"{directory}: cannot tell which words.txt its word ids refer to. Pass the graph's as --words.",
    )
    return tables[0]
