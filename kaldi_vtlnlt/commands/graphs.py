"""`prepare-lang`, `make-grammar` and `make-graph`, on the embedded engine."""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..engine.bindings import read_fst, topology_text, write_fst
from ..engine.graph import (
    Pronunciation,
    add_disambig_symbols,
    compose_hclg,
    lexicon_fst,
    read_lexicon,
    word_loop,
)
from ..kaldi.data.datadir import read_transcripts
from ..kaldi.model.expdir import check_same_phones
from ..kaldi.model.gmm_files import read_model
from ..kaldi.model.transitions import HmmState, Topology
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import choose, require
from ..support.textfile import c_sorted, fields, read_lines, write_lines, write_text
from ..support.walking import walk


class _PhoneSets(NamedTuple):
    silence: list[str]
    nonsilence: list[str]
    optional_silence: str

    @property
    def phones(self) -> list[str]:
        return self.silence + self.nonsilence


def prepare_lang(dict_dir: PathLike, lang_dir: PathLike, *, oov: str = "<UNK>") -> None:
    """Make a lang directory from a dictionary directory.

    The output corresponds to that of `utils/prepare_lang.sh --position-dependent-phones false`.

    Args:
        dict_dir: A Kaldi dictionary directory: lexicon.txt, silence_phones.txt, nonsilence_phones.txt and
            optional_silence.txt.
        lang_dir: The lang directory to write.

    Options:
        oov: The word that out-of-vocabulary (OOV) words are mapped to. It must be in the lexicon.

    Raises:
        VtlnError: A file of `dict_dir` is missing or malformed, the lexicon lacks `oov`, the [engine] extra is not
            installed, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt prepare-lang data/local/dict data/lang
    """
    source = Path(dict_dir)
    refuse_overwrite([lang_dir], [source])
    phone_sets = _read_phone_sets(source)
    lexicon = read_lexicon(source / "lexicon.txt", set(phone_sets.phones))
    words = {entry.word for entry in lexicon}
    require(oov in words, f"{source}/lexicon.txt: the OOV word {oov} is missing.")
    disambiguated, disambig_symbols = add_disambig_symbols(lexicon)
    phone_ids = _numbered(["<eps>", *phone_sets.phones, *disambig_symbols])
    word_ids = _numbered(["<eps>", *c_sorted(words), "#0", "<s>", "</s>"])
    silence = phone_sets.optional_silence

    with staged_directory(lang_dir, last=["L.fst"]) as lang:
        _write_symbols(lang / "phones.txt", phone_ids)
        _write_symbols(lang / "words.txt", word_ids)
        write_lines(lang / "oov.txt", [oov])
        write_lines(lang / "oov.int", [word_ids[oov]])
        write_text(lang / "topo", topology_text(_topology(phone_sets, phone_ids)))
        _write_phone_lists(lang / "phones", phone_sets, disambig_symbols, phone_ids)
        _write_word_lists(lang / "phones", [Pronunciation("<eps>", (silence,)), *lexicon], phone_ids, word_ids)
        write_fst(lexicon_fst(lexicon, phone_ids, word_ids, silence), lang / "L.fst")
        write_fst(
            lexicon_fst(disambiguated, phone_ids, word_ids, silence, silence_disambig=disambig_symbols[-1]),
            lang / "L_disambig.fst",
        )


def _read_phone_sets(dict_dir: Path) -> _PhoneSets:
    silence = _read_phones(dict_dir / "silence_phones.txt")
    nonsilence = _read_phones(dict_dir / "nonsilence_phones.txt")
    optional = _read_phones(dict_dir / "optional_silence.txt")
    require(len(optional) == 1 and optional[0] in silence, f"{dict_dir}/optional_silence.txt: name one silence phone.")
    phone_sets = _PhoneSets(silence, nonsilence, optional[0])
    require(len(set(phone_sets.phones)) == len(phone_sets.phones), f"{dict_dir}: a phone is listed twice.")
    return phone_sets


def _read_phones(path: Path) -> list[str]:
    phones = []
    for line in read_lines(path):
        phones += fields(line)
    return phones


def _numbered(symbols: Iterable[str]) -> dict[str, int]:
    return {symbol: number for number, symbol in enumerate(symbols)}


def _write_symbols(path: Path, ids: dict[str, int]) -> None:
    write_lines(path, (f"{symbol} {number}" for symbol, number in ids.items()))


