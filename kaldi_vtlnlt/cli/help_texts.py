"""What `--help` says of the options that commands share. A command's own `HELP` adds to it, or overrides it."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Mapping
from types import ModuleType

from ..frontends import FRONTENDS
from ..warping.functions import WARP_FUNCTIONS
from ..warping.methods import METHODS
from .arguments import dashed

_SHARED = {
    "mfcc_config": "the compute-mfcc-feats configuration of the features",
    "fbank_config": "the compute-fbank-feats configuration, for log filterbank features in place of MFCCs",
    "method": f"one of {', '.join(METHODS)}",
    "warp_function": f"one of {', '.join(WARP_FUNCTIONS)}",
    "frontend": f"one of {', '.join(FRONTENDS)}",
    "delta_order": "repeat the matrix for this many orders of deltas",
    "min_warp": "the lowest warp of the grid; children lie below 1",
    "max_warp": "the highest warp of the grid",
    "warp_step": "the step of the grid",
    "silence_weight": "the weight of frames of silence",
    "max_frames": "use only the first so many speech frames of each speaker",
    "per_utterance": "find a warp for each utterance, and write utt2warp",
    "posteriors": "an rspecifier of transition-id posteriors, as from lattice-to-post, in place of the alignments",
    "realign": "align afresh at every warp and take the Viterbi score; slow, and needs transcripts and [engine]",
    "utt2spk": "an rspecifier or file, if the table is keyed by speaker",
    "vtln_warp": "one warp for all utterances",
    "vtln_map": "an rspecifier or file of warps, such as spk2warp",
    "order": "the order of the MVDR model (by default the paper's)",
    "channel": "the channel to take of audio that has several, from 0",
    "from_fbank": "for --frontend=ife: read stored fbank features of this configuration in place of audio",
    "transform_dir": "a directory with trans.1, as estimate writes it",
    "beam": "the search beam",
    "nj": "the number of jobs (by default one for each core)",
    "cmd": "run the jobs through this: run.pl, queue.pl, slurm.pl",
}
_STANDARD = {
    "--config=FILE": "read options from a file; the command line overrides it",
    "--allow-commands=true": "false forbids scp and wav.scp entries that run commands",
    "--verbose=0": "below 0, show only warnings and errors",
}


def _entry(option: str, text: str) -> str:
    return textwrap.fill(
        text, 110, initial_indent=f"  {option:<30} ", subsequent_indent=" " * 33, break_on_hyphens=False
    )


def help_page(usage: str, module: ModuleType, keywords: Mapping[str, inspect.Parameter]) -> str:
    texts, options = _SHARED | getattr(module, "HELP", {}), {}
    for name, parameter in keywords.items():
        default = parameter.default
        shown = "..." if default in (None, "", parameter.empty) else str(default)
        required = " (required)" * (default is parameter.empty)
        options[f"--{dashed(name)}={shown.lower() if isinstance(default, bool) else shown}"] = texts[name] + required
    entries = (_entry(option, text) for option, text in (options | _STANDARD).items())
    return "\n".join([usage, "", (module.__doc__ or "").strip(), "", "Options, with their defaults:", *entries])
