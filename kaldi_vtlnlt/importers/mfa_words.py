"""Splitting a transcript into words as Montreal Forced Aligner (MFA) does with its default settings.

MFA aligns every token. A bracketed or out-of-vocabulary (OOV) word gets the noise phone, and digits are not read aloud.
Dropping such a token would give its frames to the neighbouring phones.

One rule differs from MFA's: a dictionary word between white space is kept, whatever punctuation or brackets it holds.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from ..support.errors import log, shorten
from .words import Vocabulary

UNKNOWN, BRACKETED, LAUGHTER, CUTOFF = NOISE_WORDS = ("<unk>", "[bracketed]", "[laughter]", "<cutoff>")

_PUNCTUATION = (
    r'\s!"#$%&*+,.:;=?@\\|~'
    "\u00a1\u00ab\u00bb\u00bf\u060c\u061f\u06d4\u0964\u2013\u2014\u2015\u201a\u201c\u201d\u201e\u2032\u2039\u203a"
    "\u2192\u266a\u27e8\u27e9\u3001\u3002\u300c-\u3011\u301d\u301f\u30fb"
)
_HYPHEN = "[-/]"
_OPEN, _CLOSE = r"[<\[{(]", r"[>\]})]"

_BREAK = re.compile(f"[{_PUNCTUATION}]+")
_CHUNK = re.compile(r"\S+")
_ORDINARY_WORD = re.compile(r"[\w'/-]+")  # in running text, its apostrophe may be a quotation mark
_IN_BRACKETS = re.compile(f"{_OPEN}.*?{_CLOSE}+")
# An unclosed bracket matches to the end of its line, so that the search does not start again at every later one.
_FROM_BRACKET = re.compile(f"{_OPEN}.*?(?:(?P<close>{_CLOSE}+)|$)", re.MULTILINE)
_BREAK_IN_BRACKETS = re.compile(f"[{_PUNCTUATION}'/()-](?!$)")
_LAUGHTER = re.compile(f"{_OPEN}(laugh(ing|ter)?|lachen|lg){_CLOSE}")
_CUTOFF = re.compile(f"{_OPEN}(cutoff|hes(itation)?)([-_].+)?{_CLOSE}$")
_HYPHENS_BEFORE = rf"(?:(?<!\W{_HYPHEN}){_HYPHEN}+)?"  # the lookbehind has a run of hyphens searched only once
_QUOTED = re.compile(rf"(?<!\w){_HYPHENS_BEFORE}'{_HYPHEN}*([^-/']+){_HYPHEN}*'{_HYPHEN}*(?!\w)")
_COMPOUND_BREAK = re.compile(rf"(?<=\w){_HYPHEN}(?=\w|$)")


def normalise(text: str) -> str:
    """Normalise a transcript or dictionary word as MFA does: NFKC, lower case and straight apostrophes."""
    lower = unicodedata.normalize("NFKC", text).lower().replace("i\u0307", "i")
    return lower.replace("\u2018", "'").replace("\u2019", "'")


class MfaVocabulary(Vocabulary):
    """The words of an MFA dictionary.

    Args:
        pronunciations: The phone sequences of each word, which must be normalised and include the `NOISE_WORDS`.
        silence_phones: The phones of silence and noise.
        is_unspaced: Whether MFA has a word segmenter for the model's language. If so, a dictionary-based
            segmenter is used in its place.
    """

    def __init__(
        self,
        pronunciations: Mapping[str, Collection[Sequence[str]]],
        silence_phones: Collection[str],
        is_unspaced: bool = False,
    ) -> None:
        super().__init__(pronunciations, pronunciations, silence_phones)
        self._is_unspaced = is_unspaced
        self._proclitics = sorted(word for word in pronunciations if word.endswith("'"))  # such as l'
        self._enclitics = sorted((word for word in pronunciations if word.startswith("'")), key=len, reverse=True)
        self._has_warned = False

    def __contains__(self, word: str) -> bool:
        return word in self._words or normalise(word) in self._words

    def spell(self, text: str) -> list[str]:
        """Split a transcript into the words that MFA aligns.

        >>> words = MfaVocabulary(dict.fromkeys(["a", "dog", "'s", "x", *NOISE_WORDS], [("spn",)]), ["spn"])
        >>> words.spell("A dog's x-ray, (child laughs) <unk> 3!")
        ['a', 'dog', "'s", 'x', 'ray', '[bracketed]', '<unk>', '3']
        """
        text = normalise(text)
        words = self._split_text(text, self._words)
        if not self._has_warned:
            self._warn_of_punctuation(text, words)
        return words

    def _split_text(self, text: str, kept: Collection[str]) -> list[str]:
        """Split a normalised transcript by MFA's rules, but treat punctuation inside the words in `kept` as letters."""
        if all(chunk in kept for chunk in text.split()):
            return text.split()

        def as_letters(chunk: re.Match[str]) -> str:
            return "a" * len(chunk[0]) if chunk[0] in kept and not _ORDINARY_WORD.fullmatch(chunk[0]) else chunk[0]

        # The patterns search a copy in which those words are plain letters, and the text is edited at the same places.
        masked = _CHUNK.sub(as_letters, text)
        characters, mask = list(text), list(masked)
        for match in _FROM_BRACKET.finditer(masked):
            if match["close"]:
                place = slice(*match.span())
                characters[place] = mask[place] = self._as_one_token(text[place])
        for match in _QUOTED.finditer("".join(mask)):
            for position in (*range(match.start(), match.start(1)), *range(match.end(1), match.end())):
                characters[position] = ""
        words = []
        for chunk in "".join(characters).split():
            if chunk in kept:
                words.append(chunk)
            else:
                words += [
                    word for token in _BREAK.split(chunk) if token.strip("-/'") for word in self._token_words(token)
                ]
        return words

    def _as_one_token(self, span: str) -> str:
        return span if span in self._words else span[0] + _BREAK_IN_BRACKETS.sub("_", span[1:])

    def _warn_of_punctuation(self, text: str, words: Sequence[str]) -> None:
        """Warn, once, if MFA would not keep one of the dictionary words that `text` was split into."""
        marked = Counter(word for word in words if word in self._words and not word.isalnum())
        if marked and (lost := marked - Counter(self._split_text(text, ()))):
            log.warning(
                "the dictionary has words with punctuation or brackets, such as %s. They are kept whole here, but MFA"
                " changes or drops them unless its --config_path sets 'punctuation', 'word_break_markers', 'brackets'"
                " and 'clitic_markers' without those characters.",
                shorten(next(iter(lost))),
            )
            self._has_warned = True

    def _token_words(self, token: str) -> list[str]:
        if token in self._words:
            return [token]
        if token == "<eps>":  # a pause, which may follow any word anyway
            return []
        if token in ("<s>", "</s>"):
            return [UNKNOWN]
        for pattern, word in ((_CUTOFF, CUTOFF), (_LAUGHTER, LAUGHTER), (_IN_BRACKETS, BRACKETED)):
            if pattern.match(token):
                return [word]
        if self._is_unspaced:
            return super().spell(token)
        parts = [word for part in _COMPOUND_BREAK.split(token) if part for word in self._split_clitics(part)]
        return parts if any(part in self._words for part in parts) else [token]

    def _split_clitics(self, word: str) -> list[str]:
        """Split off the clitics that the dictionary lists, such as l' and 's, and drop a stray apostrophe."""
        if "'" not in word:
            return [word]
        unquoted = word[1:] if word.startswith("'") else word.removesuffix("'")
        if unquoted != word and unquoted in self._words:
            return [unquoted]
        before: list[str] = []
        after: list[str] = []
        while clitic := next((each for each in self._proclitics if re.match(rf"{re.escape(each)}\w", word)), None):
            before.append(clitic)
            word = word.removeprefix(clitic)
            if word in self._words:
                break
        while clitic := next((each for each in self._enclitics if re.search(rf"\w{re.escape(each)}$", word)), None):
            after.insert(0, clitic)
            word = word.removesuffix(clitic)
            if word in self._words:
                break
        stem = word.removeprefix("'").removesuffix("'")
        return [*before, *filter(None, [stem]), *after]
