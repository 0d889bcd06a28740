"""The commands that estimate warps in other ways than `estimate` does.

`search-warps` extracts features again at every warp (regular VTLN). `fast-vtn` scores the warps with a small GMM, and
needs no transcripts. `formant-warps` compares third formants.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..kaldi.data.datadir import DataDir, StoredUtterance, with_transcripts
from ..kaldi.data.feature_config import StoredFeatures, config_to_make, disagreement, evidence_of_warping
from ..kaldi.data.feature_sources import AudioSource, FbankSource, MatrixSource, frontend_source, mention_warp_tables
from ..kaldi.data.speaker_jobs import map_speakers
from ..kaldi.model.expdir import read_system, silence_phones
from ..kaldi.model.gmm_files import read_gmm, write_gmm
from ..kaldi.model.labels import LabelSource
from ..kaldi.results import Warps, check_gmm, staged_results, summarise_warps, write_results
from ..kaldi.tables.options import DEFAULT_MFCC_CONFIG, ConfigFile
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import abbreviate_keys, log, require, warn_about
from ..support.jobs import Jobs
from ..support.processes import single_blas_thread
from ..support.sampling import evenly_spaced
from ..support.textfile import write_map
from ..vtln import fast
from ..vtln.fast_speakers import SourceSummariser, search_speakers, train_on_data
from ..vtln.formants import speakers_f3
from ..vtln.realignment import TranscriptScorer
from ..vtln.regular import RegularVtln
from ..vtln.speakers import attach_alignments
from ..vtln.speech import AlignmentModel
from ..warping.config import FeatureConfig
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, MAX_WARP, MIN_WARP, warp_grid

_REFERENCE_SPEAKERS = 100


@with_shared_options
def search_warps(
    data_dir: PathLike,
    lang_dir: PathLike,
    ali_dir: PathLike,
    out_dir: PathLike,
    *,
    frontend: str = "kaldi",
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    warp_function: str | None = None,
    order: int | None = None,
    channel: int | None = None,
    from_fbank: PathLike | None = None,
    min_warp: float = DEFAULT_MIN_WARP,
    max_warp: float = DEFAULT_MAX_WARP,
    warp_step: float = 0.02,
    silence_weight: float = 0.0,
    max_frames: int | None = None,
    per_utterance: bool = False,
    posteriors: str | None = None,
    acoustic_scale: float | None = None,
    realign: bool = False,
    cmvn_data: PathLike | None = None,
    nj: int | None = None,
    cmd: str | None = None,
) -> Warps:
    """Estimate warps by extracting a front end's features at every warp.

    `out_dir` gets spk2warp, to pass as --vtln-map to make-feats or compute-feats. With the kaldi `frontend` this is
    regular VTLN.

    Args:
        data_dir: The Kaldi data directory of the speakers, with their audio.
        lang_dir: The lang directory of the model, which names the silence phones.
        ali_dir: A directory of alignments of this data, ali.N.gz, or a decode directory of lattices, lat.N.gz.
            The model, final.mdl, is in it, or for lattices in the directory above.
        out_dir: The directory to write the warps to.

    Options:
        {frontend}
        {config_of_data}
        {per_utterance}
        max_frames: Use at most this many speech frames from the start of each speaker. By default all are used.

    Options for the front end:
        {frontend_settings}
        {from_fbank}

    Options for the search:
        {grid}
        {labels}
        {realign}
        cmvn_data: Compute each speaker's CMVN statistics on this data directory, of which `data_dir` is a subset.

    Options for jobs:
        {jobs}

    Returns:
        The warp, the count of frames and the 90% interval of each speaker, or of each utterance.

    Raises:
        VtlnError: An input is missing or malformed, the features, model and alignments do not match, the options are
            invalid or conflict, a job fails, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt search-warps --frontend=ife data/kids data/lang exp/tri_ali_kids exp/ife_kids
    """
    label_source = LabelSource.find(ali_dir, posteriors, acoustic_scale)
    model_dir = label_source.model_dir
    require(not (realign and label_source.are_lattices), f"--realign needs alignments, but {ali_dir} has lattices.")
    refuse_overwrite([out_dir], [data_dir, lang_dir, ali_dir, model_dir, cmvn_data])
    require(not (realign and (max_frames or posteriors)), "--realign cannot be used with --max-frames or --posteriors.")
    config_file = config_to_make(data_dir, mfcc_config, fbank_config)
    config = config_file.config
    source = frontend_source(
        frontend, config_file, warp_function=warp_function, order=order, channel=channel, from_fbank=from_fbank
    )
    data = source.read(data_dir)
    if isinstance(source, FbankSource):
        warn_unused("with --from-fbank, which reads no audio", channel=channel)
        source.check(data)
    else:
        mention_warp_tables(data.path, "The search starts from the audio, and estimates new warps.")
        # The alignments, and so the model, probably match the features that the directory records.
        problem = disagreement(data, config, config_file.name)
        if problem:
            log.warning("%s Using %s.", problem, config_file.name)
    warps = warp_grid(min_warp, max_warp, warp_step)
    cmvn_utterances = _cmvn_utterances(data, source, cmvn_data)
    transcript_scorer = None
    if realign:
        data = with_transcripts(data, lang_dir)
        transcript_scorer = TranscriptScorer(model_dir / "tree", Path(lang_dir))
    scoring = AlignmentModel(*read_system(model_dir, source.dim), silence_phones(lang_dir), silence_weight, max_frames)
    if not scoring.pipeline.norm_means:
        warn_unused("on a model that does not normalise means", cmvn_data=cmvn_data)

    with staged_results(out_dir) as out:
        data, labels = attach_alignments(data, lang_dir, label_source, out)
        step = RegularVtln(scoring, labels, source, warps, per_utterance, transcript_scorer, cmvn_utterances)
        estimates = map_speakers(step, data.speakers, Jobs(out, nj, cmd), "search")
        settings = {"frontend": frontend, "warp_function": source.frontend.warp_function}
        found = write_results(out, estimates, warps, config, per_utterance=per_utterance, **settings)
    summarise_warps(found, warps, per_utterance)
    return found


def _cmvn_utterances(
    data: DataDir, source: AudioSource, cmvn_data: PathLike | None
) -> dict[str, Sequence[StoredUtterance]]:
    """Return each speaker's utterances for the CMVN statistics: from `cmvn_data` if given, or else from `data`."""
    whole = source.read(cmvn_data) if cmvn_data else data
    utterances: dict[str, Sequence[StoredUtterance]] = {speaker.name: speaker.utterances for speaker in whole.speakers}
    missing = [speaker.name for speaker in data.speakers if speaker.utterances and not utterances.get(speaker.name)]
    require(not missing, f"{cmvn_data}: it lacks the speakers {abbreviate_keys(missing)}.")
    return utterances


