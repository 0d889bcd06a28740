"""The commands `align` and `decode`, which use kaldi-hmm-gmm and need no Kaldi installation."""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..engine.alignment import DEFAULT_BEAMS, align_speakers
from ..engine.decoding import DEFAULT_SEARCH, MAX_INT32, MIN_ACTIVE, Search, decode_speakers
from ..engine.system import System
from ..kaldi.data.datadir import DataDir, Speaker, with_transcripts
from ..kaldi.data.writing import split_like_kaldi
from ..kaldi.model.expdir import SYSTEM_FILES, Graph, check_same_phones, copy_system
from ..kaldi.results import RECORD, decoding_model, warn_of_unused_means
from ..kaldi.tables.reading import open_transforms
from ..kaldi.tables.writing import open_archive
from ..options import warn_unused, with_shared_options
from ..support.atomic import SCRATCH, PathLike, refuse_overwrite, staged_directory
from ..support.errors import log, require, warn_about
from ..support.jobs import Jobs
from ..support.spool import Spool
from ..support.textfile import c_sorted, read_map, write_lines
from ..warping.matrices import as_affine

# Kaldi's scripts use any of these files that they find, so none may be left from an earlier run.
_STALE = ("ali.*.gz", "trans.[0-9]*", "spk2warp", "final.alimdl", *SYSTEM_FILES)


