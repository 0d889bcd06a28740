"""The model's vocabulary, which converts written transcripts to the model's words, and those to tokens for the WER.

The lexicon decides what a word is. A token is first looked up unchanged, and only an out-of-vocabulary (OOV) token is
normalised, split at punctuation, or dropped as an annotation.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property

from ..support.textfile import to_text
from .numerals import Numerals

_UNSPACED = (
    "\u3005-\u3007\u3400-\u9fff\U00020000-\U000323af\u3040-\u30ff"  # Han and kana
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"  # Thai, Lao, Myanmar and Khmer
    "\uac00-\ud7a3"  # Hangul has spaces, but Korean models split off a word's particles and suffixes
)
_UNSPACED_RUN = re.compile(f"([{_UNSPACED}]+)")
_UNIT = re.compile(f"[{_UNSPACED}]|[^{_UNSPACED}]+")
_LONGEST_WORD = 16  # characters, when segmenting a script without spaces

_TAG = r"<[^<>]*>|\[[^\[\]]*\]|\{[^{}]*\}|【[^【】]*】|!sil\b"  # such as <unk> or [child laughs]
_REMARK = r"\((?<!\(\()[^()\s]+(?: [^()\s]+){0,2}\)|\*[^*\s]+\*"  # (inaudible), *sighs*; a longer aside is read aloud
_NOT_SPOKEN = re.compile(f"({_TAG}|{_REMARK})", re.IGNORECASE)
_AROUND_WORDS = '.,;:!?"()\u201c\u201d\u201e\u00ab\u00bb'
_MAX_AROUND_WORD = 4  # punctuation marks on each side that a lookup tries to do without
_TOKEN = re.compile(r"\S+", re.ASCII)  # as in Kaldi, a word may hold a Unicode space
_COMMA_FIELD = re.compile(r"[^\s,]+")
_NO_WORD = re.compile(r"<eps>|</?s>|#\d+")  # symbols of words.txt that are not words

# Characters that are syntax in some transcript format, and letters in some lexicon. `Vocabulary.protect` replaces them
# by Unicode's noncharacters, which are reserved for such internal use.
_SYNTAX = ":<>{}[]()&*!#@+_^=/\\|$%\uff1a\u3010\u3011"
_STAND_INS = "".join(chr(0xFDD0 + number) for number in range(len(_SYNTAX)))
_PROTECT, _RESTORE = str.maketrans(_SYNTAX, _STAND_INS), str.maketrans(_STAND_INS, _SYNTAX)
_NUMBER = re.compile(r"(\d+(?:[.,]\d+)*(?:(?:st|nd|rd|th)\b)?)")
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u02bc\u00b4\u200b", "'''' ", "\u00ad\u200e\u200f\ufeff")
_ACCENTS = re.compile("[\u0300-\u036f\u0591-\u05c7\u064b-\u0652]")  # with the vowel points of Hebrew and Arabic

# Where several code pages give the same words, the first is taken.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("gb18030", "cp950", "cp932", "euc_jp", "cp949"),
    *("koi8_u", "cp866", "iso8859_2", "iso8859_5", "iso8859_7", "iso8859_15", "mac_roman", "mac_cyrillic", "cp850"),
)
_SEPARATORS = re.compile(rb"[\s,;:\"<>]+")  # bytes that are never part of a multi-byte character
_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # a byte that is not UTF-8, as `to_text` keeps it
_TOKENS_TO_JUDGE = 200  # the number of a file's words that decide its code page

# For a word whose pronunciation is not known. It is about the mean of running English text.
_PHONES_PER_WORD = 3.5


def plain_words(text: str) -> list[str]:
    """Split text into lower-case words without punctuation and tags, where no lexicon says otherwise.

    Word boundaries are arbitrary in a script without spaces, so there each character is a unit.

    >>> plain_words("'Well, it's twenty-one!' [laughs] 你好ok")
    ['well', "it's", 'twenty', 'one', '你', '好', 'ok']
    """
    return [unit for word in _split_at_punctuation(re.sub(_TAG, " ", _fold(text))) for unit in _UNIT.findall(word)]


def counting_unit(text: str) -> str:
    """Name the unit of the error rate for a text: "word", or "character" if its script mostly has no spaces."""
    units = plain_words(text)
    return "character" if sum(bool(_UNSPACED_RUN.match(unit)) for unit in units) > len(units) / 2 else "word"


def unprotected(text: str) -> str:
    """Undo `Vocabulary.protect`."""
    return text.translate(_RESTORE)


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY))


def _fold(text: str) -> str:
    return _normalised(text).casefold()


def _split_at_punctuation(text: str) -> list[str]:
    spaced = "".join(" " if _is_punctuation(character) else character for character in text)
    words = [word.strip("'\u200d\ufe0f") for word in spaced.split()]  # also what emoji leave behind
    return [word for word in words if word]


def _is_punctuation(character: str) -> bool:
    category = unicodedata.category(character)
    return character != "'" and (category[0] in "PS" or category == "Cc")


def _without_accents(word: str) -> str:
    # Turkish has two letters i, which case folding confuses.
    return _ACCENTS.sub("", unicodedata.normalize("NFD", word)).replace("\u0131", "i")


class Vocabulary:
    """The words of a model, which decide how a transcript is read: its tokens, numbers and code page.

    Args:
        words: The symbols of words.txt, or the words of a dictionary.
        pronunciations: The phone sequences of each word, as far as they are known. Phones may be names or ids.
        silence_phones: The phones of silence and noise. A word that has no other phones is not scored.
        pause_phones: The lexicon's optional silence, in each of its word positions.

    Attributes:
        pause_words: The words that consist of `pause_phones` only, such as SIL.
        code_pages: How often `decode` has chosen each code page.
        numbers: The words that `spell` has written for each number in digits.
    """

    def __init__(
        self,
        words: Iterable[str],
        pronunciations: Mapping[str, Collection[Sequence[object]]] | None = None,
        silence_phones: Collection[object] = (),
        pause_phones: Collection[object] = (),
    ) -> None:
        self._words = dict.fromkeys(word for word in words if not _NO_WORD.fullmatch(word))
        self._spellings = {_fold(word): word for word in self._words}
        self._num_phones: dict[str, int] = {}  # of the shortest spoken pronunciation; 0 for silence and noise
        self.pause_words: set[str] = set()
        silence, pauses = set(silence_phones), set(pause_phones)
        for word, variants in (pronunciations or {}).items():
            lengths = [len(phones) for phones in variants if not silence.issuperset(phones)]
            self._num_phones[word] = min(lengths, default=0)
            if not lengths and all(map(pauses.issuperset, variants)):
                self.pause_words.add(word)
        self.code_pages: Counter[str] = Counter()
        self.numbers: dict[str, str] = {}

    def __contains__(self, word: str) -> bool:
        return word in self._words or _fold(word) in self._spellings

    def has_every_token(self, text: str) -> bool:
        """Tell whether a text consists only of in-vocabulary words, apart from letter case."""
        return all(token in self for token in _TOKEN.findall(text))

    def has_speech(self, text: str) -> bool:
        """Tell whether a transcript has any word to score, and not just punctuation, annotations or silence."""
        return bool(self.scored_words(" ".join(self.spell(text))))

    def is_spoken_word(self, token: str) -> bool:
        """Tell whether a token is in the vocabulary, and is not a word for silence or noise."""
        return token in self and self.has_speech(token)

    def protect(self, text: str) -> str:
        """Hide the colons, brackets and similar characters of in-vocabulary words from parsers and patterns.

        `unprotected` restores them.

        >>> unprotected(re.sub("<.*?>", "", Vocabulary(["<a", "b>"]).protect("<a b> <cough>")))
        '<a b> '
        """

        def protect_token(match: re.Match[str]) -> str:
            token = match[0]
            if token == "-->" or token.translate(_PROTECT) == token:  # the arrow belongs to the times of subtitles
                return token
            word = self._word_in(token)
            return token.replace(word, word.translate(_PROTECT), 1) if word else token

        # The second pass finds a word that follows a comma directly, as the first word of an ASS subtitle does.
        return _COMMA_FIELD.sub(protect_token, _TOKEN.sub(protect_token, text))

    def spell(self, text: str) -> list[str]:
        """Split a transcript into words, in the model's spelling for those that it has.

        >>> Vocabulary(["A", "X-RAY", "SHIRT", "你好", "吗"]).spell("A x-ray, a T-shirt (laughs). 你好吗?")
        ['A', 'X-RAY', 'A', 't', 'SHIRT', '你好', '吗']
        >>> Vocabulary(["<a", "b>", "fo:r"]).spell("<a fo:r, b> <a cough>")
        ['<a', 'fo:r', 'b>', '<a', 'cough']
        """
        tokens = _TOKEN.findall(text)
        if all(token in self._words for token in tokens):
            return tokens
        text = self.protect(" ".join(token if token in self._words else _normalised(token) for token in tokens))
        words: list[str] = []
        for number, part in enumerate(map(unprotected, _NOT_SPOKEN.split(text))):
            if number % 2:  # an annotation, which the lexicon may have as a noise word
                words += [self._spelling_of(part)] if part in self else []
                continue
            for token in _TOKEN.findall(part):
                if word := self._word_in(token):
                    words.append(self._spelling_of(word))
                else:
                    words += [word for each in token.split() for word in self._spell_unknown(each)]
        return words

    def scored_words(self, transcript: str) -> list[str]:
        """List the units in which errors are counted, for a reference or hypothesis in the model's spelling.

        >>> Vocabulary(["S_IH", "SIL"], {"S_IH": [[2, 3]], "SIL": [[1]]}, [1]).scored_words("SIL S_IH x-ray")
        ['s_ih', 'x', 'ray']
        """
        return [unit for word in _TOKEN.findall(transcript) for unit in self._units(word)]

    def count_phones(self, transcript: str) -> float:
        """Count the phones in a transcript's scored words. The count is estimated where no pronunciation is known."""
        return sum(
            self._num_phones.get(word) or sum(min(len(unit), _PHONES_PER_WORD) for unit in self._units(word))
            for word in _TOKEN.findall(transcript)
        )

    def count_unknown(self, words: Iterable[str]) -> tuple[int, int]:
        """Return the numerator and denominator of the out-of-vocabulary (OOV) rate of `words`.

        Both are counted as for the WER: without silence and noise, and in characters for a script without spaces.
        """
        sizes = [(word in self, len(self._units(word))) for word in words]
        return sum(size for is_known, size in sizes if not is_known), sum(size for _, size in sizes)

    def _units(self, word: str) -> list[str]:
        if word not in self._words:
            return plain_words(word)
        if not self._is_spoken(word):
            return []
        return _UNIT.findall(word if word.casefold() in self._told_apart_by_case else word.casefold())

    @cached_property
    def _told_apart_by_case(self) -> set[str]:
        """The case-folded forms that several words share, as SAMPA's sIt and sit do. Folding would hide errors."""
        return {folded for folded, count in Counter(map(str.casefold, self._words)).items() if count > 1}

    def _is_spoken(self, word: str) -> bool:
        """Tell a real word from silence, noise and the OOV word: by its phones, or else by its spelling."""
        if word in self._num_phones and word.lower() != "<unk>":
            return self._num_phones[word] > 0
        is_punctuation = all(unicodedata.category(character)[0] == "P" for character in word)
        return not is_punctuation and not re.fullmatch(_TAG, word, re.IGNORECASE)

    def _word_in(self, token: str) -> str | None:
        """Find the vocabulary word that a token is, leaving off as little of the punctuation around it as possible."""
        if token in self:
            return token
        before = min(len(token) - len(token.lstrip(_AROUND_WORDS)), _MAX_AROUND_WORD)
        after = min(len(token) - len(token.rstrip(_AROUND_WORDS)), _MAX_AROUND_WORD)
        forms = [token[start : len(token) - cut] for start in range(before + 1) for cut in range(after + 1)]
        return max((form for form in forms if form.strip(_AROUND_WORDS) and form in self), key=len, default=None)

    def _spelling_of(self, word: str) -> str:
        """Give the model's spelling of a known word. A model may have US and us, so the writer's case comes first."""
        return next((form for form in (word, word.lower()) if form in self._words), "") or self._spellings[_fold(word)]

    def _spell_unknown(self, token: str) -> list[str]:
        """Split an OOV token at punctuation and numbers, and spell each part as the model does."""
        parts = [token, token.strip(_AROUND_WORDS), *_split_at_punctuation(token)]
        written = {_fold(form): form for part in parts for form in (part.lower(), part) if form in self._words}
        folded = self._words_of(token.casefold())
        return [written.get(word) or self._spellings.get(word) or self._match_without_accents(word) for word in folded]

    def decode(self, data: bytes) -> str:
        """Decode bytes as UTF-8, or else in the code page that gives the most in-vocabulary words."""
        try:
            return data.decode()
        except UnicodeDecodeError:
            tokens = [token for token in _SEPARATORS.split(data) if not token.isascii()][:_TOKENS_TO_JUDGE]
        code_page = max(_CODE_PAGES, key=lambda name: self._fit(token.decode(name, "replace") for token in tokens))
        if self._fit(map(to_text, tokens)) > self._fit(token.decode(code_page, "replace") for token in tokens):
            # Either the model's words are themselves in a code page, or this is UTF-8 with a stray byte.
            is_in_code_page = any(_STRAY_BYTE.search(word) for word in self._spellings)
            return to_text(data) if is_in_code_page else data.decode(errors="replace")
        self.code_pages[code_page] += 1
        return data.decode(code_page, "replace")

    def _fit(self, tokens: Iterable[str]) -> int:
        """Score how plausible a character encoding is, from the tokens that a file gives when decoded with it.

        The score sums the squared lengths of the in-vocabulary words. Long words weigh more because a wrong encoding
        also produces short words by chance.
        """
        score = 0
        for token in tokens:
            if not any(unicodedata.category(character) in ("So", "Sk", "Cc") for character in token):
                words = self._split(_fold(token))
                if not self._has_all(words):  # "caf" does not show that the next letter was decoded correctly
                    words = [word for word in words if word in self._spellings and not word.isascii()]
                score += sum(len(word) ** 2 for word in words)
        return score

    def _has_all(self, words: Iterable[str]) -> bool:
        return all(word in self._spellings for word in words)

    def _words_of(self, token: str) -> list[str]:
        """Split a case-folded token into words, and write out the numbers in it."""
        words = self._split(token)
        if self._has_all(words) and not re.search(r"\d[.,]\d", token):
            return words
        parts = _NUMBER.split(token)
        if len(parts) == 1:
            return words
        spelt = [word for part in parts for word in self._read_aloud(part) or self._split(part)]
        return spelt if self._has_all(spelt) or _UNSPACED_RUN.search(token) else words

    def _read_aloud(self, number: str) -> list[str]:
        """Take the first reading of a number for which the model has all the words."""
        if not _NUMBER.fullmatch(number):
            return []
        for reading in self._numerals.readings(number):
            words = [word for token in _fold(reading).split() for word in self._split(token)]
            if self._has_all(words):
                self.numbers[number] = " ".join(words)
                return words
        return []

    @cached_property
    def _numerals(self) -> Numerals:
        return Numerals(self._spellings, lambda text: _split_at_punctuation(_fold(text)))

    def _split(self, token: str) -> list[str]:
        """Split a token at punctuation, unless the model has the word with its punctuation."""
        for form in (token, token.strip(_AROUND_WORDS)):
            if form in self._spellings and any(character.isalnum() for character in form):
                return [form]
        words = []
        for word in _split_at_punctuation(token):
            head, apostrophe, tail = word.partition("'")
            ways = ([word], [head + apostrophe, tail], [head, apostrophe + tail])  # l' eau; dog 's
            if known := next(filter(self._has_all, ways), None):
                words += known
            else:
                for run in filter(None, _UNSPACED_RUN.split(word)):
                    words += self._segment(run) if _UNSPACED_RUN.match(run) else [run]
        return words

    def _segment(self, run: str) -> list[str]:
        """Segment unspaced text into the fewest OOV characters and, given that, into the fewest words."""
        best = [(0, 0, 0)]  # for each prefix: OOV characters, words, and the start of the last word
        for end in range(1, len(run) + 1):
            choices = [(best[-1][0] + 1, best[-1][1] + 1, end - 1)]
            for start in range(max(end - _LONGEST_WORD, 0), end):
                if run[start:end] in self._spellings:
                    choices.append((best[start][0], best[start][1] + 1, start))
            best.append(min(choices))
        words = []
        end = len(run)
        while end:
            words.append(run[best[end][2] : end])
            end = best[end][2]
        return words[::-1]

    def _match_without_accents(self, word: str) -> str:
        """Return the vocabulary word that differs from `word` only in accents, or `word` if there is not exactly one.

        For example, Russian writers often omit the two dots of the letter yo.
        """
        return self._by_bare_letters.get(_without_accents(word)) or word

    @cached_property
    def _by_bare_letters(self) -> dict[str, str | None]:
        spellings: dict[str, str | None] = {}
        for word, spelling in self._spellings.items():
            bare = _without_accents(word)
            spellings[bare] = None if bare in spellings else spelling
        return spellings
