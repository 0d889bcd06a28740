"""The FSTs of a recogniser: the lexicon, word-loop grammars, and HCLG."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from ..kaldi.model.expdir import read_integer_rows, read_symbols
from ..kaldi.model.transitions import Transitions
from ..support.atomic import PathLike
from ..support.errors import VtlnError, require, shorten
from ..support.textfile import fields, read_lines
from .bindings import (
    EPSILON,
    Arc,
    Fst,
    build_fst,
    fst,
    khg,
    read_fst,
    read_tree,
    to_khg_transitions,
)

RESERVED_WORDS = ("<eps>", "#0", "<s>", "</s>")

MAX_PHONES_IN_WORD = 500  # finding the prefixes of a pronunciation takes memory quadratic in its length

_SILENCE_PROBABILITY = 0.5

# The first states of the lexicon FST. The word-internal states are numbered after them.
_START = 0
_BETWEEN_WORDS = 1
_BEFORE_SILENCE = 2

SELF_LOOP_SCALE = 0.1  # Kaldi's, for GMM systems


def read_disambig_phones(lang_dir: PathLike) -> list[int]:
    """Read the ids of the disambiguation symbols in `phones.txt`."""
    return [row[0] for row in read_integer_rows(Path(lang_dir) / "phones/disambig.int")]


class Pronunciation(NamedTuple):
    word: str
    phones: tuple[str, ...]


def check_pronunciation(word: str, phones: Sequence[str], path: PathLike) -> None:
    """Raise a `VtlnError` if a lexicon entry has no phones, or more than the limit."""
    if not phones:
        raise VtlnError(f"{path}: the word {shorten(word)} has no phones.")
    if len(phones) > MAX_PHONES_IN_WORD:
        raise VtlnError(
            f"{path}: the word {shorten(word)} has {len(phones)} phones, and the limit is {MAX_PHONES_IN_WORD}."
            " Are line breaks missing?"
        )


def read_lexicon(path: Path, known_phones: set[str]) -> list[Pronunciation]:
    """Read the entries of a `lexicon.txt` in its order, without repeats."""
    lexicon = []
    for line in read_lines(path):
        word, *phones = fields(line)
        check_pronunciation(word, phones, path)
        require(word not in RESERVED_WORDS, f"{path}: {word} is reserved and cannot be a word.")
        for phone in phones:
            require(phone in known_phones, f"{path}: the word {word} has the phone {phone}, which is in no phone list.")
        lexicon.append(Pronunciation(word, tuple(phones)))
    return list(dict.fromkeys(lexicon))


def add_disambig_symbols(lexicon: Sequence[Pronunciation]) -> tuple[list[Pronunciation], list[str]]:
    """Append #1, #2, ... to homophones and to prefixes of other words, so that the graph can be determinised.

    Returns:
        The new lexicon, and all the symbols: #0 for a grammar's back-off, those of the lexicon, and a last one for
        the optional silence.
    """
    counts = Counter(entry.phones for entry in lexicon)
    prefixes = set()
    for phones in counts:
        for length in range(1, len(phones)):
            prefixes.add(phones[:length])

    last_number: Counter[tuple[str, ...]] = Counter()
    disambiguated = []
    for word, phones in lexicon:
        if counts[phones] > 1 or phones in prefixes:
            last_number[phones] += 1
            phones = (*phones, f"#{last_number[phones]}")
        disambiguated.append(Pronunciation(word, phones))

    silence_number = max(last_number.values(), default=0) + 1
    return disambiguated, [f"#{number}" for number in range(silence_number + 1)]


def lexicon_fst(
    lexicon: Sequence[Pronunciation],
    phone_ids: dict[str, int],
    word_ids: dict[str, int],
    optional_silence: str,
    silence_disambig: str | None = None,
) -> Fst:
    """Build the FST from phones to words, with an optional silence at the start and after each word.

    With `silence_disambig` it is `L_disambig.fst`: that symbol follows the optional silence, which would otherwise
    look like a word of silence, and a grammar's back-off symbol passes through.
    """
    # The costs of skipping or taking the optional silence, at the start and after each word.
    silence_or_not = {
        _BETWEEN_WORDS: -math.log(1 - _SILENCE_PROBABILITY),
        _BEFORE_SILENCE: -math.log(_SILENCE_PROBABILITY),
    }
    builder = _ChainBuilder(num_states=_BEFORE_SILENCE + 1)
    builder.add_chain(_START, [EPSILON], EPSILON, silence_or_not)

    silence = [phone_ids[optional_silence]]
    if silence_disambig is not None:
        silence.append(phone_ids[silence_disambig])
    builder.add_chain(_BEFORE_SILENCE, silence, EPSILON, {_BETWEEN_WORDS: 0.0})

    for word, phones in lexicon:
        builder.add_chain(_BETWEEN_WORDS, [phone_ids[phone] for phone in phones], word_ids[word], silence_or_not)
    if silence_disambig is not None:
        builder.add_chain(_BETWEEN_WORDS, [phone_ids["#0"]], word_ids["#0"], {_BETWEEN_WORDS: 0.0})

    graph = build_fst(builder.arcs, finals={_BETWEEN_WORDS: 0.0})
    fst().arcsort(graph, "olabel")
    return graph


class _ChainBuilder:
    """Collects the arcs of a lexicon FST, one linear path at a time, and numbers the states along each path."""

    def __init__(self, num_states: int) -> None:
        self.arcs: list[Arc] = []
        self._num_states = num_states

    def add_chain(self, source: int, ilabels: Sequence[int], olabel: int, end_costs: dict[int, float]) -> None:
        """Add a linear path from the state `source`, with one arc for each input label in `ilabels`.

        The first arc outputs `olabel`. The last arc is repeated for each destination state and cost in `end_costs`.
        """
        state = source
        for ilabel in ilabels[:-1]:
            new_state = self._num_states
            self._num_states += 1
            self.arcs.append(Arc(state, new_state, ilabel, olabel, 0.0))
            state = new_state
            olabel = EPSILON
        for end, cost in end_costs.items():
            self.arcs.append(Arc(state, end, ilabels[-1], olabel, cost))


def word_loop(
    sentences: Collection[Sequence[int]], lang: Path, is_unigram: bool, name: PathLike, may_be_flat: bool = False
) -> Fst:
    """Build a one-state grammar FST (G) from sentences of word ids.

    With `is_unigram` it is a unigram over all words of `lang`, in which an unseen word counts once. Otherwise it has
    only the words of `sentences`, all equally likely. The OOV word is left out.

    `name` identifies the sentences in error messages. With `may_be_flat`, `sentences` may be empty, which gives a
    unigram in which all words are equally likely.
    """
    counts = Counter(word for sentence in sentences for word in sentence)
    if is_unigram:
        for word, word_id in read_symbols(lang / "words.txt").items():
            if word not in RESERVED_WORDS:
                counts.setdefault(word_id, 1)
    oov = read_integer_rows(lang / "oov.int")[0][0]
    counts.pop(oov, None)
    require(counts and (sentences or may_be_flat), f"{name}: it has no word of the lexicon.")
    if is_unigram:
        return _one_state_grammar(counts, end_count=max(len(sentences), 1))
    return _one_state_grammar(dict.fromkeys(counts, 1), end_count=1)


def _one_state_grammar(word_counts: dict[int, int], end_count: int) -> Fst:
    """Build a one-state unigram FST from the count of each word id and the count of sentence ends."""
    total = end_count + sum(word_counts.values())
    arcs = [Arc(0, 0, word, word, math.log(total / count)) for word, count in sorted(word_counts.items())]
    return build_fst(arcs, finals={0: math.log(total / end_count)})


def compose_hclg(lang: Path, grammar: Fst, tree_file: Path, model_transitions: Transitions) -> Fst:
    """Build the decoding graph of a grammar, with the lexicon of a lang directory."""
    kaldifst = fst()
    tree = read_tree(tree_file)
    transitions = to_khg_transitions(model_transitions, tree)

    # LG: from phones to words.
    lg = kaldifst.compose(read_fst(lang / "L_disambig.fst"), grammar)
    require(lg.num_states, f"{lang}/G.fst: it accepts nothing that the lexicon can produce.")
    kaldifst.determinize_star(lg, use_log=True)
    kaldifst.minimize_encoded(lg)

    # CLG: from phones in context to words.
    disambig_phones = read_disambig_phones(lang)
    clg, contexts = kaldifst.compose_context(disambig_phones, tree.context_width, tree.central_position, lg)
    kaldifst.arcsort(clg, "ilabel")

    # HCLG: from transition-ids to words. The self-loops come last, which keeps the steps before them small.
    h, disambig_ids = khg().get_h_transducer(contexts, tree, transitions, khg().HTransducerConfig())
    hclg = kaldifst.compose(h, clg)
    kaldifst.determinize_star(hclg, use_log=True)
    hclg = _remove_disambig_symbols(hclg, disambig_ids, transitions.num_transition_ids)
    kaldifst.minimize_encoded(hclg)
    return khg().add_self_loops(
        self_loop_scale=SELF_LOOP_SCALE, disambig_syms=[], reorder=True, trans_model=transitions, ifst=hclg
    )


def _remove_disambig_symbols(graph: Fst, disambig_ids: Sequence[int], num_transition_ids: int) -> Fst:
    """Remove the input labels `disambig_ids` by composing with a one-state FST, as kaldifst has no `fstrmsymbols`."""
    keeping = [Arc(0, 0, label, label, 0.0) for label in range(1, num_transition_ids + 1)]
    deleting = [Arc(0, 0, EPSILON, label, 0.0) for label in disambig_ids]
    return fst().compose(build_fst(keeping + deleting, finals={0: 0.0}), graph)