@with_shared_options
def align(
    data_dir: PathLike,
    lang_dir: PathLike,
    model_dir: PathLike,
    ali_dir: PathLike,
    *,
    transform_dir: PathLike | None = None,
    beam: float = DEFAULT_BEAMS[0],
    retry_beam: float = DEFAULT_BEAMS[1],
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """Align a data directory with its transcripts.

    Args:
        data_dir: A data directory with features and transcripts.
        lang_dir: A lang directory with the phones of the model.
        model_dir: A directory with final.mdl and tree.
        ali_dir: The directory to write ali.N.gz to, beside a copy of the model and any transforms, trans.N. The files
            are split as Kaldi's scripts split the data, into `nj` parts (by default one).

    Options:
        {transform_dir}
        beam: The search beam.
        retry_beam: The beam of a second try, for an utterance that `beam` does not align.
        {jobs}

    Raises:
        VtlnError: An input is missing or damaged, the inputs do not match, no utterance can be aligned, a job fails, or
            the [engine] extra is not installed.

    Example:
        kaldi-vtlnlt align data/kids data/lang exp/mono exp/mono_ali_kids
    """
    refuse_overwrite([ali_dir], [data_dir, lang_dir, model_dir, transform_dir])
    _refuse_estimate_dir(ali_dir)
    require(min(beam, retry_beam) > 0, "--beam and --retry-beam must be positive.")
    if retry_beam <= beam:
        warn_unused("unless it is above --beam", align, retry_beam=retry_beam)
    check_same_phones(lang_dir, model_dir)
    data = with_transcripts(DataDir.read(data_dir), lang_dir)
    system = System.read(data, model_dir, transform_dir)
    if transform_dir:
        warn_of_unused_means(model_dir, transform_dir)
    tree = Path(model_dir) / "tree"
    with staged_directory(ali_dir, last=["num_jobs"], stale=_STALE) as out:
        results = align_speakers(system, data.speakers, tree, Path(lang_dir), Jobs(out, nj, cmd), (beam, retry_beam))
        alignments = Spool(out / SCRATCH / "alignments").add(results)
        require(alignments, f"{data_dir}: no utterance could be aligned.")
        utt2spk = data.utt2spk
        warn_about([key for key in utt2spk if key not in alignments], f"{data_dir}: utterances could not be aligned")
        splits = split_like_kaldi(utt2spk, min(nj or 1, len(set(utt2spk.values()))))
        _write_system(system, data, splits, model_dir, transform_dir, out)
        for number, keys in enumerate(splits, 1):
            with open_archive(out / f"ali.{number}.gz") as archive:
                for key in filter(alignments.__contains__, keys):
                    archive.write(key, alignments[key].load())
        write_lines(out / "num_jobs", [len(splits)])


def _refuse_estimate_dir(out_dir: PathLike) -> None:
    require(not (Path(out_dir) / RECORD).exists(), f"{out_dir}: it holds an estimate's transforms. Choose another.")


def _write_system(
    system: System,
    data: DataDir,
    splits: Sequence[Sequence[str]],
    model_dir: PathLike,
    transform_dir: PathLike | None,
    out: Path,
) -> None:
    """Copy the model's files into the alignment directory `out`, and write any speaker transforms as trans.N.

    `splits` lists the utterances of each job N. Without trans.N, Kaldi's training scripts would silently pair the
    alignments with unadapted features.
    """
    copy_system(model_dir, out)
    if not transform_dir:
        return
    utt2spk = data.utt2spk
    key_of_speaker = {utt2spk[utterance]: key for utterance, key in system.transform_keys.items()}
    if any(key_of_speaker[utt2spk[utterance]] != key for utterance, key in system.transform_keys.items()):
        log.warning(
            "%s: its transforms are by utterance, which Kaldi's training scripts cannot read. So the output has no"
            " trans.N, and training would use unadapted features. To train, write warped features with apply.",
            transform_dir,
        )
        return
    # As after steps/align_fmllr.sh, final.mdl is the model that goes with the transformed features.
    shutil.copyfile(decoding_model(model_dir, transform_dir), out / "final.mdl")
    with open_transforms([f"ark:{file.path}" for file in system.transform_files]) as transforms:
        for number, utterances in enumerate(splits, 1):
            with open_archive(out / f"trans.{number}") as archive:
                for speaker in c_sorted({utt2spk[utterance] for utterance in utterances}):
                    # steps/train_sat.sh composes these with its fMLLR transforms, and assumes that they are affine.
                    archive.write(speaker, as_affine(transforms[key_of_speaker[speaker]]))
    if (Path(transform_dir) / "spk2warp").exists():
        shutil.copyfile(Path(transform_dir) / "spk2warp", out / "spk2warp")


def _find_speaker_models(directory: PathLike, speakers: Iterable[Speaker]) -> dict[str, Path]:
    """Find each speaker's model file in a directory from `adapt-means`."""
    spk2model = Path(directory) / "spk2model"
    models = {speaker: Path(directory) / name for speaker, name in read_map(spk2model).items()}
    for speaker in speakers:
        require(speaker.name in models, f"{spk2model}: there is no model for speaker {speaker.name}.")
    return models


@with_shared_options
def decode(
    graph_dir: PathLike,
    data_dir: PathLike,
    model_dir: PathLike,
    out_dir: PathLike,
    *,
    transform_dir: PathLike | None = None,
    speaker_models: PathLike | None = None,
    acoustic_scale: float = DEFAULT_SEARCH.acoustic_scale,
    beam: float = DEFAULT_SEARCH.beam,
    max_active: int = DEFAULT_SEARCH.max_active,
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """Decode a data directory.

    Args:
        graph_dir: A directory with HCLG.fst and words.txt.
        data_dir: A data directory with features.
        model_dir: A directory with the final.mdl that the graph was built for.
        out_dir: The directory for hyp.txt and for the file scores, which has each best path's log-likelihood. It can
            also be passed to estimate as an alignment directory, for unsupervised adaptation.

    Options:
        {transform_dir}
        speaker_models: Decode each speaker with their own model, from this output directory of adapt-means.
        acoustic_scale: The scale of the acoustic log-likelihoods.
        beam: The search beam.
        max_active: The maximum number of active states per frame.
        {jobs}

    Raises:
        VtlnError: An input is missing or damaged, the graph, model, features and transforms do not match, an option is
            out of range, a job fails, or the [engine] extra is not installed.

    Example:
        kaldi-vtlnlt decode --transform-dir=exp/vtln_kids exp/mono/graph data/kids exp/mono exp/mono/decode_kids
    """
    refuse_overwrite([out_dir], [graph_dir, data_dir, model_dir, transform_dir, speaker_models])
    _refuse_estimate_dir(out_dir)
    require(acoustic_scale > 0 and beam > 0, "--acoustic-scale and --beam must be positive.")
    require(MIN_ACTIVE < max_active <= MAX_INT32, f"--max-active must be above {MIN_ACTIVE} and below 2^31.")
    data = DataDir.read(data_dir)
    system = System.read(data, model_dir, transform_dir)
    if transform_dir and not speaker_models:
        warn_of_unused_means(model_dir, transform_dir)
    graph = Graph(Path(graph_dir) / "HCLG.fst", Path(graph_dir) / "words.txt")
    search = Search(acoustic_scale, beam, max_active)
    models = _find_speaker_models(speaker_models, data.speakers) if speaker_models else None
    with staged_directory(out_dir, last=["hyp.txt"], stale=_STALE) as out:
        results = decode_speakers(system, data.speakers, graph, search, Jobs(out, nj, cmd), models)
        warn_about(
            [each.key for each in results if not each.is_complete], f"{data_dir}: utterances reached no final state"
        )
        _write_system(system, data, [list(data.utt2spk)], model_dir, transform_dir, out)
        write_lines(out / "hyp.txt", (f"{each.key} {each.text}".rstrip(" ") for each in results))
        scores = []
        with open_archive(out / "ali.1.gz") as archive:
            for each in results:
                if each.alignment is not None:
                    archive.write(each.key, each.alignment)
                    scores.append(f"{each.key} {each.log_likelihood:.2f}")
        write_lines(out / "scores", scores)
        write_lines(out / "num_jobs", [1])
