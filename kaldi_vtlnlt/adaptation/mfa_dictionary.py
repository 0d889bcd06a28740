"""A pronunciation dictionary of Montreal Forced Aligner (MFA), and the lang directory that is built from it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

from ..engine.bindings import write_fst
from ..engine.graph import RESERVED_WORDS, Pronunciation, add_disambig_symbols, check_pronunciation, lexicon_fst
from ..importers.mfa_words import NOISE_WORDS, UNKNOWN, MfaVocabulary, normalise
from ..kaldi.model.mfa import read_phones
from ..kaldi.model.settings import read_mfa_meta
from ..support.errors import abbreviate_keys, log, require
from ..support.textfile import c_sorted, read_lines, write_lines

_PROBABILITY = re.compile(r"\d+\.\d+(e-?\d+)?|1")
_MOST_PROBABILITIES = 4  # of the pronunciation, of silence after it, and two corrections for silence before it
_SEGMENTED_LANGUAGES = ("chinese", "japanese", "korean", "thai")


class Dictionary:
    """An MFA pronunciation dictionary. As in MFA, case is ignored, and entries with unknown phones are dropped."""

    def __init__(self, path: Path, model_dir: Path) -> None:
        self.path = path
        self.phones = phones = read_phones(model_dir)
        known_phones = set(map(phones.plain, phones.ids))
        entries = list(_read_entries(path))
        self.pronunciations: dict[str, list[tuple[str, ...]]] = {}
        for word, variant in entries:
            if known_phones.issuperset(variant):
                self.pronunciations.setdefault(word, []).append(variant)
        foreign = sorted({phone for _, variant in entries for phone in variant} - known_phones)
        left_out = len(entries) - sum(map(len, self.pronunciations.values()))
        problem = f"{path}: {left_out} of its {len(entries)} entries have phones that the model lacks"
        require(left_out < len(entries) / 2, f"{problem}: {abbreviate_keys(foreign)}. Is it this model's dictionary?")
        if foreign:
            log.warning("%s, and are left out: %s.", problem, abbreviate_keys(foreign))

        noise = phones.noise if phones.noise in known_phones else phones.silence
        self._lexicon = self.pronunciations | {word: [(noise,)] for word in NOISE_WORDS}
        is_unspaced = read_mfa_meta(model_dir).get("language") in _SEGMENTED_LANGUAGES
        self.vocabulary = MfaVocabulary(self._lexicon, phones.non_speech, is_unspaced)

    def write_lang(self, words: Iterable[str], lang: Path) -> None:
        """Write a minimal lang directory for aligning and decoding, with those `words` that are in the dictionary.

        All noise words map to the OOV word. The unigram graph omits that word, because its phone would match any
        speech.
        """
        known = [UNKNOWN, *c_sorted(set(words) & self._lexicon.keys() - {*NOISE_WORDS})]
        lexicon = [
            Pronunciation(word, self._with_positions(variant))
            for word in known
            for variant in dict.fromkeys(self._lexicon[word])
        ]
        disambiguated, symbols = add_disambig_symbols(lexicon)
        phones, silence = self.phones, self.phones.silence
        disambig_ids = {symbol: number for number, symbol in enumerate(symbols, max(phones.ids.values()) + 1)}
        phone_ids = phones.ids | disambig_ids
        word_ids = {word: number for number, word in enumerate(["<eps>", *known, "#0"])}
        silence_ids = [number for name, number in phones.ids.items() if phones.plain(name) in phones.non_speech]

        write_lines(lang / "words.txt", [f"{word} {number}" for word, number in word_ids.items()])
        write_lines(lang / "phones.txt", [f"{name} {number}" for name, number in phone_ids.items() if name])
        write_lines(lang / "phones/optional_silence.txt", [silence])
        write_lines(lang / "oov.int", [word_ids[UNKNOWN]])
        write_lines(lang / "phones/silence.csl", [":".join(map(str, silence_ids))])
        write_lines(lang / "phones/disambig.int", disambig_ids.values())
        write_fst(lexicon_fst(lexicon, phone_ids, word_ids, silence), lang / "L.fst")
        write_fst(lexicon_fst(disambiguated, phone_ids, word_ids, silence, symbols[-1]), lang / "L_disambig.fst")

    def _with_positions(self, phones: tuple[str, ...]) -> tuple[str, ...]:
        """Add the word-position suffixes _B, _I, _E and _S, if the model has position-dependent phones."""
        if not self.phones.has_positions:
            return phones
        positions = "S" if len(phones) == 1 else "B" + "I" * (len(phones) - 2) + "E"
        return tuple(f"{phone}_{position}" for phone, position in zip(phones, positions, strict=True))


def _read_entries(path: Path) -> Iterable[Pronunciation]:
    """Yield a dictionary file's pronunciations. Each line has a word, up to four ignored probabilities, and phones."""
    require(
        path.suffix not in (".yaml", ".yml"), f"--dictionary={path}: pass one of its dictionaries, with --speakers."
    )
    lines = read_lines(path)
    require(lines, f"{path}: the dictionary is empty.")
    for line in lines:
        word, *rest = line.split() or [""]
        first_phone = 0
        while first_phone < min(len(rest), _MOST_PROBABILITIES) and _PROBABILITY.fullmatch(rest[first_phone]):
            first_phone += 1
        check_pronunciation(word, rest[first_phone:], path)
        word = normalise(word)
        if word not in RESERVED_WORDS and " " not in word:  # NFKC turns a lone accent into a space and a mark
            yield Pronunciation(word, tuple(rest[first_phone:]))
