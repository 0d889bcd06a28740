"""`adapt`: adapt any supported model to a corpus, and report whether that helped."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..adaptation.adapter import Backend, Workspace
from ..adaptation.gmm import GmmOptions, open_gmm
from ..adaptation.mfa import open_mfa
from ..adaptation.output import staged_output, write_dry_run, write_summary
from ..adaptation.summary import Adaptation
from ..adaptation.verdict import decide
from ..adaptation.vosk import open_vosk
from ..adaptation.vosk_recogniser import require_vosk
from ..engine.bindings import clashing_library
from ..importers.reading import read_corpus
from ..kaldi.model.mfa import find_dictionary, or_downloaded
from ..kaldi.model.reading import model_kind, opened_model, read_model_dir
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import require
from ..support.processes import single_blas_thread
from ..support.worker import call_in_new_interpreter


@with_shared_options
def adapt(
    model_dir: PathLike,
    speech: PathLike,
    out_dir: PathLike,
    *,
    speakers: str | None = None,
    speaker_in_name: str | None = None,
    dry_run: bool = False,
    write_anyway: bool = False,
    group_means: bool = True,
    dictionary: PathLike | None = None,
    lang: PathLike | None = None,
    graph: PathLike | None = None,
    nj: int | None = None,
    cmd: str | None = None,
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    ivector_extractor: PathLike | None = None,
) -> Adaptation:
    """Adapt a Vosk, nnet3 or GMM model to some speakers, and say whether it helped.

    For a neural model, which needs the [vosk] extra, the output is a Vosk model with one warp for all the speakers.
    For a GMM system, which needs the [engine] extra, it is a transform for each speaker, as from estimate. With
    transcripts it also has a model with MAP-adapted means, which can be the starting model for further speakers.

    The verdict is Better, No gain or Cannot tell. Unless it is Better, the output behaves like the original model.

    Args:
        model_dir: A Vosk model, an nnet3 or chain directory, or a GMM system. It may be in a subdirectory, or in a
            zip or tar archive, or be the name of a model that Montreal Forced Aligner (MFA) has downloaded.
            It is not changed.
        speech: A folder of recordings, one recording, a Kaldi data directory, a Lhotse manifest, or an utterances.csv.
            Each subfolder is a speaker. A transcript has the same base name as its recording, and is plain text, a
            TextGrid, subtitles or CHAT. Alternatively, a CSV or TSV file lists the recordings and their transcripts.
            Times and speaker labels in a transcript are used.
        out_dir: Where the model or the transforms go, with spk2warp and report.html. An earlier output of this
            command is replaced.

    Options:
        speakers: The speakers to adapt to, such as Ann,Bo or 'child*'. A minus excludes one, as in -Karen. By default,
            speakers that a transcript labels as a teacher, a parent or similar are excluded; 'all' includes them.
        speaker_in_name: How to get the speaker from a file name: a number of leading characters, or a pattern such as
            'NAME_*', in which * matches any text and # a number. 'NAME/*' uses the name of the file's folder.
        dry_run: Only read the speech, and write utterances.csv, which shows each utterance's file, times, speaker and
            words. You can correct that table in a spreadsheet, and pass it as the speech.
        write_anyway: Write the adaptation whatever the verdict, to try it yourself.
        group_means: Also MAP-adapt a GMM system's means to the transcribed speech of all the speakers.
        dictionary: For an MFA model, its pronunciation dictionary: the file, the name of one that MFA has downloaded,
            or the dialect if the model holds several. The output then has model.zip and model/ for MFA.
        lang: The model's lang directory, which a GMM system needs. By default the recipe's data/lang.
        graph: The HCLG.fst to decode with, or its directory. By default the largest in the model directory.
        {jobs}

    Options for files outside the model directory:
        {parts_of_model}

    Returns:
        Whether it helped, the warps, and the WER and the log-likelihood before and after.
        From Python, nothing is printed.

    Raises:
        VtlnError: The model or the speech is missing, malformed or unsupported, a neural model is already warped, a
            required extra is not installed, the options are invalid or conflict, or the output would overwrite an
            input, an edited utterances.csv or files that adapt did not write.

    Example:
        kaldi-vtlnlt adapt vosk-model-small-en-us recordings vosk-model-children
    """
    if clashing_library():
        return call_in_new_interpreter(partial(adapt, **locals()))
    require(nj is None or nj >= 1, "--nj must be at least 1.")
    require(not (mfcc_config and fbank_config), "give either --mfcc-config or --fbank-config, not both.")
    require(not (dictionary and (lang or graph)), "give either --dictionary, or --lang and --graph, not both.")
    speech = Path(speech)
    model_dir = or_downloaded(model_dir, prefers_folder=not (lang or graph), dictionary=dictionary)
    refuse_overwrite([out_dir], [model_dir], may_hold=False)

    with opened_model(model_dir, out_dir) as model_dir, single_blas_thread():
        if not (lang or graph) and model_kind(model_dir) == "gmm":
            dictionary = find_dictionary(model_dir, dictionary)
        parts = _ModelParts(dictionary, lang, graph, mfcc_config, fbank_config, ivector_extractor)
        open_backend, model_files = _choose_backend(model_dir, out_dir, parts, group_means, speaker_in_name, cmd)
        with staged_output(speech, out_dir, [model_dir, *parts, *model_files], nj, cmd) as workspace:
            backend = open_backend(workspace)
            corpus = read_corpus(
                speech,
                backend.vocabulary,
                needs_audio=backend.needs_audio,
                speakers=speakers,
                speaker_in_name=speaker_in_name,
                mfa_corpus=backend.mfa_corpus,
            )
            if dry_run:
                return write_dry_run(workspace, corpus, model_dir)

            adapter = backend.adapter(corpus)
            evidence = adapter.cross_validate()
            verdict = decide(evidence.comparison)
            fit = adapter.fit(evidence) if verdict.is_better or write_anyway else adapter.identity(evidence)
            exported = adapter.export(fit, evidence)
            return write_summary(workspace, corpus, evidence, verdict, exported, write_anyway)


class _ModelParts(NamedTuple):
    """The options that name model files outside the model directory."""

    dictionary: PathLike | None
    lang: PathLike | None
    graph: PathLike | None
    mfcc_config: PathLike | None
    fbank_config: PathLike | None
    ivector_extractor: PathLike | None


def _choose_backend(
    model_dir: Path,
    out_dir: PathLike,
    parts: _ModelParts,
    group_means: bool,
    speaker_in_name: str | None,
    cmd: str | None,
) -> tuple[Callable[[Workspace], Backend], list[Path]]:
    """Detect whether the model is a Kaldi GMM, MFA or neural model, and choose the code that adapts it.

    Return a function that loads the model as a `Backend`, and the paths of a neural model's files, which may lie
    outside `model_dir` and which the output must not overwrite.
    """
    kind = model_kind(model_dir)
    # Everything inside a Vosk model is part of the model, whereas Kaldi's directories often contain results.
    refuse_overwrite([out_dir], [model_dir], may_hold=False, may_lie_inside=kind != "vosk")
    if kind == "gmm":
        require(not parts.ivector_extractor, f"--ivector-extractor: the GMM system in {model_dir} takes no i-vectors.")
        options = GmmOptions(group_means, parts.mfcc_config, parts.fbank_config)
        if parts.dictionary:
            return partial(open_mfa, model_dir, Path(parts.dictionary), speaker_in_name, options), []
        return partial(open_gmm, model_dir, parts.lang, parts.graph, options), []

    warn_unused("on a neural model, whose jobs share one copy of the model on this machine", cmd=cmd)
    warn_unused("on a neural model", adapt, group_means=group_means, dictionary=parts.dictionary)
    require_vosk()
    model = read_model_dir(
        model_dir,
        mfcc_config=parts.mfcc_config,
        fbank_config=parts.fbank_config,
        ivector_extractor=parts.ivector_extractor,
    )
    return partial(open_vosk, model, parts.lang, parts.graph), list(model.parts.files.values())
