"""`fast-vtn`: warps with no transcript, no first pass and no Kaldi model."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..kaldi.data.datadir import DataDir
from ..kaldi.data.feature_config import StoredFeatures, config_to_make, disagreement, evidence_of_warping
from ..kaldi.data.feature_sources import AudioSource, MatrixSource, frontend_source, mention_warp_tables
from ..kaldi.data.speaker_jobs import run_by_speaker
from ..kaldi.model.gmm_files import read_gmm, write_gmm
from ..kaldi.results import JobResults, Warps, check_gmm, staged_results
from ..kaldi.tables.options import ConfigFile
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import log, require
from ..support.processes import single_blas_thread
from ..vtln import fast
from ..vtln.fast_speakers import FastVtnTask, SourceSummariser, train_on_data
from ..warping.config import FeatureConfig
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid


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

    It uses stored features if there are any, and else the audio. It trains a small GMM on `train_data`; with neither
    that nor a `gmm`, a warp of 1 is the typical speaker of `data_dir`.

    Args:
        data_dir: The data directory of the speakers whose warps are wanted.
        out_dir: Where to write spk2warp, the GMM as final.dubm, and for stored features the matrices as raw_trans.1.

    Options:
        train_data: The data directory of the reference speakers.
        gmm: The final.dubm of an earlier run, in place of `train_data`. The estimate.json beside it says which
            features it is for.
        num_gauss: The size of the GMM.
        {per_utterance}

    Options for the features:
        {config_of_data}
        method: How a warp becomes a matrix, for stored features.
        frontend: Work from the audio, with this front end.
        {frontend_settings}

    Options for the search:
        {grid}
        max_frames: Use only the first so many speech frames of each speaker.

    Options for jobs:
        {jobs}

    Returns:
        The warp of each speaker, or with `per_utterance` of each utterance.

    Example:
        kaldi-vtlnlt fast-vtn --train-data=data/train data/kids exp/vtln_kids
    """
    refuse_overwrite([out_dir, Path(out_dir) / "final.dubm"], [data_dir, train_data, gmm])
    require(not (gmm and train_data), "pass --gmm or --train-data, not both.")
    require(
        num_gauss >= 1 and max_frames >= fast.MIN_FRAMES,
        f"--num-gauss is below 1, or --max-frames below {fast.MIN_FRAMES}.",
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
        mention_warp_tables(data.path, "The search starts from the audio, so its warps replace those.")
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
        task = FastVtnTask(fast.FastVtn(summariser, model, warps, max_frames), source, data.table, per_utterance)
        jobs = run_by_speaker(task, data.speakers, out, name="fast", nj=nj, cmd=cmd)
        results = JobResults(jobs, warps, per_utterance)
        results.write(out, config, **settings)
    results.summarise()
    return results.found


def _check_training_features(reference: DataDir, config_file: ConfigFile[FeatureConfig], was_asked: bool) -> None:
    """Check that one configuration fits both directories. An option overrules what they record, as everywhere."""
    problem = disagreement(reference, config_file.config, config_file.name)
    if problem:
        require(was_asked, f"{problem}\n--train-data needs features of the same kind. Or pass --frontend=kaldi.")
        log.warning("%s Going by %s, as asked.", problem, config_file.name)
    if evidence_of_warping(reference):
        log.info("%s has a spk2warp, a utt2warp or warped features. They are taken as stored.", reference.path)
