"""Features with Kaldi's pitch appended, for the GMM systems and MFA models that take it.

This package has no pitch tracker. It runs Kaldi's compute-and-process-kaldi-pitch-feats, or else kalpy, which comes
with Montreal Forced Aligner (MFA). kalpy also runs in a subprocess, because it cannot share a process with kaldifst.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...audio.faults import was_skipped
from ...audio.samples import encode_wav, join_blocks
from ...gmm.pipeline import with_fake_columns
from ...support.errors import VtlnError, log, require, shorten
from ...support.jobs import Jobs
from ...support.spool import LongMatrix
from ...support.textfile import write_lines
from ...warping.comparison import format_option
from ...warping.config import FeatureConfig
from ..model.expdir import model_path, read_system
from ..model.mfa import is_mfa_model
from ..model.settings import mfa_meta_path, read_mfa_options, recipe_dirs
from ..tables.options import ConfigFile, read_option_lines
from ..tables.reading import read_matrices
from .datadir import DataDir, Speaker
from .feature_sources import AudioSource
from .feature_writing import FeatureResult, SpeakerStatistics, encode_speaker
from .speaker_jobs import map_speakers

PITCH_CONF = "pitch.conf"
_CONFIG_NAMES = (PITCH_CONF, "online_pitch.conf")  # of steps/make_mfcc_pitch.sh and of its online variant
_PROGRAM = "compute-and-process-kaldi-pitch-feats"
_KALPY_SCRIPT = Path(__file__).with_name("pitch_kalpy.py")
_LENGTH_TOLERANCE = 2  # frames, as in steps/make_mfcc_pitch.sh

_MFA_TRACKER_DEFAULTS = {"min_f0": 50, "max_f0": 800, "delta_pitch": 0.005, "penalty_factor": 0.1}


class PitchConfig(NamedTuple):
    options: tuple[str, ...]  # the lines of a configuration file for Kaldi's program
    source: str  # the file that they come from, for messages
    num_columns: int
    is_normalised: bool  # whether CMVN applies to the pitch columns, as in Kaldi's recipes but not in MFA


def find_pitch_config(model_dir: Path, features: ConfigFile[FeatureConfig]) -> PitchConfig | None:
    """Return the pitch configuration of a GMM system, or None if the system does not use pitch.

    Raises:
        VtlnError: If the model expects more columns than `features` gives, and there is no pitch.conf.
    """
    config = features.config
    if is_mfa_model(model_dir):
        return _mfa_pitch_config(model_dir, config)
    _, pipeline = read_system(model_dir, config.dim, model_path(model_dir), may_have_pitch=True)
    num_columns = pipeline.raw_dim - config.dim
    if not num_columns:
        return None
    recipes = [recipe / "conf" for recipe in recipe_dirs(model_dir)[:-1]]
    directories = [Path(features.name).parent, model_dir / "conf", model_dir, *recipes]
    path = next((each / name for each in directories for name in _CONFIG_NAMES if (each / name).is_file()), None)
    if path is None:
        raise VtlnError(
            f"{model_dir}: the model takes {num_columns} more columns than {features.name} gives. If they are pitch,"
            f" put the recipe's {PITCH_CONF} beside that file. Otherwise pass the model's --mfcc-config."
        )
    log.info("The model takes pitch, whose configuration is %s.", path)
    options = (*read_option_lines(path), format_option("sample_frequency", config.sample_frequency))
    return PitchConfig(options, str(path), num_columns, is_normalised=True)


def _mfa_pitch_config(model_dir: Path, config: FeatureConfig) -> PitchConfig | None:
    recorded = read_mfa_options(model_dir)
    if not recorded.get("use_pitch"):
        return None
    is_mean_subtracted = bool(recorded.get("normalize_pitch", True))
    columns = {
        "add_pov_feature": bool(recorded.get("use_voicing", True)),
        "add_normalized_log_pitch": is_mean_subtracted,
        "add_delta_pitch": bool(recorded.get("use_delta_pitch")),
        "add_raw_log_pitch": not is_mean_subtracted,
    }
    framing = {
        name: getattr(config, name) for name in ("sample_frequency", "frame_length", "frame_shift", "snip_edges")
    }
    tracker = {name: recorded.get(name, default) for name, default in _MFA_TRACKER_DEFAULTS.items()}
    options = tuple(format_option(name, value) for name, value in (framing | tracker | columns).items())
    return PitchConfig(options, str(mfa_meta_path(model_dir)), sum(columns.values()), is_normalised=False)


def compute_features_with_pitch(
    data: DataDir, source: AudioSource, pitch: PitchConfig, jobs: Jobs
) -> Iterable[FeatureResult]:
    """Compute the unwarped features of all utterances from their audio, and append the pitch.

    Raises:
        VtlnError: If neither Kaldi's program nor kalpy is found, or the tracker fails.
    """
    step = partial(_extract_speakers, source, data.table, pitch, _find_tracker(pitch))
    return map_speakers(step, data.speakers, jobs, "feats")


def _find_tracker(pitch: PitchConfig) -> list[str]:
    """Return the command for Kaldi's pitch program, or else for pitch_kalpy.py, which takes the same arguments."""
    mfa = shutil.which("mfa")
    directories = [*os.get_exec_path(), str(Path(sys.executable).parent)]
    directories += [str(Path(mfa).resolve().parent)] if mfa else []
    directories += [f"{root}/src/featbin"] if (root := os.environ.get("KALDI_ROOT")) else []
    if program := shutil.which(_PROGRAM, path=os.pathsep.join(directories)):
        return [program]
    python = sys.executable if find_spec("kalpy") else mfa and shutil.which("python", path=Path(mfa).resolve().parent)
    if not python:
        raise VtlnError(
            f"{pitch.source}: the model takes pitch, which needs Kaldi's {_PROGRAM} or MFA's kalpy, and neither was"
            " found. Activate the conda environment that has MFA, or install Kaldi's programs:"
            " conda install -c conda-forge 'kaldi=*=cpu*'."
        )
    return [python, "-I", str(_KALPY_SCRIPT)]  # -I keeps the script's directory off the module path


