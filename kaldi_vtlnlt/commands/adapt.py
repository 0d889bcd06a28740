"""`adapt`: one command for the model that you have, which says whether it helped."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from ..adaptation.gmm import GmmOptions, adapt_gmm
from ..adaptation.gmm_features import find_or_make_features
from ..adaptation.gmm_system import GmmSystem
from ..adaptation.mfa import Dictionary, adapt_aligner, check_aligner_model, system_for_corpus
from ..adaptation.output import staged_output, write_dry_run
from ..adaptation.summary import Adaptation
from ..adaptation.vosk import adapt_network
from ..adaptation.vosk_model import as_vosk_model
from ..adaptation.vosk_recogniser import require_vosk
from ..engine.bindings import khg
from ..importers.reading import read_corpus
from ..importers.words import Vocabulary
from ..kaldi.model.fst import read_vosk_words
from ..kaldi.model.mfa import or_downloaded
from ..kaldi.model.reading import model_kind, opened_model, read_model_dir
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import require
from ..support.processes import count_cores, single_blas_thread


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

    A network takes the [vosk] extra, and gives a Vosk model with one warp for all the speakers. A GMM system takes
    the [engine] extra, and gives each speaker's transform, as estimate does. With transcripts it also gives a model
    for the whole group, which can serve as the model for the next speakers.

    The verdict is Better, No gain or Cannot tell. Unless it is the first, the output changes nothing.

    Args:
        model_dir: A Vosk model, an nnet3 or chain directory, or a GMM system. It may lie further down, or in a zip
            or tar archive, or be the name of one that Montreal Forced Aligner has downloaded. It is not changed.
        speech: A folder of recordings, a single one, a Kaldi data directory, a Lhotse manifest, or an utterances.csv.
            Each subfolder is a speaker. A recording's transcript has its name, and is text, a TextGrid, subtitles or
            CHAT; or a CSV or TSV lists the files and their sentences. Times and speakers in a transcript are used.
        out_dir: Where the model or the transforms go, with spk2warp and report.html. An earlier output of this
            command is replaced.

    Options:
        speakers: Whom to adapt to, such as Ann,Bo or 'child*'. A minus leaves one out, as in -Karen. By default all
            but those whom a transcript calls a teacher, a parent or the like; 'all' takes them too.
        speaker_in_name: Where a file's name has its speaker's: so many characters at its start, or a pattern such as
            'NAME_*', in which * stands for any text and # for a number. 'NAME/*' is the folder that holds the file.
        dry_run: Only read the speech, and write utterances.csv, which shows each utterance's file, times, speaker and
            words. Corrected in a spreadsheet, that table can be given as the speech.
        write_anyway: Write the adaptation whatever the verdict, to try it yourself.
        group_means: Also move a GMM system's means towards the transcribed speech of all the speakers.
        dictionary: For a model of Montreal Forced Aligner, its pronunciation dictionary: the file, or the name of
            one that the aligner has downloaded. The output then has model.zip for the aligner.
        lang: The model's lang directory, which a GMM system needs. By default the recipe's data/lang.
        graph: The HCLG.fst to decode with, or its directory. By default the model's own, and of several the largest.
        {jobs}

    Options for parts that lie elsewhere:
        {parts_of_model}

    Returns:
        Whether it helped, the warps, and the errors and the score before and after. From Python, nothing is printed.

    Example:
        kaldi-vtlnlt adapt vosk-model-small-en-us recordings vosk-model-children
    """
    require(nj is None or nj >= 1, "--nj must be at least 1.")
    require(not (mfcc_config and fbank_config), "give either --mfcc-config or --fbank-config, not both.")
    speech = Path(speech)
    read_speech = partial(read_corpus, speech, speakers=speakers, speaker_in_name=speaker_in_name)
    require(not (dictionary and (lang or graph)), "give either --dictionary, or --lang and --graph, not both.")
    model_dir = or_downloaded(model_dir, "acoustic")
    dictionary = dictionary and or_downloaded(dictionary, "dictionary")
    refuse_overwrite([out_dir], [model_dir], may_hold=False)
    with opened_model(model_dir, out_dir) as model_dir:
        kind = model_kind(model_dir)
        # All that lies inside a Vosk model is part of it. Kaldi's directories often hold their results.
        refuse_overwrite([out_dir], [model_dir], may_hold=False, may_lie_inside=kind != "vosk")
        inputs = [model_dir, speech, dictionary, lang, graph, mfcc_config, fbank_config, ivector_extractor]

        if kind == "gmm":
            require(not ivector_extractor, f"--ivector-extractor: the GMM system in {model_dir} takes no i-vectors.")
            khg()  # a missing extra is named before any work is done
            options = GmmOptions(nj, cmd, group_means, write_anyway)
            get_features = partial(
                find_or_make_features, mfcc_config=mfcc_config, fbank_config=fbank_config, nj=nj, cmd=cmd
            )
            with staged_output(out_dir, inputs, keep_logs=bool(cmd)) as output, single_blas_thread():
                if dictionary:
                    check_aligner_model(model_dir)
                parts = (
                    Dictionary(Path(dictionary), model_dir) if dictionary else GmmSystem.find(model_dir, lang, graph)
                )
                corpus = read_speech(parts.vocabulary, needs_audio=False)
                if dry_run:
                    return write_dry_run(output, corpus, model_dir, speech)
                if isinstance(parts, GmmSystem):
                    return adapt_gmm(parts, get_features(corpus, speech, parts, output), speech, output, options)
                system = system_for_corpus(model_dir, parts, corpus, output.scratch)
                return adapt_aligner(
                    system, parts.path, get_features(corpus, speech, system, output), speech, output, options
                )

        if kind == "vosk" and not graph:
            warn_unused("on a Vosk model without --graph", lang=lang)
        warn_unused("on a network, whose jobs share one copy of the model on this machine", cmd=cmd)
        warn_unused("on a network", adapt, group_means=group_means, dictionary=dictionary)
        require_vosk()
        model = read_model_dir(
            model_dir, mfcc_config=mfcc_config, fbank_config=fbank_config, ivector_extractor=ivector_extractor
        )
        with staged_output(out_dir, [*inputs, *model.parts.files.values()]) as output, single_blas_thread():
            model = as_vosk_model(model, lang, graph, output.scratch)
            corpus = read_speech(Vocabulary(read_vosk_words(model.parts.files)), needs_audio=True)
            if dry_run:
                return write_dry_run(output, corpus, model_dir, speech)
            return adapt_network(model, corpus, speech, output, nj or count_cores(), write_anyway)