@with_shared_options
def fast_vtn(
    data_dir: PathLike,
    out_dir: PathLike,
    *,
    train_data: PathLike | None = None,
    gmm: PathLike | None = None,
    num_gauss: int = fast.DEFAULT_GAUSSIANS,
    frontend: str | None = None,
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    method: str = "warped-idct",
    warp_function: str | None = None,
    order: int | None = None,
    channel: int | None = None,
    min_warp: float = DEFAULT_MIN_WARP,
    max_warp: float = DEFAULT_MAX_WARP,
    warp_step: float = 0.02,
    max_frames: int = fast.DEFAULT_MAX_FRAMES,
    per_utterance: bool = False,
    nj: int | None = None,
    cmd: str | None = None,
) -> Warps:
    """Find warps with no transcript and no Kaldi model.

    It uses the stored features if there are any, and otherwise the audio. Each warp maximises the likelihood under a
    small GMM, which is trained on `train_data` or given as `gmm`. With neither, the GMM is trained on `data_dir`, so a
    warp of 1 corresponds to the typical speaker of `data_dir`.

    Args:
        data_dir: The data directory of the speakers whose warps are wanted.
        out_dir: Where to write spk2warp, the GMM as final.dubm, and for stored features the matrices as raw_trans.1.

    Options:
        train_data: The data directory of the reference speakers.
        gmm: The final.dubm of an earlier run, in place of `train_data`. The estimate.json in the same directory records
            its feature configuration.
        num_gauss: The number of Gaussians in the GMM.
        {per_utterance}

    Options for the features:
        {config_of_data}
        method: The method that computes the warp matrices, for stored features.
        frontend: Work from the audio, with this front end.
        {frontend_settings}

    Options for the search:
        {grid}
        max_frames: Use at most this many speech frames from the start of each speaker.

    Options for jobs:
        {jobs}

    Returns:
        The warp of each speaker, or with `per_utterance` of each utterance.

    Raises:
        VtlnError: An input is missing or malformed, `gmm` or `train_data` has other features, no reference speaker has
            enough speech, the options are invalid or conflict, a job fails, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt fast-vtn --train-data=data/train data/kids exp/vtln_kids
    """
    refuse_overwrite([out_dir, Path(out_dir) / "final.dubm"], [data_dir, train_data, gmm])
    require(not (gmm and train_data), "pass --gmm or --train-data, not both.")
    require(
        num_gauss >= 1 and max_frames >= fast.MIN_FRAMES,
        f"--num-gauss must be at least 1, and --max-frames at least {fast.MIN_FRAMES}.",
    )
    if gmm:
        warn_unused("with --gmm, which is trained already", fast_vtn, num_gauss=num_gauss)
    source: AudioSource | MatrixSource
    settings: dict[str, Any]
    if frontend or not (Path(data_dir) / "feats.scp").exists():
        warn_unused("on audio, which the front end warps", fast_vtn, method=method)
        frontend = frontend or "kaldi"
        config_file = config_to_make(data_dir, mfcc_config, fbank_config)
        source = frontend_source(frontend, config_file, warp_function=warp_function, order=order, channel=channel)
        data = source.read(data_dir)
        mention_warp_tables(data.path, "The search starts from the audio, and estimates new warps.")
        settings = {"frontend": frontend, "warp_function": source.frontend.warp_function}
    else:
        warn_unused("on stored features, without --frontend", order=order, channel=channel)
        warp_function = warp_function or "kaldi"
        stored = StoredFeatures.read(
            data_dir, mfcc_config=mfcc_config, fbank_config=fbank_config, method=method, warp_function=warp_function
        )
        data, config_file, family = stored
        source = MatrixSource(family)
        settings = {"method": method, "warp_function": warp_function, "config_overruled": stored.is_config_overruled}
    config = config_file.config
    summariser = SourceSummariser(source, fast.summary_matrix(config, source.dim))
    warps = warp_grid(min_warp, max_warp, warp_step)

    with staged_results(out_dir) as out, single_blas_thread():
        if gmm:
            model = read_gmm(gmm)
            check_gmm(gmm, config, config_file.name, frontend)
            require(model.dim == len(summariser.summary), f"{gmm}: not a GMM that fast-vtn trained on such features.")
        elif train_data:
            reference = source.read(train_data)
            if isinstance(source, MatrixSource):
                _check_training_features(reference, config_file, was_asked=bool(mfcc_config or fbank_config))
            else:
                mention_warp_tables(reference.path, "The GMM is trained from the unwarped audio.")
            model = train_on_data(summariser, reference, num_gauss)
        else:
            log.info("With no --train-data or --gmm, a warp of 1 is the typical speaker of %s.", data_dir)
            model = train_on_data(summariser, data, num_gauss)
        write_gmm(out / "final.dubm", model)
        model = read_gmm(out / "final.dubm")  # as rounded in the file, so that --gmm gives the same scores later
        search = fast.FastVtn(summariser, model, warps, max_frames)
        step = partial(search_speakers, search, source, data.table, per_utterance)
        estimates = map_speakers(step, data.speakers, Jobs(out, nj, cmd), "fast")
        found = write_results(out, estimates, warps, config, per_utterance=per_utterance, **settings)
    summarise_warps(found, warps, per_utterance)
    return found