def _topology(phone_sets: _PhoneSets, phone_ids: dict[str, int]) -> Topology:
    """Make Kaldi's usual HMMs: three states from left to right for speech, and five with more arcs for silence."""

    def emitting(state: int, probabilities: dict[int, float]) -> HmmState:
        return HmmState(forward_class=state, self_loop_class=state, arcs=tuple(probabilities.items()))

    final = HmmState(forward_class=-1, self_loop_class=-1, arcs=())
    speech_hmm = (
        emitting(0, {0: 0.75, 1: 0.25}),
        emitting(1, {1: 0.75, 2: 0.25}),
        emitting(2, {2: 0.75, 3: 0.25}),
        final,
    )
    silence_hmm = (
        emitting(0, {0: 0.25, 1: 0.25, 2: 0.25, 3: 0.25}),
        emitting(1, {1: 0.25, 2: 0.25, 3: 0.25, 4: 0.25}),
        emitting(2, {1: 0.25, 2: 0.25, 3: 0.25, 4: 0.25}),
        emitting(3, {1: 0.25, 2: 0.25, 3: 0.25, 4: 0.25}),
        emitting(4, {4: 0.75, 5: 0.25}),
        final,
    )
    topology: Topology = {}
    for phone in phone_sets.nonsilence:
        topology[phone_ids[phone]] = speech_hmm
    for phone in phone_sets.silence:
        topology[phone_ids[phone]] = silence_hmm
    return topology


def _write_phone_lists(
    directory: Path, phone_sets: _PhoneSets, disambig_symbols: list[str], phone_ids: dict[str, int]
) -> None:
    """Write the phone lists of lang/phones as symbols (.txt) and ids (.int), and some as colon-separated ids (.csl)."""
    lists_with_csl = {
        "silence": phone_sets.silence,
        "nonsilence": phone_sets.nonsilence,
        "optional_silence": [phone_sets.optional_silence],
        "context_indep": phone_sets.silence,
        "disambig": disambig_symbols,
    }
    lists = lists_with_csl | {"sets": phone_sets.phones, "extra_questions": []}
    for name, phones in lists.items():
        ids = [phone_ids[phone] for phone in phones]
        write_lines(directory / f"{name}.txt", phones)
        write_lines(directory / f"{name}.int", ids)
        if name in lists_with_csl:
            write_lines(directory / f"{name}.csl", [":".join(map(str, ids))])
    write_lines(directory / "roots.txt", (f"shared split {phone}" for phone in phone_sets.phones))
    write_lines(directory / "roots.int", (f"shared split {phone_ids[phone]}" for phone in phone_sets.phones))


def _write_word_lists(
    directory: Path, lexicon: Sequence[Pronunciation], phone_ids: dict[str, int], word_ids: dict[str, int]
) -> None:
    # A line of an align_lexicon has its word twice: the label in the input lattice, and the label to output.
    text_lines = []
    integer_lines = []
    for word, phones in lexicon:
        ids = [word_ids[word], word_ids[word]] + [phone_ids[phone] for phone in phones]
        text_lines.append(" ".join([word, word, *phones]))
        integer_lines.append(" ".join(map(str, ids)))
    write_lines(directory / "align_lexicon.txt", text_lines)
    write_lines(directory / "align_lexicon.int", integer_lines)
    write_lines(directory / "wdisambig.txt", ["#0"])
    write_lines(directory / "wdisambig_phones.int", [phone_ids["#0"]])
    write_lines(directory / "wdisambig_words.int", [word_ids["#0"]])


def make_grammar(lang_dir: PathLike, text: PathLike, out_lang_dir: PathLike, *, kind: str = "unigram") -> None:
    """Copy a lang directory, and add a word-loop G.fst.

    Args:
        lang_dir: The lang directory to copy.
        text: Transcripts in Kaldi's format: an id, then words.
        out_lang_dir: The copy to write.

    Options:
        kind: "unigram" counts the words of `text`, and gives any other word of the lexicon one count. "loop" makes
            the words of `text`, and the end of the sentence, equally likely.

    Raises:
        VtlnError: An input is missing or malformed, `kind` is unknown, the [engine] extra is not installed, or the
            output would overwrite an input.

    Example:
        kaldi-vtlnlt make-grammar --kind=loop data/lang data/digits/text data/lang_digits
    """
    lang = Path(lang_dir)
    refuse_overwrite([out_lang_dir], [lang])
    is_unigram = choose({"unigram": True, "loop": False}, kind, "kind of grammar")
    grammar = word_loop(read_transcripts(text, lang).values(), lang, is_unigram, name=text)
    with staged_directory(out_lang_dir, last=["G.fst"]) as out:
        for path in list(walk(lang)):  # listed first, so that a link to the output cannot lengthen the walk
            target = out / path.relative_to(lang)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
        write_fst(grammar, out / "G.fst")


def make_graph(lang_dir: PathLike, model_dir: PathLike, graph_dir: PathLike) -> None:
    """Build HCLG.fst for a model and a lang directory with G.fst.

    It follows the same steps as `utils/mkgraph.sh`.

    Args:
        lang_dir: A lang directory with G.fst.
        model_dir: A directory with final.mdl and tree.
        graph_dir: The directory to write HCLG.fst and its symbol tables to.

    Raises:
        VtlnError: An input is missing or malformed, the model and the lang directory have different phones, the
            [engine] extra is not installed, or the output would overwrite an input.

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