def _extract_speakers(
    source: AudioSource, table: Path, pitch: PitchConfig, tracker: Sequence[str], speakers: Iterable[Speaker]
) -> Iterator[FeatureResult]:
    """Yield each speaker's features with pitch appended, and the speaker's CMVN statistics.

    The tracker adds random noise, so it runs once per speaker to make the result independent of the number of jobs.
    """
    reader, dim = source.reader(table), source.dim + pitch.num_columns
    for speaker in speakers:
        with tempfile.TemporaryDirectory() as scratch:
            cepstra = []
            for number, utterance in enumerate(speaker.utterances):
                samples = join_blocks(reader.blocks(utterance), np.zeros(0, np.float32))
                features = LongMatrix() if was_skipped(utterance.key) else source.unwarped(samples, utterance)
                if features.rows:
                    Path(scratch, f"{number}.wav").write_bytes(encode_wav(samples, reader.rate))
                cepstra.append(features)
            tracks = _track(tracker, pitch, Path(scratch))
        pasted = (_paste(features, tracks.get(str(number)), pitch) for number, features in enumerate(cepstra))
        for result in encode_speaker(speaker, pasted, dim):
            if isinstance(result, SpeakerStatistics) and not pitch.is_normalised:
                result = result._replace(cmvn=with_fake_columns(result.cmvn, np.arange(dim) >= source.dim))
            yield result


def _track(tracker: Sequence[str], pitch: PitchConfig, directory: Path) -> dict[str, np.ndarray]:
    """Compute the pitch of each WAV file in a directory, keyed by the file's stem."""
    entries = [f"{path.stem} {path.name}" for path in sorted(directory.glob("*.wav"))]
    if not entries:
        return {}
    write_lines(directory / "wav.scp", entries)
    write_lines(directory / PITCH_CONF, pitch.options)
    command = [os.path.abspath(tracker[0]), *tracker[1:], f"--config={PITCH_CONF}", "scp:wav.scp", "ark:pitch.ark"]
    result = subprocess.run(command, cwd=directory, stdin=subprocess.DEVNULL, capture_output=True)
    if result.returncode:
        lines = result.stderr.decode(errors="replace").strip().splitlines() or [f"status {result.returncode}"]
        cause = next((line for line in lines if line.startswith("ERROR")), lines[-1])
        raise VtlnError(f"{pitch.source}: {tracker[0]} could not compute the pitch: {shorten(cause, 300)}")
    return dict(read_matrices(f"ark:{directory / 'pitch.ark'}"))


def _paste(features: LongMatrix, track: np.ndarray | None, pitch: PitchConfig) -> LongMatrix:
    """Append the pitch, as `paste-feats` does. An utterance that is too short to have pitch gets no frames."""
    if track is None or not len(track):
        return LongMatrix()
    require(
        track.shape[1] == pitch.num_columns,
        f"{pitch.source}: it gives {track.shape[1]} columns of pitch, but the model takes {pitch.num_columns}. Add the"
        " options that the recipe gave process-kaldi-pitch-feats to this file.",
    )
    require(
        abs(len(track) - features.rows) <= _LENGTH_TOLERANCE,
        f"{pitch.source}: it gives {len(track)} frames of pitch for {features.rows} frames of features. Its"
        " --frame-shift, --frame-length and --snip-edges must match the feature configuration.",
    )
    return LongMatrix([np.hstack([np.vstack(list(features.blocks()))[: len(track)], track[: features.rows]])])
