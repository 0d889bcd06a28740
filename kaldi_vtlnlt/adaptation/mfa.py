"""The back end for Montreal Forced Aligner (MFA). It reads no transforms, so the adaptation goes into the model."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ..engine.bindings import khg, write_fst
from ..engine.decoding import Search
from ..engine.graph import RESERVED_WORDS, Pronunciation, add_disambig_symbols, check_pronunciation, lexicon_fst
from ..gmm.alignment import AlignedFrames, in_chunks
from ..gmm.fmllr import Statistics, accumulate, full_transform, model_statistics
from ..gmm.likelihood import Scorer
from ..importers.corpus import Corpus
from ..importers.words import Vocabulary
from ..kaldi.model.expdir import has_two_models
from ..kaldi.model.gmm_files import write_model
from ..kaldi.model.mfa import read_phones, write_zip
from ..kaldi.model.parts import all_files
from ..kaldi.model.reading import write_model_record
from ..kaldi.model.settings import META, read_mfa_meta, read_mfa_options
from ..kaldi.tables.values import encode_array
from ..kaldi.tables.writing import write_object
from ..support.atomic import PathLike
from ..support.errors import abbreviate_keys, log, require
from ..support.textfile import c_sorted, read_lines, write_lines
from ..support.unpacking import user_path
from ..vtln.refinement import FULL_PRIOR
from ..warping.folding import fold_into_projection
from ..warping.matrices import as_square
from .adapter import Backend, Evidence, Exported, Workspace
from .gmm import GmmAdapter, GmmOptions
from .gmm_passes import GmmFit, HeldOut
from .gmm_system import GmmSystem
from .output import MODEL_ZIP, RECORD
from .sampling import Segment
from .verdict import decide

_SEARCH = Search(beam=8.0, max_active=500)  # the graph has only the corpus's words

_UNKNOWN = "<unk>"
_PROBABILITY = re.compile(r"\d+\.\d+|1")
_MOST_PROBABILITIES = 4  # of the pronunciation, of silence after it, and two corrections for silence before it
_POSITION = re.compile(r"_[BIES]$")


def open_mfa(model_dir: Path, dictionary_path: PathLike, options: GmmOptions, workspace: Workspace) -> Backend:
    khg()  # a missing extra is named before any work is done
    _check_model(model_dir)
    dictionary = Dictionary(Path(dictionary_path), model_dir)
    adapter = partial(MfaAdapter, model_dir, dictionary, options, workspace)
    return Backend(dictionary.vocabulary, needs_audio=False, adapter=adapter)


def _check_model(model_dir: Path) -> None:
    require(
        not (model_dir / RECORD).exists(),
        f"{model_dir}: this is an output of adapt. Pass its {MODEL_ZIP}, which is the model for the aligner.",
    )
    require(
        (model_dir / META).exists() and (model_dir / "tree").exists(),
        f"--dictionary: {model_dir} has no {META} or no tree, so it is no model of Montreal Forced Aligner 2.0 or"
        " later. For a system of Kaldi, pass its --lang.",
    )
    require(
        not read_mfa_options(model_dir).get("use_pitch"),
        f"{model_dir / META}: the model takes pitch, which only the aligner can compute, so adapt cannot test it."
        " warp-model can still write a warp into it, such as --warp=0.9 for children.",
    )


def _system_for_corpus(model_dir: Path, dictionary: Dictionary, corpus: Corpus, scratch: Path) -> GmmSystem:
    """Compile the words of the transcripts. A published dictionary has a hundred times as many."""
    words = {word for utterance in corpus.utterances for word in (utterance.transcript or "").split()}
    require(
        words,
        f"{corpus.table}: no recording has a transcript in the dictionary's language. A model of the aligner knows no"
        " words of its own, so transcribe some of the speech, into a .lab file beside each recording.",
    )
    dictionary.write_lang(words, scratch / "lang")
    return GmmSystem(model_dir, scratch / "lang", graph=None, search=_SEARCH)


class MfaAdapter(GmmAdapter):
    """Writes model.zip, which is the model that is cross-validated, beside the output of any GMM system."""

    def __init__(
        self, model_dir: Path, dictionary: Dictionary, options: GmmOptions, workspace: Workspace, corpus: Corpus
    ) -> None:
        super().__init__(
            _system_for_corpus(model_dir, dictionary, corpus, workspace.scratch), options, workspace, corpus
        )
        self._dictionary = dictionary.path

    def baseline_name(self) -> str:
        if not has_two_models(self.system.model_dir):
            return super().baseline_name()
        return "the speaker-independent pass of your model. MFA 3.4 also runs fMLLR, so its gain will be smaller"

    def fit_segments(self, segments: Sequence[Segment], held_out: HeldOut) -> GmmFit:
        """Fold a global warp and fMLLR transform into the LDA matrix, then MAP-adapt the means.

        These are estimated from the best alignments that can be had: those of the SAT model, whose boundaries are the
        sharper ones, under per-speaker transforms from all the speech. The warp precedes splicing, where it is exact.
        """
        passes = self.passes
        rough = passes.estimate(segments, passes.align(segments, None, held_out))
        alignments = passes.align(segments, replace(rough.system, model=passes.sat_model), held_out)
        fit = rough._replace(system=passes.baseline, alignments=alignments)

        pipeline = fit.system.pipeline
        if pipeline.lda is not None:  # a model on deltas has no matrix to fold a transform into
            warp = self.family.static(_group_warp(fit))[:, :-1]
            fit = _with_lda(fit, fold_into_projection(pipeline.projection, warp, pipeline.window_frames))
            fit = _with_lda(fit, self._global_fmllr(fit) @ as_square(fit.system.pipeline.projection))
        return self.with_group_means(fit)

    def _global_fmllr(self, fit: GmmFit) -> np.ndarray:
        gmms, transitions = fit.system.model.gmms, fit.system.model.transitions

        def speech_frames() -> Iterator[AlignedFrames]:
            for features, labels in self.passes.transcribed_speech(fit):
                ids = labels.load()
                weights, is_speech = np.ones(len(ids), np.float32), self.passes.scoring.is_speech[ids]
                yield AlignedFrames(features, transitions.pdf[ids], weights, is_speech).weighted(silence_weight=0)

        statistics = accumulate(in_chunks(speech_frames(), Scorer(gmms)), gmms.dim, block=gmms.dim)
        return full_transform(statistics + self._fmllr_prior)

    @cached_property
    def _fmllr_prior(self) -> Statistics:
        return model_statistics(self.passes.baseline.model.gmms) * FULL_PRIOR

    def export(self, fit: GmmFit, evidence: Evidence) -> Exported:
        speech, out_dir, staging, _ = self.workspace
        package = _copy_model(self.system.model_dir, self.workspace.scratch / "model")
        model_zip = out_dir / MODEL_ZIP
        if fit.is_identity:
            warp, for_kaldi = 1.0, fit
            advice = f"Keep the model that you have. {model_zip} is a copy of it, and changes nothing."
        else:
            warp = _write_into(package, fit, self.system.model_dir)
            per_speaker = fit._replace(system=self.passes.with_transforms(fit.results), has_new_means=False)
            for_kaldi = self.with_group_means(per_speaker)
            advice = f"Give MFA {model_zip} in place of your model."
            if not decide(evidence.comparison).is_better:
                advice = f"As you asked, {model_zip} is the adapted model. It may be worse."
        write_zip(package, staging / MODEL_ZIP)

        is_mfa_corpus = speech.is_dir() and not (speech / "wav.scp").exists() and not (speech / "feats.scp").exists()
        corpus = shlex.quote(str(speech)) if is_mfa_corpus else "<corpus>"
        command = f"mfa align {corpus} {shlex.join([str(self._dictionary), str(model_zip)])} textgrids"
        exported = self.export_for_kaldi(for_kaldi, evidence)
        inputs = exported.inputs | {"lang": None, "graph": None, "dictionary": self._dictionary}
        return exported._replace(
            warp=warp, advice=[advice], inputs=inputs, next_command=None if fit.is_identity else command
        )


def _with_lda(fit: GmmFit, lda: np.ndarray) -> GmmFit:
    return fit._replace(system=replace(fit.system, pipeline=replace(fit.system.pipeline, lda=lda)))


def _group_warp(fit: GmmFit) -> float:
    """Take the geometric mean of the warps of the speakers who have speech."""
    warps = [result.warp for _, result in fit.results if result.frames]
    return round(float(np.exp(np.log(warps or [1.0]).mean())), 2)


def _copy_model(model_dir: Path, target: Path) -> Path:
    for name, source in all_files(model_dir).items():
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target / name)
    return target


def _write_into(package: Path, fit: GmmFit, source: Path) -> float:
    """Replace the parts that were adapted, and return the warp. Both models are the one that was cross-validated."""
    for name in ("final.mdl", "final.alimdl"):
        if (package / name).exists():
            write_model(package / name, fit.system.model)
    if fit.system.pipeline.lda is None:
        return 1.0
    write_object(package / "lda.mat", encode_array(fit.system.pipeline.projection))
    warp = _group_warp(fit)
    contents = sorted(path.name for path in package.iterdir())
    write_model_record(package, {"warp": warp, "source": os.path.abspath(user_path(source)), "contents": contents})
    return warp


class Dictionary:
    """The pronunciations that a model can say. As in the aligner, case does not count, and others are left out."""

    def __init__(self, path: Path, model_dir: Path) -> None:
        self.path = path
        meta = read_mfa_meta(model_dir)
        self._phone_ids = read_phones(model_dir)
        self._silence = str(meta.get("optional_silence_phone", "sil"))
        self._noise = str(meta.get("oov_phone", "spn"))
        require(self._silence in self._phone_ids, f"{model_dir}: its phones lack the silence, {self._silence}.")
        phones = {_POSITION.sub("", name) for name in self._phone_ids}
        self._has_positions = len(phones) < len(self._phone_ids)
        if self._noise not in phones:
            self._noise = self._silence
        self._silence_phones = (self._silence, self._noise, "sp")

        entries = list(_read_entries(path))
        self.pronunciations: dict[str, list[tuple[str, ...]]] = {}
        for word, said in entries:
            if phones.issuperset(said):
                self.pronunciations.setdefault(word, []).append(said)
        foreign = sorted({phone for _, said in entries for phone in said} - phones)
        left_out = len(entries) - sum(map(len, self.pronunciations.values()))
        problem = f"{path}: {left_out} of its {len(entries)} entries have phones that the model lacks"
        require(left_out < len(entries) / 2, f"{problem}: {abbreviate_keys(foreign)}. Is it this model's dictionary?")
        if foreign:
            log.warning("%s, and are left out: %s.", problem, abbreviate_keys(foreign))

    @property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.pronunciations, self.pronunciations, self._silence_phones)

    def write_lang(self, words: Iterable[str], lang: Path) -> None:
        """Write what aligning and decoding need of a lang directory, for those of these words that are known."""
        known = c_sorted(set(words) & self.pronunciations.keys() - {_UNKNOWN})
        lexicon = [Pronunciation(_UNKNOWN, self._in_word((self._noise,)))]
        for word in known:
            lexicon += [Pronunciation(word, self._in_word(said)) for said in dict.fromkeys(self.pronunciations[word])]
        disambiguated, symbols = add_disambig_symbols(lexicon)
        first_free = max(self._phone_ids.values()) + 1
        disambig_ids = {symbol: number for number, symbol in enumerate(symbols, first_free)}
        phone_ids = self._phone_ids | disambig_ids
        word_ids = {word: number for number, word in enumerate(["<eps>", _UNKNOWN, *known, "#0"])}
        silence_ids = [
            number for name, number in self._phone_ids.items() if _POSITION.sub("", name) in self._silence_phones
        ]

        write_lines(lang / "words.txt", [f"{word} {number}" for word, number in word_ids.items()])
        write_lines(lang / "phones.txt", [f"{name} {number}" for name, number in phone_ids.items()])
        write_lines(lang / "phones/optional_silence.txt", [self._silence])
        write_lines(lang / "oov.int", [word_ids[_UNKNOWN]])
        write_lines(lang / "phones/silence.csl", [":".join(map(str, silence_ids))])
        write_lines(lang / "phones/disambig.int", disambig_ids.values())
        write_fst(lexicon_fst(lexicon, phone_ids, word_ids, self._silence), lang / "L.fst")
        write_fst(lexicon_fst(disambiguated, phone_ids, word_ids, self._silence, symbols[-1]), lang / "L_disambig.fst")

    def _in_word(self, phones: tuple[str, ...]) -> tuple[str, ...]:
        """Mark each phone as the word's beginning, inside or end, or as a single one, if the model tells them apart."""
        if not self._has_positions:
            return phones
        positions = "S" if len(phones) == 1 else "B" + "I" * (len(phones) - 2) + "E"
        return tuple(f"{phone}_{position}" for phone, position in zip(phones, positions, strict=True))


def _read_entries(path: Path) -> Iterable[Pronunciation]:
    """Read lines of a word, up to four probabilities, and phones. The probabilities are not used."""
    require(
        path.is_file(),
        f"--dictionary={path}: no such file, and the aligner has downloaded no dictionary of that name.",
    )
    require(path.suffix != ".yaml", f"--dictionary={path}: pass one of its dictionaries, with --speakers.")
    lines = read_lines(path)
    require(lines, f"{path}: the dictionary is empty.")
    for line in lines:
        word, *rest = line.split() or [""]
        first_phone = 0
        while first_phone < min(len(rest), _MOST_PROBABILITIES) and _PROBABILITY.fullmatch(rest[first_phone]):
            first_phone += 1
        check_pronunciation(word, rest[first_phone:], path)
        if word not in RESERVED_WORDS:
            yield Pronunciation(unicodedata.normalize("NFKC", word).lower(), tuple(rest[first_phone:]))