def _check_training_features(reference: DataDir, config_file: ConfigFile[FeatureConfig], was_asked: bool) -> None:
    """Check that the features of --train-data were made with the same configuration as the data's features.

    A mismatch raises `VtlnError`, or only logs a warning if the user gave the configuration explicitly (`was_asked`).
    """
    problem = disagreement(reference, config_file.config, config_file.name)
    if problem:
        require(was_asked, f"{problem}\n--train-data needs features of the same kind. Or pass --frontend=kaldi.")
        log.warning("%s Using %s, as asked.", problem, config_file.name)
    if evidence_of_warping(reference):
        log.info(
            "%s has a spk2warp, a utt2warp or warped features. The stored features are used unchanged.", reference.path
        )


@with_shared_options
def formant_warps(
    reference_dir: PathLike,
    data_dir: PathLike,
    spk2warp_out: PathLike,
    *,
    mfcc_config: PathLike | None = None,
    channel: int | None = None,
) -> dict[str, float]:
    """Find warps by aligning third formants.

    A speaker's warp is the median third formant of the reference speakers divided by the speaker's median third
    formant. Both are measured in the audio. With adapt-means --warps --method=index-mapping, this is peak alignment.

    Args:
        reference_dir: The data directory of the reference speakers, such as the model's training data.
        data_dir: The data directory of the speakers whose warps are wanted.
        spk2warp_out: The file of warps to write.

    Options:
        mfcc_config: The compute-mfcc-feats configuration, which gives the sampling rate and the framing (by default
            conf/mfcc.conf in each directory, or else in the working directory).
        {channel}

    Returns:
        The warp of each speaker.

    Raises:
        VtlnError: An input is missing or malformed, no vowels are found in the reference audio, or the output would
            overwrite an input.

    Example:
        kaldi-vtlnlt formant-warps data/train data/kids exp/spk2warp
    """
    data_config = config_to_make(data_dir, mfcc_config, None)
    reference_config = data_config
    if not mfcc_config and any((place / DEFAULT_MFCC_CONFIG).exists() for place in (Path(reference_dir), Path())):
        reference_config = config_to_make(reference_dir, None, None)
    reference = DataDir.read(reference_dir, audio=True)
    data = DataDir.read(data_dir, audio=True)
    configs = [data_config.name, reference_config.name]
    refuse_overwrite([spk2warp_out], [*configs, *reference.path.iterdir(), *data.path.iterdir()])
    for directory in dict.fromkeys([reference.path, data.path]):
        mention_warp_tables(directory, "Formants are measured in the unwarped audio.")

    reference_speakers = evenly_spaced(reference.speakers, _REFERENCE_SPEAKERS)
    reference_medians = speakers_f3(reference.table, reference_speakers, reference_config, channel)
    require(reference_medians, f"{reference.table}: no vowels were found.")
    reference_f3 = np.median(list(reference_medians.values()))
    medians = speakers_f3(data.table, data.speakers, data_config, channel)

    warps = {speaker.name: 1.0 for speaker in data.speakers}
    for name, speaker_f3 in medians.items():
        warps[name] = round(float(np.clip(reference_f3 / speaker_f3, MIN_WARP, MAX_WARP)), 2)
    warn_about([name for name in warps if name not in medians], "speakers have no vowels, and get a warp of 1")
    write_map(spk2warp_out, warps)
    return warps
