"""What the commands' options share: the one text of each common option, and the warning for one without effect."""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from .support.errors import log

Function = TypeVar("Function", bound=Callable[..., Any])

_FBANK_CONFIG = "fbank_config: The compute-fbank-feats configuration, for log filterbank features in place of MFCCs."
_CHANNEL = "channel: The channel to take of audio that has several, from 0. By default the configuration's."

# A line `{name}` in a command's docstring stands for these entries.
SHARED_OPTIONS = {
    "jobs": """
        nj: The number of jobs. By default there is one for each core.
        cmd: Run the jobs through this: run.pl, queue.pl or slurm.pl. By default they run on this machine.
    """,
    "config": f"""
        mfcc_config: The compute-mfcc-feats configuration of the features. By default conf/mfcc.conf.
        {_FBANK_CONFIG}
    """,
    "config_of_data": f"""
        mfcc_config: The compute-mfcc-feats configuration of the features. By default it is the one in
            the conf/ of `data_dir`, or else conf/mfcc.conf.
        {_FBANK_CONFIG}
    """,
    "parts_of_model": f"""
        mfcc_config: The compute-mfcc-feats configuration of the model's features. By default that of any stored
            features, or the model's own, or else the one in the recipe's conf/ that has the model's dimension.
        {_FBANK_CONFIG}
        ivector_extractor: The directory of a network's i-vector extractor. By default the one inside `model_dir`,
            or else the one nearby (such as exp/nnet3/extractor) that final.ie.id names.
    """,
    "matrix": """
        method: How a warp becomes a matrix on the features.
        warp_function: How a warp moves each frequency.
    """,
    "delta_order": "delta_order: Repeat the matrix for this many orders of deltas.",
    "grid": """
        min_warp: The lowest warp of the grid. Children lie below 1.
        max_warp: The highest warp of the grid.
        warp_step: The step of the grid.
    """,
    "per_utterance": "per_utterance: Find a warp for each utterance, and write utt2warp.",
    "labels": """
        silence_weight: The weight of frames of silence, from 0 to 1.
        posteriors: An rspecifier of transition-id posteriors, as from lattice-to-post, in place of the alignments.
        acoustic_scale: The scale for the posteriors of lattices. By default it is Kaldi's --acwt, 0.083333.
    """,
    "realign": """
        realign: Align afresh at every warp and take the Viterbi score. It is slow, and needs transcripts
            and the [engine] extra.
    """,
    "frontend": "frontend: The front end that computes the features.",
    "vtln_warps": """
        vtln_warp: One warp for all utterances. Children lie below 1.
        vtln_map: An rspecifier or file of warps by speaker or by utterance, such as spk2warp.
    """,
    "frontend_settings": f"""
        warp_function: How a warp moves each frequency. By default the front end's own, or else Kaldi's.
        order: The order of the model of an MVDR front end. By default that of Woelfel et al. (2003).
        {_CHANNEL}
    """,
    "channel": _CHANNEL,
    "from_fbank": "from_fbank: For `frontend=ife`: read stored fbank features of this configuration in place of audio.",
    "transform_dir": "transform_dir: Apply the transforms of this directory, which has trans.1, as estimate writes it.",
}

_PLACEHOLDER = re.compile(r"^( *)\{(\w+)\}$", re.MULTILINE)


def with_shared_options(command: Function) -> Function:
    """Fill in the `{name}` lines of a command's docstring, for both `help()` and `--help`."""

    def entries(line: re.Match[str]) -> str:
        margin, name = line.groups()
        return textwrap.indent(textwrap.dedent(SHARED_OPTIONS[name]).strip(), margin)

    if command.__doc__:  # `python -OO` drops it
        command.__doc__ = _PLACEHOLDER.sub(entries, command.__doc__)
    return command


def spell_option(name: str) -> str:
    """Spell a keyword as the command line does.

    >>> spell_option("min_warp")
    '--min-warp'
    """
    return f"--{name.replace('_', '-')}"


def warn_unused(when: str, command: Callable[..., Any] | None = None, /, **options: object) -> None:
    """Warn that those of the options that are set have no effect.

    Args:
        when: The rest of the sentence, such as "with --gmm, which is trained already".
        command: The function that has the options. One that is None, or has its default there, is not set.
        options: Their values, by name.
    """
    parameters = inspect.signature(command).parameters if command else {}
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    unused = [spell_option(name) for name, value in options.items() if value not in (None, defaults.get(name))]
    if unused:
        log.warning("%s %s no effect %s.", ", ".join(unused), "has" if len(unused) == 1 else "have", when)
