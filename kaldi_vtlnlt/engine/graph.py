"""Word-loop grammars and decoding graphs."""

from __future__ import annotations

import math
import shutil
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from ..kaldi.data.datadir import read_transcripts
from ..kaldi.model.expdir import check_same_phones, read_integer_rows, read_symbols
from ..kaldi.model.gmm_files import read_model
from ..kaldi.model.transitions import Transitions
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import choose, require
from .lang import read_disambig_phones
from .lexicon import RESERVED_WORDS
from .wheels import (
    EPSILON,
    Arc,
    Fst,
    build_fst,
    fst,
    khg,
    read_fst,
    read_tree,
    to_wheel_transitions,
    write_fst,
)

SELF_LOOP_SCALE = 0.1  # Kaldi's, for GMM systems


def make_grammar(lang_dir: PathLike, text: PathLike, out_lang_dir: PathLike, *, kind: str = "unigram") -> None:
    """Copy a lang directory, and add a word-loop G.fst.

    Args:
        lang_dir: The lang directory to copy.
        text: Transcripts in Kaldi's format: an id, then words.
        out_lang_dir: The copy to write.

    Options:
        kind: "unigram" counts the words of `text`, and gives any other word of the lexicon one count. "loop" makes
            the words of `text`, and the end of the sentence, equally likely.

    Example:
        kaldi-vtlnlt make-grammar --kind=loop data/lang data/digits/text data/lang_digits
    """
    lang = Path(lang_dir)
    refuse_overwrite([out_lang_dir], [lang])
    is_unigram = choose({"unigram": True, "loop": False}, kind, "kind of grammar")
    grammar = word_loop(read_transcripts(text, lang).values(), lang, is_unigram, name=text)
    with staged_directory(out_lang_dir, last=["G.fst"]) as out:
        shutil.copytree(lang, out, dirs_exist_ok=True, copy_function=shutil.copyfile)
        for directory in (out, out / "phones"):
            directory.chmod(0o755)  # copied from a read-only source, they would be read-only too
        write_fst(grammar, out / "G.fst")


def word_loop(sentences: Collection[Sequence[int]], lang: Path, is_unigram: bool, name: PathLike) -> Fst:
    """Build either grammar of `make_grammar` from word ids. `name` says where they come from, for messages."""
    counts = Counter(word for sentence in sentences for word in sentence)
    if is_unigram:
        for word, word_id in read_symbols(lang / "words.txt").items():
            if word not in RESERVED_WORDS:
                counts.setdefault(word_id, 1)
    oov = read_integer_rows(lang / "oov.int")[0][0]
    counts.pop(oov, None)
    require(counts and sentences, f"{name}: it has no word of the lexicon.")
    if is_unigram:
        return _one_state_grammar(counts, end_count=len(sentences))
    return _one_state_grammar(dict.fromkeys(counts, 1), end_count=1)


def _one_state_grammar(word_counts: dict[int, int], end_count: int) -> Fst:
    """Build one state, at which each word and the end of the sentence are as likely as their share of the counts."""
    total = end_count + sum(word_counts.values())
    arcs = [Arc(0, 0, word, word, math.log(total / count)) for word, count in sorted(word_counts.items())]
    return build_fst(arcs, finals={0: math.log(total / end_count)})


def make_graph(lang_dir: PathLike, model_dir: PathLike, graph_dir: PathLike) -> None:
    """Build HCLG.fst for a model and a lang directory with G.fst.

    It takes the steps of `utils/mkgraph.sh`.

    Args:
        lang_dir: A lang directory with G.fst.
        model_dir: A directory with final.mdl and tree.
        graph_dir: The directory to write HCLG.fst and its symbol tables to.

    Example:
        kaldi-vtlnlt make-graph data/lang_digits exp/mono exp/mono/graph
    """
    lang, model = Path(lang_dir), Path(model_dir)
    refuse_overwrite([graph_dir], [lang, model])
    check_same_phones(lang, model)
    acoustic_model = read_model(model / "final.mdl")
    hclg = compose_hclg(lang, read_fst(lang / "G.fst"), model / "tree", acoustic_model.transitions)
    with staged_directory(graph_dir, last=["HCLG.fst"]) as out:
        (out / "phones").mkdir()
        for name in ("words.txt", "phones.txt", "phones/silence.csl"):
            shutil.copyfile(lang / name, out / name)
        (out / "num_pdfs").write_text(f"{acoustic_model.gmms.num_pdfs}\n")
        write_fst(hclg, out / "HCLG.fst")


def compose_hclg(lang: Path, grammar: Fst, tree_file: Path, model_transitions: Transitions) -> Fst:
    """Build the decoding graph of a grammar, with the lexicon of a lang directory."""
    kaldifst = fst()
    tree = read_tree(tree_file)
    transitions = to_wheel_transitions(model_transitions, tree)

    # LG: from phones to words.
    lg = kaldifst.compose(read_fst(lang / "L_disambig.fst"), grammar)
    require(lg.num_states, f"{lang}/G.fst: it accepts nothing that the lexicon can say.")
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
    """Delete the symbols with a one-state transducer on the left, as the wheel has no `fstrmsymbols`."""
    keeping = [Arc(0, 0, label, label, 0.0) for label in range(1, num_transition_ids + 1)]
    deleting = [Arc(0, 0, EPSILON, label, 0.0) for label in disambig_ids]
    return fst().compose(build_fst(keeping + deleting, finals={0: 0.0}), graph)
