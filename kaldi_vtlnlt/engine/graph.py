"""Word-loop grammars and decoding graphs."""

from __future__ import annotations

import math
import shutil
from collections import Counter
from pathlib import Path

from ..kaldi.data.transcripts import read_transcripts
from ..kaldi.models.expdir import check_same_phones, read_integer_rows, read_symbols
from ..kaldi.models.model import read_model
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import choose, require
from .wheels import build_fst, fst, khg, read_fst, read_tree, to_wheel_transitions, write_fst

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
    sentences = read_transcripts(text, lang).values()
    counts = Counter(word for sentence in sentences for word in sentence)
    if is_unigram:
        real = (n for word, n in read_symbols(lang / "words.txt").items() if word not in ("<eps>", "#0", "<s>", "</s>"))
        counts |= Counter(real)
    del counts[read_integer_rows(lang / "oov.int")[0][0]]
    require(counts and sentences, f"{text}: it has no word of the lexicon.")
    weights = {word: count if is_unigram else 1 for word, count in sorted(counts.items())}
    endings = len(sentences) if is_unigram else 1
    total = endings + sum(weights.values())
    arcs = [(0, 0, word, word, math.log(total / weight)) for word, weight in weights.items()]
    with staged_directory(out_lang_dir, last=["G.fst"]) as out:
        shutil.copytree(lang, out, dirs_exist_ok=True, copy_function=shutil.copyfile)
        for directory in (out, out / "phones"):
            directory.chmod(0o755)  # copied from a read-only source, they would be read-only too
        write_fst(build_fst(arcs, {0: math.log(total / endings)}), out / "G.fst")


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
    tree = read_tree(model / "tree")
    transitions = to_wheel_transitions(read_model(model / "final.mdl").transitions, tree)
    lg = fst().compose(read_fst(lang / "L_disambig.fst"), read_fst(lang / "G.fst"))
    require(lg.num_states, f"{lang}/G.fst: it accepts nothing that the lexicon can say.")
    fst().determinize_star(lg, use_log=True)
    fst().minimize_encoded(lg)
    marks = [row[0] for row in read_integer_rows(lang / "phones/disambig.int")]
    clg, contexts = fst().compose_context(marks, tree.context_width, tree.central_position, lg)
    fst().arcsort(clg, "ilabel")
    h, h_marks = khg().get_h_transducer(contexts, tree, transitions, khg().HTransducerConfig())
    hclg = fst().compose(h, clg)
    fst().determinize_star(hclg, use_log=True)
    # The wheel has no fstrmsymbols; a one-state transducer on the left deletes the marks.
    keep = [(0, 0, label, label, 0.0) for label in range(1, transitions.num_transition_ids + 1)]
    hclg = fst().compose(build_fst([*keep, *((0, 0, 0, mark, 0.0) for mark in h_marks)], {0: 0.0}), hclg)
    fst().minimize_encoded(hclg)
    hclg = khg().add_self_loops(SELF_LOOP_SCALE, [], True, transitions, hclg)
    with staged_directory(graph_dir, last=["HCLG.fst"]) as out:
        (out / "phones").mkdir()
        for name in ("words.txt", "phones.txt", "phones/silence.csl"):
            shutil.copyfile(lang / name, out / name)
        (out / "num_pdfs").write_text(f"{transitions.num_pdfs}\n")
        write_fst(hclg, out / "HCLG.fst")
