"""A lang directory from a dictionary directory, with position-independent phones."""

from __future__ import annotations

import math
from collections import Counter
from pathlib import Path
from typing import Any

from ..kaldi.models.transitions import HmmState, Topology
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import require
from ..support.textfile import c_sorted, fields, read_lines, write_lines, write_text
from .wheels import build_fst, fst, topology_text, write_fst

Lexicon = list[tuple[str, tuple[str, ...]]]

_FINAL = HmmState(-1, -1, ())
_SILENCE_PROBABILITY = 0.5


def prepare_lang(dict_dir: PathLike, lang_dir: PathLike, *, oov: str = "<UNK>") -> None:
    """Make a lang directory from a dictionary directory.

    It writes what `utils/prepare_lang.sh --position-dependent-phones false` does.

    Args:
        dict_dir: A Kaldi dictionary directory: lexicon.txt, silence_phones.txt, nonsilence_phones.txt and
            optional_silence.txt.
        lang_dir: The lang directory to write.

    Options:
        oov: The word that stands for unknown words. The lexicon must have it.

    Example:
        kaldi-vtlnlt prepare-lang data/local/dict data/lang
    """
    source = Path(dict_dir)
    refuse_overwrite([lang_dir], [source])
    silence, nonsilence, optional = (
        [phone for line in read_lines(source / f"{name}.txt") for phone in fields(line)]
        for name in ("silence_phones", "nonsilence_phones", "optional_silence")
    )
    require(len(optional) == 1 and optional[0] in silence, f"{source}/optional_silence.txt: name one silence phone.")
    require(len({*silence, *nonsilence}) == len(silence + nonsilence), f"{source}: a phone is listed twice.")
    lexicon = _read_lexicon(source / "lexicon.txt", {*silence, *nonsilence})
    require(any(word == oov for word, _ in lexicon), f"{source}/lexicon.txt: the OOV word {oov} is missing.")
    marked, marks = _disambiguate(lexicon)
    phones = _numbered(["<eps>", *silence, *nonsilence, *marks])
    words = _numbered(["<eps>", *c_sorted({word for word, _ in lexicon}), "#0", "<s>", "</s>"])
    with staged_directory(lang_dir, last=["L.fst"]) as lang:
        for name, symbols in (("phones", phones), ("words", words)):
            write_lines(lang / f"{name}.txt", (f"{symbol} {number}" for symbol, number in symbols.items()))
        write_lines(lang / "oov.txt", [oov])
        write_lines(lang / "oov.int", [words[oov]])
        write_text(
            lang / "topo", topology_text(_topology([phones[p] for p in silence], [phones[p] for p in nonsilence]))
        )
        lists = {"silence": silence, "nonsilence": nonsilence, "optional_silence": optional, "disambig": marks}
        _write_phone_lists(lang / "phones", lists, phones)
        _write_word_lists(lang / "phones", [("<eps>", (optional[0],)), *lexicon], phones, words)
        write_fst(_lexicon_fst(lexicon, phones, words, optional), lang / "L.fst")
        # The last mark follows the optional silence, which would otherwise look like a word of silence.
        write_fst(_lexicon_fst(marked, phones, words, [*optional, marks[-1]]), lang / "L_disambig.fst")


def _numbered(symbols: list[str]) -> dict[str, int]:
    return {symbol: number for number, symbol in enumerate(symbols)}


def _read_lexicon(path: Path, phones: set[str]) -> Lexicon:
    lexicon = list(dict.fromkeys((word, tuple(sounds)) for word, *sounds in map(fields, read_lines(path))))
    for word, sounds in lexicon:
        require(sounds, f"{path}: the word {word} has no phones.")
        require(word not in ("<eps>", "#0", "<s>", "</s>"), f"{path}: {word} is reserved and cannot be a word.")
        for sound in sounds:
            require(sound in phones, f"{path}: the word {word} has the phone {sound}, which no phone list names.")
    return lexicon


