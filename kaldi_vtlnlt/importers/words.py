"""From text as people write it to the words of a model, and to the units in which errors are counted."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

from ..support.errors import import_extra
from ..support.textfile import to_text

_UNSPACED = (
    "\u3005-\u3007\u3400-\u9fff\U00020000-\U000323af\u3040-\u30ff"  # Han and kana
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"  # Thai, Lao, Myanmar and Khmer
    "\uac00-\ud7a3"  # Hangul has spaces, but its models write a word's particles and endings apart
)
_UNSPACED_RUN = re.compile(f"([{_UNSPACED}]+)")
_UNIT = re.compile(f"[{_UNSPACED}]|[^{_UNSPACED}]+")
_LONGEST_WORD = 16  # characters that are tried as one word of such a script

_TAG = r"<[^<>]*>|\[[^\[\]]*\]|\{[^{}]*\}|【[^【】]*】|!sil\b"  # such as <unk> or [child laughs]
_REMARK = r"\((?<!\(\()[^()\s]+(?: [^()\s]+){0,2}\)|\*[^*\s]+\*"  # (inaudible), *sighs*; a longer aside is read aloud
_NOT_SPOKEN = re.compile(f"({_TAG}|{_REMARK})", re.IGNORECASE)
_AROUND_WORDS = '.,;:!?"()'
_NO_WORD = re.compile(r"<eps>|</?s>|#\d+")  # in a symbol table
_NUMBER = re.compile(r"(\d+(?:[.,]\d+)*(?:(?:st|nd|rd|th)\b)?)")
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u02bc\u00b4\u200b", "'''' ", "\u00ad\u200e\u200f\ufeff")
_ACCENTS = re.compile("[\u0300-\u036f\u0591-\u05c7\u064b-\u0652]")  # with the vowel points of Hebrew and Arabic

# Of those that give the same words, the first is taken.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("gb18030", "cp950", "cp932", "euc_jp", "cp949"),
    *("koi8_u", "cp866", "iso8859_2", "iso8859_5", "iso8859_7", "iso8859_15", "mac_roman", "mac_cyrillic", "cp850"),
)
_SEPARATORS = re.compile(rb"[\s,;:\"<>]+")  # in none of them part of a longer character
_STRAY_BYTE = re.compile("[\udc80-\udcff]")  # as `to_text` keeps it
_TOKENS_TO_JUDGE = 200  # so many words of a file decide its code page

_LEAST_DIGITS = 7  # of the ten, for a language to be the model's
_MAX_DIGITS = 15  # the rules compute with floats
_DECIMAL_POINT = ("en", "he", "hi", "ja", "ko", "th", "yue", "zh")  # the others write a comma
_SOFT_HYPHEN = "\u00ad"  # the rules put it between the parts of a compound, which a model may have only singly


def plain_words(text: str) -> list[str]:
    """Split into lower-case words without punctuation and tags, the form in which errors are counted.

    In a script without spaces, where a word ends is a matter of taste. So there each character counts as one.

    >>> plain_words("'Well, it's twenty-one!' [laughs] 你好ok")
    ['well', "it's", 'twenty', 'one', '你', '好', 'ok']
    """
    return [unit for word in _split_at_punctuation(re.sub(_TAG, " ", _fold(text))) for unit in _UNIT.findall(word)]


def counting_unit(text: str) -> str:
    """Name what `plain_words` mostly makes of a text: "word" or "character"."""
    units = plain_words(text)
    return "character" if sum(bool(_UNSPACED_RUN.match(unit)) for unit in units) > len(units) / 2 else "word"


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHY))


def _fold(text: str) -> str:
    return _normalised(text).casefold()


def _split_at_punctuation(text: str) -> list[str]:
    spaced = "".join(" " if _is_punctuation(character) else character for character in text)
    words = [word.strip("'") for word in spaced.split()]
    return [word for word in words if word]


def _is_punctuation(character: str) -> bool:
    category = unicodedata.category(character)
    return character != "'" and (category[0] in "PS" or category == "Cc")


def _without_accents(word: str) -> str:
    # Turkish has two letters i, and folding the case mixes them up.
    return _ACCENTS.sub("", unicodedata.normalize("NFD", word)).replace("\u0131", "i")


class Vocabulary:
    """The words that a model can write. They tell how to read a transcript: its code page, numbers and word ends.

    Attributes:
        code_pages: How often `decode` has taken each.
        numbers: What `spell` has made of each number in digits.
    """

    def __init__(self, words: Iterable[str]) -> None:
        self._words = dict.fromkeys(word for word in words if not _NO_WORD.fullmatch(word))
        self._spellings = {_fold(word): word for word in self._words}
        self.code_pages: Counter[str] = Counter()
        self.numbers: dict[str, str] = {}

    def __contains__(self, word: str) -> bool:
        return _fold(word) in self._spellings

    def spell(self, text: str) -> list[str]:
        """Split a transcript into words, spelt as the model does as far as it has them.

        >>> Vocabulary(["A", "X-RAY", "SHIRT", "你好", "吗"]).spell("A x-ray, a T-shirt (laughs). 你好吗?")
        ['A', 'X-RAY', 'A', 't', 'SHIRT', '你好', '吗']
        """
        words: list[str] = []
        for number, piece in enumerate(_NOT_SPOKEN.split(_normalised(text))):
            if number % 2:
                words += [self._spellings[piece.casefold()]] if piece.casefold() in self._spellings else []
            else:
                words += [word for token in piece.split() for word in self._spell_token(token)]
        return words

    def _spell_token(self, token: str) -> list[str]:
        """Spell what stands between two spaces. A model may have US and us, so the writer's spelling comes first."""
        parts = [token, token.strip(_AROUND_WORDS), *_split_at_punctuation(token)]
        written = {_fold(form): form for part in parts for form in (part.lower(), part) if form in self._words}
        folded = self._words_of(token.casefold())
        return [written.get(word) or self._spellings.get(word) or self._match_without_accents(word) for word in folded]

    def count_unknown(self, words: Iterable[str]) -> tuple[int, int]:
        """Count the units of `plain_words` that the model lacks, and all of them."""
        sizes = [(word in self, len(plain_words(word))) for word in words]
        return sum(size for is_known, size in sizes if not is_known), sum(size for _, size in sizes)

    def decode(self, data: bytes) -> str:
        """Decode UTF-8, or else the code page that gives the most known words."""
        try:
            return data.decode()
        except UnicodeDecodeError:
            tokens = [token for token in _SEPARATORS.split(data) if not token.isascii()][:_TOKENS_TO_JUDGE]
        code_page = max(_CODE_PAGES, key=lambda name: self._fit(token.decode(name, "replace") for token in tokens))
        if self._fit(map(to_text, tokens)) > self._fit(token.decode(code_page, "replace") for token in tokens):
            # Either the model's own words are in a code page, or this is UTF-8 with a stray byte.
            is_in_code_page = any(_STRAY_BYTE.search(word) for word in self._spellings)
            return to_text(data) if is_in_code_page else data.decode(errors="replace")
        self.code_pages[code_page] += 1
        return data.decode(code_page, "replace")

    def _fit(self, tokens: Iterable[str]) -> int:
        """Score a decoding. A wrong one also gives short words by chance, so a word counts by its length squared."""
        score = 0
        for token in tokens:
            if not any(unicodedata.category(character) in ("So", "Sk", "Cc") for character in token):
                words = self._split(_fold(token))
                if not self._has_all(words):  # "caf" is no sign that the letter after it was read well
                    words = [word for word in words if word in self._spellings and not word.isascii()]
                score += sum(len(word) ** 2 for word in words)
        return score

    def _has_all(self, words: Iterable[str]) -> bool:
        return all(word in self._spellings for word in words)

    def _words_of(self, token: str) -> list[str]:
        """Split what stands between two spaces, and write out its numbers."""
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
        """Split at punctuation, but keep whole what the model has with it."""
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
        """Cut unspaced text so that the fewest characters are in no known word, and then into the fewest words."""
        best = [(0, 0, 0)]  # for each start of the run: its unknown characters, its words, and where the last begins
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
        """Find the one word of the model that differs only in accents, as Russian's two letters e often do."""
        return self._by_bare_letters.get(_without_accents(word)) or word

    @cached_property
    def _by_bare_letters(self) -> dict[str, str | None]:
        spellings: dict[str, str | None] = {}
        for word, spelling in self._spellings.items():
            bare = _without_accents(word)
            spellings[bare] = None if bare in spellings else spelling
        return spellings


