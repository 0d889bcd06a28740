"""The model, lang directory and decoding graph of a GMM system, and building a graph if it has none."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ..engine.bindings import Arc, Fst, build_fst, read_fst, write_fst
from ..engine.decoding import Search
from ..engine.graph import compose_hclg, word_loop
from ..importers.corpus import Utterance
from ..importers.lexicons import lang_vocabulary
from ..importers.words import Vocabulary
from ..kaldi.data.datadir import word_ids
from ..kaldi.model.expdir import Graph, find_graph, find_lang, with_words
from ..kaldi.model.mfa import is_mfa_model
from ..kaldi.model.transitions import Transitions
from ..support.atomic import PathLike
from ..support.errors import VtlnError, log, require
from ..support.textfile import fields
from .output import recorded_input

_FIRST_PASS = Search(beam=10.0, max_active=2000)  # the first-pass settings of steps/decode_fmllr.sh


@dataclass(frozen=True)
class GmmSystem:
    model_dir: Path
    lang: Path  # a lang directory; or a graph's directory, which has the words and the silence phones but no lexicon
    graph: Graph | None
    search: Search = _FIRST_PASS

    @classmethod
    def find(cls, model_dir: Path, lang: PathLike | None, graph: PathLike | None) -> GmmSystem:
        """Locate the lang directory and graph. An output of `adapt` defaults to the paths in its adapt.json."""
        lang = lang or recorded_input(model_dir, "lang")
        graph = graph or recorded_input(model_dir, "graph")
        lang_dir = find_lang(model_dir, lang)
        fst = find_graph(model_dir, graph)
        if lang_dir is None and fst is not None and (fst.parent / "phones/silence.csl").exists():
            lang_dir = fst.parent
        if is_mfa_model(model_dir):
            require(
                lang_dir,
                f"{model_dir}: a model of Montreal Forced Aligner needs its pronunciation dictionary. Pass the file, or"
                " the name of one that MFA has downloaded, as --dictionary.",
            )
            log.info("The output is for Kaldi's decoders. To get a model for MFA, pass its --dictionary.")
        if lang_dir is None:
            raise VtlnError(
                f"{model_dir}: a GMM system needs its lang directory, such as data/lang. Pass it as --lang."
            )
        return cls(model_dir, lang_dir, with_words(fst, lang_dir) if fst else None)

    @property
    def can_align(self) -> bool:
        return (self.lang / "L.fst").exists() and (self.model_dir / "tree").exists()

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return lang_vocabulary(self.lang)

    def word_ids(self, utterances: Mapping[str, Utterance]) -> dict[str, tuple[int, ...]]:
        """Map each transcript to word ids. Out-of-vocabulary words become the lang directory's OOV word.

        Silence words are dropped, because the lexicon already allows optional silence between words. With several of
        them in a transcript, the beam search for a mismatched speaker stays in silence and finds no alignment.
        """
        pauses = self.vocabulary.pause_words
        transcripts = {
            key: [word for word in fields(utterance.transcript or "") if word not in pauses]
            for key, utterance in utterances.items()
        }
        numbered, _ = word_ids(transcripts, self.lang, name="the transcripts")
        return numbered

    def fixed_graph(self, transcribed: Sequence[Utterance], transitions: Transitions, path: Path) -> Graph | None:
        """Return the system's graph, or else one built at `path` from G.fst, or None if there is no G.fst either."""
        if self.graph:
            return self.graph
        has_grammar = (self.lang / "G.fst").exists()
        require(
            self.can_align and (has_grammar or transcribed),
            f"{self.model_dir}: it has no decoding graph, and there are no transcripts or G.fst to build one from."
            " Pass one with --graph.",
        )
        if has_grammar:
            log.info("There is no --graph, so one is built from %s.", self.lang / "G.fst")
            return self._build_graph(read_fst(self.lang / "G.fst"), transitions, path)
        log.info("There is no --graph, so each fold is decoded with a unigram of the other folds' transcripts.")
        return None

    def unigram_graph(self, counted: Sequence[Utterance], transitions: Transitions, path: Path) -> Graph:
        """Build a unigram decoding graph from the `counted` transcripts. Unseen lexicon words get a count of one."""
        sentences = self.word_ids({utterance.key: utterance for utterance in counted}).values()
        grammar = word_loop(sentences, self.lang, is_unigram=True, name="the transcripts", may_be_flat=True)
        return self._build_graph(grammar, transitions, path)

    def transcript_graph(self, transcripts: Iterable[Sequence[int]], transitions: Transitions, path: Path) -> Graph:
        """Build a graph that accepts any part of the transcripts, for aligning segments of long recordings."""
        return self._build_graph(_unsmoothed_trigram(transcripts), transitions, path)

    def _build_graph(self, grammar: Fst, transitions: Transitions, path: Path) -> Graph:
        write_fst(compose_hclg(self.lang, grammar, self.model_dir / "tree", transitions), path)
        return Graph(path, self.lang / "words.txt")


def _unsmoothed_trigram(transcripts: Iterable[Sequence[int]]) -> Fst:
    """Build a trigram grammar without back-off, in which a path may start and end at any word.

    A bigram would branch at every common word, which makes the search several times slower and less accurate.
    """
    counts: Counter[tuple[tuple[int, ...], int]] = Counter()  # by history and word
    for words in transcripts:
        for position, word in enumerate(words):
            counts.update((tuple(words[start:position]), word) for start in range(max(position - 2, 0), position + 1))
    totals: Counter[tuple[int, ...]] = Counter()
    for (history, _), count in counts.items():
        totals[history] += count

    states: dict[tuple[int, ...], int] = {(): 0}
    arcs = []
    for (history, word), count in sorted(counts.items()):
        source = states.setdefault(history, len(states))
        destination = states.setdefault((*history, word)[-2:], len(states))
        arcs.append(Arc(source, destination, word, word, math.log(totals[history] / count)))
    return build_fst(arcs, finals=dict.fromkeys(states.values(), 0.0))