def _disambiguate(lexicon: Lexicon) -> tuple[Lexicon, list[str]]:
    """Mark homophones and prefixes of other words, so that the graph can be determinised."""
    counts = Counter(sounds for _, sounds in lexicon)
    prefixes = {sounds[:length] for sounds in counts for length in range(1, len(sounds))}
    used: Counter[tuple[str, ...]] = Counter()
    marked = []
    for word, sounds in lexicon:
        is_ambiguous = counts[sounds] > 1 or sounds in prefixes
        used[sounds] += is_ambiguous
        marked.append((word, (*sounds, f"#{used[sounds]}") if is_ambiguous else sounds))
    return marked, [f"#{number}" for number in range(max(used.values()) + 2)]


def _topology(silence: list[int], nonsilence: list[int]) -> Topology:
    def forward(state: int) -> HmmState:
        return HmmState(state, state, ((state, 0.75), (state + 1, 0.25)))

    def free(state: int, first: int) -> HmmState:
        return HmmState(state, state, tuple((to, 0.25) for to in range(first, first + 4)))

    speech = (forward(0), forward(1), forward(2), _FINAL)
    pause = (free(0, 0), free(1, 1), free(2, 1), free(3, 1), forward(4), _FINAL)
    return dict.fromkeys(nonsilence, speech) | dict.fromkeys(silence, pause)


def _write_phone_lists(directory: Path, lists: dict[str, list[str]], phones: dict[str, int]) -> None:
    real = lists["silence"] + lists["nonsilence"]
    for name, members in (lists | {"context_indep": lists["silence"]}).items():
        write_lines(directory / f"{name}.csl", [":".join(str(phones[phone]) for phone in members)])
    for name, members in (lists | {"context_indep": lists["silence"], "sets": real, "extra_questions": []}).items():
        write_lines(directory / f"{name}.txt", members)
        write_lines(directory / f"{name}.int", (phones[phone] for phone in members))
    write_lines(directory / "roots.txt", (f"shared split {phone}" for phone in real))
    write_lines(directory / "roots.int", (f"shared split {phones[phone]}" for phone in real))


def _write_word_lists(directory: Path, lexicon: Lexicon, phones: dict[str, int], words: dict[str, int]) -> None:
    write_lines(directory / "align_lexicon.txt", (" ".join([word, word, *sounds]) for word, sounds in lexicon))
    rows = ([words[word], words[word], *(phones[sound] for sound in sounds)] for word, sounds in lexicon)
    write_lines(directory / "align_lexicon.int", (" ".join(map(str, row)) for row in rows))
    write_lines(directory / "wdisambig.txt", ["#0"])
    write_lines(directory / "wdisambig_phones.int", [phones["#0"]])
    write_lines(directory / "wdisambig_words.int", [words["#0"]])


def _lexicon_fst(lexicon: Lexicon, phones: dict[str, int], words: dict[str, int], pause: list[str]) -> Any:
    """Phones to words, with an optional pause at the start and after each word."""
    start, between_words, before_pause = 0, 1, 2
    exits = [(between_words, -math.log(1 - _SILENCE_PROBABILITY)), (before_pause, -math.log(_SILENCE_PROBABILITY))]
    arcs = [(start, state, 0, 0, cost) for state, cost in exits]
    paths = [(before_pause, 0, pause, [(between_words, 0.0)])]
    paths += [(between_words, words[word], list(sounds), exits) for word, sounds in lexicon]
    free_state = 3
    for state, output, sounds, ends in paths:
        for sound in sounds[:-1]:
            arcs.append((state, free_state, phones[sound], output, 0.0))
            state, output, free_state = free_state, 0, free_state + 1
        arcs += [(state, end, phones[sounds[-1]], output, cost) for end, cost in ends]
    if len(pause) > 1:
        arcs.append((between_words, between_words, phones["#0"], words["#0"], 0.0))  # a grammar's back-off
    graph = build_fst(arcs, {between_words: 0.0})
    fst().arcsort(graph, "olabel")
    return graph
