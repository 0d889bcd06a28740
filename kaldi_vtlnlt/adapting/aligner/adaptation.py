"""Adapting a model of the aligner. It reads no transforms, so all that the speakers share goes into the model."""

from __future__ import annotations

import os
import shlex
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...engine.decoding import Search
from ...gmm.alignment import in_chunks
from ...gmm.fmllr import accumulate, full_transform, model_statistics
from ...gmm.likelihood import Scorer
from ...kaldi.model.gmm_files import write_model
from ...kaldi.model.mfa import write_zip
from ...kaldi.model.parts import all_files
from ...kaldi.model.reading import write_model_record
from ...kaldi.model.settings import META, read_aligner_options
from ...kaldi.tables.values import encode_array
from ...kaldi.tables.writing import write_object
from ...support.atomic import PathLike
from ...support.errors import log, require
from ...support.unpacking import user_path
from ...vtln.refinement import FULL_PRIOR
from ...warping.folding import fold_into_projection
from ...warping.matrices import as_square
from ..check.rule import decide
from ..check.verdict import Adaptation
from ..corpus.turns import Corpus
from ..gmm.adaptation import GmmOptions, GmmRun
from ..gmm.features import Features
from ..gmm.passes import Adapted, GmmPasses
from ..gmm.system import GmmSystem
from ..output import MODEL_ZIP, RECORD, Output
from ..sample.pieces import Piece
from .dictionary import Dictionary

_SEARCH = Search(beam=8.0, max_active=500)  # the graph has only the corpus's words


def check_aligner_model(model_dir: Path) -> None:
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
        not read_aligner_options(model_dir).get("use_pitch"),
        f"{model_dir / META}: the model takes pitch, which only the aligner can compute, so adapt cannot test it."
        " warp-model can still write a warp into it, such as --warp=0.9 for children.",
    )


def system_for_corpus(model_dir: Path, dictionary: Dictionary, corpus: Corpus, scratch: Path) -> GmmSystem:
    """Compile the words of the transcripts. A published dictionary has a hundred times as many."""
    words = {word for turn in corpus.turns for word in (turn.transcript or "").split()}
    require(
        words,
        f"{corpus.table}: no recording has a transcript in the dictionary's language. A model of the aligner knows no"
        " words of its own, so transcribe some of the speech, into a .lab file beside each recording.",
    )
    dictionary.write_lang(words, scratch / "lang")
    return GmmSystem(model_dir, scratch / "lang", graph=None, search=_SEARCH)


def adapt_aligner(
    system: GmmSystem, dictionary: PathLike, features: Features, speech: Path, output: Output, options: GmmOptions
) -> Adaptation:
    """Fill the output as for any GMM system, and add model.zip. That is the model which the check tests."""
    run = GmmRun(system, features, speech, output, options)
    checked = run.check(lambda pieces: _one_for_all(run, _align_well(run.passes, pieces)))
    is_better = decide(checked.comparison).is_better
    package = _copy_model(system.model_dir, output.scratch / "model")
    model_zip = output.final / MODEL_ZIP
    if is_better or options.write_anyway:
        adapted = run.adapt_on_all(lambda pieces: run.passes.finish(pieces, _align_well(run.passes, pieces).aligned))
        warp = _write_into(package, _one_for_all(run, adapted), system.model_dir)
        ending = f"Give the aligner {model_zip} in place of your model."
        if not is_better:
            ending = f"As you asked, {model_zip} is the adapted model. It may be worse."
    else:
        adapted, warp = run.passes.identity(checked.pieces), 1.0
        ending = f"Keep the model that you have. {model_zip} is a copy of it, and changes nothing."
    write_zip(package, output.staging / MODEL_ZIP)
    result = run.write(checked, adapted, [ending], {"lang": None, "graph": None, "dictionary": dictionary}, warp)
    is_aligners_corpus = speech.is_dir() and not (speech / "wav.scp").exists() and not (speech / "feats.scp").exists()
    corpus = shlex.quote(str(speech)) if is_aligners_corpus else "<corpus>"
    log.info("Next: mfa align %s %s textgrids", corpus, shlex.join([str(dictionary), str(model_zip)]))
    return result


def _align_well(passes: GmmPasses, pieces: Sequence[Piece]) -> Adapted:
    """Align under each speaker's own transform, with the SAT model. Its boundaries are the sharper ones.

    That model needs a transform that is near to fMLLR, so this one comes from all of the speech.
    """
    rough = passes.rough_transforms(pieces)
    return rough._replace(aligned=passes.align(pieces, rough._replace(model=passes.adapted_model)))


def _group_warp(adapted: Adapted) -> float:
    found = adapted.results.found
    warps = [warp for speaker, warp in found.warps.items() if found.frames[speaker]]
    return round(float(np.exp(np.log(warps or [1.0]).mean())), 2)


def _one_for_all(run: GmmRun, own: Adapted) -> Adapted:
    """Make one model of what the speakers share, given each one's own transform: a warp, a correction and the means.

    It learns from the best alignments that can be had, which are those under the own transforms. So it gains more than
    it could find by itself. The warp goes before the splicing, where it is exact.
    """
    passes = run.passes
    model, pipeline = passes.starting_model, passes.pipeline
    shared = own._replace(model=model, has_new_means=False, shared_pipeline=pipeline)

    if pipeline.lda is not None:  # a model on deltas has no matrix to take a transform
        warp = run.family.static(_group_warp(own))[:, :-1]
        pipeline = replace(pipeline, lda=fold_into_projection(pipeline.projection, warp, pipeline.window_frames))
        speech = passes.transcribed_speech(shared._replace(shared_pipeline=pipeline))
        frames = in_chunks((piece.weighted(silence_weight=0) for piece in speech), Scorer(model.gmms))
        statistics = accumulate(frames, pipeline.dim, block=pipeline.dim) + model_statistics(model.gmms) * FULL_PRIOR
        pipeline = replace(pipeline, lda=full_transform(statistics) @ as_square(pipeline.projection))
        shared = shared._replace(shared_pipeline=pipeline)
    return passes.with_new_means(shared) if passes.moves_means else shared


def _copy_model(model_dir: Path, target: Path) -> Path:
    for name, source in all_files(model_dir).items():
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target / name)
    return target


def _write_into(package: Path, shared: Adapted, source: Path) -> float:
    """Replace the parts that were adapted, and return the warp. Both models are the one that was checked."""
    for name in ("final.mdl", "final.alimdl"):
        if (package / name).exists():
            write_model(package / name, shared.model)
    assert shared.shared_pipeline
    if shared.shared_pipeline.lda is None:
        return 1.0
    write_object(package / "lda.mat", encode_array(shared.shared_pipeline.projection))
    warp = _group_warp(shared)
    contents = sorted(path.name for path in package.iterdir())
    write_model_record(package, {"warp": warp, "source": os.path.abspath(user_path(source)), "contents": contents})
    return warp
