"""Building a `Vocabulary`, with pronunciations, from a lang directory or a Vosk model."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

from ..kaldi.model.expdir import read_integer_rows, read_symbols
from ..kaldi.model.fst import read_arcs, read_vosk_words
from ..kaldi.tables.reader import FormatError
from ..support.errors import VtlnError
from ..support.textfile import read_bytes, read_lines
from .words import Vocabulary

Pronunciations = dict[int, list[list[int]]]  # the phone ids of each variant, by word id


def lang_vocabulary(lang: Path) -> Vocabulary:
    """Read the words of a lang or graph directory, with their pronunciations if it has a lexicon.

    Raises:
        VtlnError: If words.txt is missing, or a file is damaged.
    """
    return Vocabulary(read_symbols(lang / "words.txt"), *_read_lexicon(lang), _read_pause_phones(lang))


def vosk_vocabulary(files: Mapping[str, Path], lang: Path | None = None) -> Vocabulary:
    """Read the vocabulary of a Vosk model. `files` maps names within the model, such as graph/words.txt, to paths.

    The pronunciations come from the lang directory `lang`, or else from the directory of words.txt. Small published
    models include no pronunciations.
    """
    words_file = files.get("graph/words.txt") or files.get("words.txt")
    directory = lang or (words_file.parent if words_file else None)
    return Vocabulary(read_vosk_words(files), *(_read_lexicon(directory) if directory else ({}, [])))


def _read_lexicon(lang: Path) -> tuple[dict[str, list[list[int]]], list[int]]:
    """Read the pronunciations by word, and the silence phones. Both are empty if the directory lacks either."""
    silence, align_lexicon = lang / "phones/silence.csl", lang / "phones/align_lexicon.int"
    if not (silence.exists() and (lang / "words.txt").exists()):
        return {}, []
    by_id: Pronunciations = {}
    if align_lexicon.exists():
        for row in read_integer_rows(align_lexicon):
            if len(row) > 2:  # the word twice, and then its phones
                by_id.setdefault(row[0], []).append(row[2:])
    elif (lang / "L.fst").exists():
        by_id = _read_lexicon_fst(lang / "L.fst")
    by_word = {word: by_id[number] for word, number in read_symbols(lang / "words.txt").items() if number in by_id}
    return by_word, [phone for row in read_integer_rows(silence) for phone in row]


def _read_pause_phones(lang: Path) -> list[int]:
    """List the phone ids of the optional silence and of its word-position variants, such as SIL, SIL_B and SIL_E."""
    if not ((lang / "phones/optional_silence.txt").exists() and (lang / "phones.txt").exists()):
        return []
    names = read_lines(lang / "phones/optional_silence.txt")
    phones = read_symbols(lang / "phones.txt")
    return [number for name, number in phones.items() if re.sub("_[BIES]$", "", name) in names]


def _read_lexicon_fst(path: Path) -> Pronunciations:
    """Recover the pronunciations from a lexicon FST, as phone id sequences by word id.

    A pronunciation is the input labels on the path from the arc that outputs the word to a state where the next word
    starts, without the optional silence.
    """
    try:
        arcs_of_state = read_arcs(read_bytes(path))
    except FormatError as error:
        raise VtlnError(f"{path}: {error}") from error
    starts = {state for state, arcs in enumerate(arcs_of_state) if any(arc.output for arc in arcs)}
    pronunciations: Pronunciations = {}
    for first in (arc for state in sorted(starts) for arc in arcs_of_state[state] if arc.output):
        chain = {first.target: first.input}  # the phone that leads into each state
        state = first.target
        while state not in starts and arcs_of_state[state]:
            # A word's last state forks. The branch without the optional silence has no phone, or ends the word at once.
            arc = min(arcs_of_state[state], key=lambda each: (each.target not in starts, each.input != 0))
            if arc.target in chain:
                break
            state = arc.target
            chain[state] = arc.input
        if phones := [phone for phone in chain.values() if phone]:
            pronunciations.setdefault(first.output, []).append(phones)
    return pronunciations