class Numerals:
    """Reads numbers in the language of a vocabulary, if that can be told.

    Args:
        words: The words that the model can write.
        split: Gives the words of a text in the same form.
    """

    def __init__(self, words: Collection[str], split: Callable[[str], list[str]]) -> None:
        self._rbnf = import_extra("unicode_rbnf", "vosk")
        self._words = words
        self._split = split
        engines = map(self._rbnf.RbnfEngine.for_language, self._rbnf.RbnfEngine.get_supported_languages())
        candidates = [engine for engine in engines if self._count_digits(engine) >= _LEAST_DIGITS]
        # A large vocabulary has foreign numerals too, but they are in another script, or lack the rarer ordinals.
        scripts = Counter(map(_script, islice(words, 0, None, len(words) // 1000 + 1)))
        self._engine = max(candidates, key=lambda engine: self._fit(engine, scripts), default=None)

    def readings(self, number: str) -> Iterator[str]:
        """Yield the ways to read `12`, `1,200`, `1.5` or `12th`, the likeliest first."""
        if self._engine is None:
            return
        language = self._engine.language.partition("_")[0]
        point, comma = ".," if language in _DECIMAL_POINT else ",."
        digits = number.rstrip("stndrh")
        if re.fullmatch(rf"[1-9]\d{{0,2}}(\{comma}\d{{3}})+(\{point}\d+)?", digits):
            digits = digits.replace(comma, "")

        if comma in digits or digits.count(point) > 1:  # a list or a date
            yield " ".join(next(self.readings(part), part) for part in re.split("[.,]", digits))
        elif len(digits) > _MAX_DIGITS or re.match(r"0\d", digits):
            yield self._digit_by_digit(digits)
        elif number[-1].isalpha():
            yield from self._format(self._engine, digits.replace(point, "."), "ORDINAL")
        else:
            if language in ("en", "de") and re.fullmatch(r"(19|20)\d\d", number):
                yield from self._format(self._engine, digits, "YEAR")
            yield from self._format(self._engine, digits.replace(point, "."), "CARDINAL")
            if not self._has(self._engine, 10):  # a model of digits
                yield self._digit_by_digit(digits)

    def _digit_by_digit(self, digits: str) -> str:
        return " ".join(self._has(self._engine, int(digit)) or digit for digit in digits if digit.isdecimal())

    def _format(self, engine: Any, number: int | str, purpose: str) -> list[str]:
        """List a number's forms, the plain one first. Each stands whole, and then in its parts."""
        try:
            result = engine.format_number(
                number, self._rbnf.FormatPurpose[purpose], options=self._rbnf.FormatOptions.PRESERVE_SOFT_HYPENS
            )
        except (self._rbnf.engine.RbnfError, ValueError, RecursionError):  # the language has no rule for it
            return []
        forms = [result.text_by_ruleset.get("spellout-cardinal", result.text), *result.text_by_ruleset.values()]
        return [form.replace(_SOFT_HYPHEN, joint) for form in forms for joint in ("", " ")]

    def _has(self, engine: Any, number: int) -> str | None:
        """Find a form of the number that the model has."""
        forms = self._format(engine, number, "CARDINAL")
        return next((form for form in forms if all(word in self._words for word in self._split(form))), None)

    def _count_digits(self, engine: Any) -> int:
        return sum(self._has(engine, digit) is not None for digit in range(10))

    def _fit(self, engine: Any, scripts: Counter[str]) -> tuple[int, float]:
        words = self._numerals(engine, range(101), "CARDINAL") | self._numerals(engine, range(1, 21), "ORDINAL")
        in_script = scripts[_script(self._format(engine, 3, "CARDINAL")[0])]
        if engine.language == "ja":  # its numerals are those of Chinese, but more than a few words are in kana
            kana = scripts["HIRAGANA"] + scripts["KATAKANA"]
            in_script += kana if kana > in_script / 20 else -1
        return in_script, sum(word in self._words for word in words) / len(words)

    def _numerals(self, engine: Any, numbers: Iterable[int], purpose: str) -> set[str]:
        forms = [form for number in numbers for form in self._format(engine, number, purpose)[1:2]]
        return {word for form in forms for word in self._split(form)}


def _script(word: str) -> str:
    return unicodedata.name(word[:1] or " ", "").partition(" ")[0]
