"""Writing out numbers in the language of a model's vocabulary, by the Unicode CLDR spell-out rules."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import islice
from typing import Any

from ..support.errors import import_extra

_LEAST_DIGITS = 7  # of a language's ten digit words must be in the vocabulary for it to be the model's language
_MAX_DIGITS = 15  # the rules compute with floats
_DECIMAL_POINT = ("en", "he", "hi", "ja", "ko", "th", "yue", "zh")  # the other languages write a decimal comma
_SOFT_HYPHEN = "\u00ad"  # the rules put it between the parts of a compound, which a model may have as separate words


class Numerals:
    """Spells digits out as words in the language of a vocabulary, if that language can be identified.

    Args:
        words: The model's words, case-folded.
        split: Splits a text into case-folded words.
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
        """Write out a number in words, in every form that the language's spell-out rules (`engine`) give.

        `purpose` is "CARDINAL", "ORDINAL" or "YEAR". The default form comes before variants, such as those for gender.
        Each form is listed twice: with compounds as one word (German "einundzwanzig"), then with their parts spaced.
        """
        try:
            result = engine.format_number(
                number, self._rbnf.FormatPurpose[purpose], options=self._rbnf.FormatOptions.PRESERVE_SOFT_HYPENS
            )
        except (self._rbnf.engine.RbnfError, ValueError, RecursionError):  # the language has no rule for it
            return []
        forms = [result.text_by_ruleset.get("spellout-cardinal", result.text), *result.text_by_ruleset.values()]
        return [form.replace(_SOFT_HYPHEN, joint) for form in forms for joint in ("", " ")]

    def _has(self, engine: Any, number: int) -> str | None:
        """Find a form of the number whose words are all in the vocabulary."""
        forms = self._format(engine, number, "CARDINAL")
        return next((form for form in forms if all(word in self._words for word in self._split(form))), None)

    def _count_digits(self, engine: Any) -> int:
        return sum(self._has(engine, digit) is not None for digit in range(10))

    def _fit(self, engine: Any, scripts: Counter[str]) -> tuple[int, float]:
        words = self._numerals(engine, range(101), "CARDINAL") | self._numerals(engine, range(1, 21), "ORDINAL")
        in_script = scripts[_script(self._format(engine, 3, "CARDINAL")[0])]
        if engine.language == "ja":  # Japanese shares its numerals with Chinese, but has many words in kana
            kana = scripts["HIRAGANA"] + scripts["KATAKANA"]
            in_script += kana if kana > in_script / 20 else -1
        return in_script, sum(word in self._words for word in words) / len(words)

    def _numerals(self, engine: Any, numbers: Iterable[int], purpose: str) -> set[str]:
        forms = [form for number in numbers for form in self._format(engine, number, purpose)[1:2]]
        return {word for form in forms for word in self._split(form)}


def _script(word: str) -> str:
    return unicodedata.name(word[:1] or " ", "").partition(" ")[0]
