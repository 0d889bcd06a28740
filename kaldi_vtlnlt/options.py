"""Helpers for the commands' options: the help text of the shared options, and a warning for unused options."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from .support.errors import log

Function = TypeVar("Function", bound=Callable[..., Any])

_FBANK_CONFIG = "fbank_config: The compute-fbank-feats configuration, for log filterbank features in place of MFCCs."
_CHANNEL = "channel: The channel of multi-channel audio, from 0. By default as in the feature configuration."

# A line `{name}` in a command's docstring is replaced by the entries of that name.
SHARED_OPTIONS = {
    "jobs": """
        nj: The number of jobs. By default there is one for each core.
        cmd: The Kaldi job launcher: run.pl, queue.pl or slurm.pl. By default the jobs run on this machine.
    """,
    "config": f"""
        mfcc_config: The compute-mfcc-feats configuration of the features. By default conf/mfcc.conf.
        {_FBANK_CONFIG}
    """,
    "config_of_data": f"""
        mfcc_config: The compute-mfcc-feats configuration of the features. By default the configuration in
            `data_dir`/conf, or else conf/mfcc.conf.
        {_FBANK_CONFIG}
    """,
    "parts_of_model": f"""
        mfcc_config: The compute-mfcc-feats configuration of the model's features. By default the configuration of
            any stored features, or else the model's, or else the file in the recipe's conf/ that matches the model's
            dimension.
        {_FBANK_CONFIG}
        ivector_extractor: The directory of a neural model's i-vector extractor. By default the extractor inside
            `model_dir`, or else a nearby extractor (such as exp/nnet3/extractor) with the same final.ie.id.
    """,
    "matrix": """
        method: The method that computes the feature transform for a warp factor.
        warp_function: The frequency warping function.
    """,
    "delta_order": "delta_order: Extend the matrix block-diagonally to this many orders of deltas.",
    "grid": """
        min_warp: The lowest warp factor of the grid. Children's warps are below 1.
        max_warp: The highest warp factor of the grid.
        warp_step: The spacing of the grid of warp factors.
    """,
    "per_utterance": "per_utterance: Estimate a warp per utterance instead of per speaker, and write utt2warp.",
    "labels": """
        silence_weight: The weight of silence frames, from 0 to 1.
        posteriors: An rspecifier of transition-id posteriors, as from lattice-to-post, in place of the alignments.
        acoustic_scale: The scale for the posteriors of lattices. By default it is Kaldi's --acwt, 0.083333.
    """,
    "realign": """
        realign: Realign at every warp, and compare the Viterbi log-likelihoods. This is slow, and needs
            transcripts and the [engine] extra.
    """,
    "frontend": "frontend: The front end that computes the features.",
    "vtln_warps": """
        vtln_warp: One warp factor for all utterances. Children's warps are below 1.
        vtln_map: An rspecifier or file of warps by speaker or by utterance, such as spk2warp.
    """,
    "frontend_settings": f"""
        warp_function: The frequency warping function. By default kaldi, or piecewise for the integrated front end.
        order: The linear prediction order of an MVDR front end. By default as in Woelfel et al. (2003).
        {_CHANNEL}
    """,
    "channel": _CHANNEL,
    "from_fbank": """
        from_fbank: For `frontend=ife`: read stored fbank features in place of audio. The value is their
            compute-fbank-feats configuration.
    """,
    "transform_dir": "transform_dir: Apply the transforms (trans.1) in this directory, such as the output of estimate.",
}

_PLACEHOLDER = re.compile(r"^( *)\{(\w+)\}$", re.MULTILINE)


def with_shared_options(command: Function) -> Function:
    """Decorate a command: replace each `{name}` line of its docstring by `SHARED_OPTIONS[name]`."""

    def entries(line: re.Match[str]) -> str:
        margin, name = line.groups()
        return textwrap.indent(textwrap.dedent(SHARED_OPTIONS[name]).strip(), margin)

    if command.__doc__:  # `python -OO` drops it
        command.__doc__ = _PLACEHOLDER.sub(entries, command.__doc__)
    return command


def spell_option(name: str) -> str:
    """Format the name of a keyword parameter as a command-line option.

    >>> spell_option("min_warp")
    '--min-warp'
    """
    return f"--{name.replace('_', '-')}"


def warn_unused(when: str, command: Callable[..., Any] | None = None, /, **options: object) -> None:
    """Log one warning that names the options that the user set, but that have no effect in this run.

    Args:
        when: The rest of the sentence, such as "with --gmm, which is trained already".
        command: The command's function. An option counts as not set if it is None or equals its default there.
        options: The values of the options that have no effect, by parameter name.
    """
    parameters = inspect.signature(command).parameters if command else {}
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    unused = [spell_option(name) for name, value in options.items() if value not in (None, defaults.get(name))]
    if unused:
        log.warning("%s %s no effect %s.", ", ".join(unused), "has" if len(unused) == 1 else "have", when)
