"""The aligner's pronunciation dictionaries, and a lang directory of the few words that a corpus has."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from ...engine.bindings import write_fst
from ...engine.graph import RESERVED_WORDS, Pronunciation, add_disambig_symbols, lexicon_fst
from ...kaldi.model.mfa import read_phones
from ...kaldi.model.settings import read_aligner_meta
from ...support.errors import abbreviate_keys, log, require
from ...support.textfile import c_sorted, read_lines, write_lines
from ..corpus.words import Vocabulary

_UNKNOWN = "<unk>"
_PROBABILITY = re.compile(r"\d+\.\d+|1")
_MOST_PROBABILITIES = 4  # of the pronunciation, of silence after it, and two corrections for silence before it
_POSITION = re.compile(r"_[BIES]$")


class Dictionary:
    """The pronunciations that a model can say. As in the aligner, case does not count, and others are left out."""

    def __init__(self, path: Path, model_dir: Path) -> None:
        self.path = path
        meta = read_aligner_meta(model_dir)
        self._phone_ids = read_phones(model_dir)
        self._silence = str(meta.get("optional_silence_phone", "sil"))
        self._noise = str(meta.get("oov_phone", "spn"))
        require(self._silence in self._phone_ids, f"{model_dir}: its phones lack the silence, {self._silence}.")
        phones = {_POSITION.sub("", name) for name in self._phone_ids}
        self._has_positions = len(phones) < len(self._phone_ids)
        if self._noise not in phones:
            self._noise = self._silence

        entries = list(_read_entries(path))
        self.pronunciations: dict[str, list[tuple[str, ...]]] = {}
        for word, said in entries:
            if phones.issuperset(said):
                self.pronunciations.setdefault(word, []).append(said)
        foreign = sorted({phone for _, said in entries for phone in said} - phones)
        left_out = len(entries) - sum(map(len, self.pronunciations.values()))
        problem = f"{path}: {left_out} of its {len(entries)} entries have phones that the model lacks"
        require(left_out < len(entries) / 2, f"{problem}: {abbreviate_keys(foreign)}. Is it this model's dictionary?")
        if foreign:
            log.warning("%s, and are left out: %s.", problem, abbreviate_keys(foreign))

    @property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.pronunciations)

    def write_lang(self, words: Iterable[str], lang: Path) -> None:
        """Write what aligning and decoding need of a lang directory, for those of these words that are known."""
        known = c_sorted(set(words) & self.pronunciations.keys() - {_UNKNOWN})
        lexicon = [Pronunciation(_UNKNOWN, self._in_word((self._noise,)))]
        for word in known:
            lexicon += [Pronunciation(word, self._in_word(said)) for said in dict.fromkeys(self.pronunciations[word])]
        disambiguated, symbols = add_disambig_symbols(lexicon)
        first_free = max(self._phone_ids.values()) + 1
        disambig_ids = {symbol: number for number, symbol in enumerate(symbols, first_free)}
        phone_ids = self._phone_ids | disambig_ids
        word_ids = {word: number for number, word in enumerate(["<eps>", _UNKNOWN, *known, "#0"])}
        no_speech = (self._silence, self._noise, "sp")
        silence_ids = [number for name, number in self._phone_ids.items() if _POSITION.sub("", name) in no_speech]

        write_lines(lang / "words.txt", [f"{word} {number}" for word, number in word_ids.items()])
        write_lines(lang / "oov.int", [word_ids[_UNKNOWN]])
        write_lines(lang / "phones/silence.csl", [":".join(map(str, silence_ids))])
        write_lines(lang / "phones/disambig.int", disambig_ids.values())
        write_fst(lexicon_fst(lexicon, phone_ids, word_ids, self._silence), lang / "L.fst")
        write_fst(lexicon_fst(disambiguated, phone_ids, word_ids, self._silence, symbols[-1]), lang / "L_disambig.fst")

    def _in_word(self, phones: tuple[str, ...]) -> tuple[str, ...]:
        """Mark each phone as the word's beginning, inside or end, or as a single one, if the model tells them apart."""
        if not self._has_positions:
            return phones
        positions = "S" if len(phones) == 1 else "B" + "I" * (len(phones) - 2) + "E"
        return tuple(f"{phone}_{position}" for phone, position in zip(phones, positions, strict=True))


def _read_entries(path: Path) -> Iterable[Pronunciation]:
    """Read lines of a word, up to four probabilities, and phones. The probabilities are not used."""
    require(
        path.is_file(),
        f"--dictionary={path}: no such file, and the aligner has downloaded no dictionary of that name.",
    )
    require(path.suffix != ".yaml", f"--dictionary={path}: pass one of its dictionaries, with --speakers.")
    lines = read_lines(path)
    require(lines, f"{path}: the dictionary is empty.")
    for line in lines:
        word, *rest = line.split() or [""]
        first_phone = 0
        while first_phone < min(len(rest), _MOST_PROBABILITIES) and _PROBABILITY.fullmatch(rest[first_phone]):
            first_phone += 1
        require(rest[first_phone:], f"{path}: the word {word} has no phones.")
        if word not in RESERVED_WORDS:
            yield Pronunciation(unicodedata.normalize("NFKC", word).lower(), tuple(rest[first_phone:]))
