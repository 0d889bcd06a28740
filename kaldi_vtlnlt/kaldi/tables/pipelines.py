"""Telling a stage of a shell pipeline that failed from one that was only cut off.

Kaldi sees the status of the last stage alone, so an early failure looks like a short input. bash's pipefail sees them
all, but too many: in `ffmpeg ... | sox ... trim 0 1`, ffmpeg fails because sox has read enough. What tells the two
apart is whether the later stage left input unread. If it did, it never saw the end, so nothing is missing.
"""

from __future__ import annotations

import re

CUT_OFF = 141  # the shell's status for death by SIGPIPE

_TOKEN = re.compile(
    r"""
    \\. | '[^']*' | "(?:\\.|[^"\\])*" | `[^`]*` | \$\{[^}]*\}   # quoted text
    | \d*[<>][&|]                                              # redirections, such as 2>&1
    | \|\| | \|& | .
    """,
    re.VERBOSE | re.DOTALL,
)
_ENDS_A_PIPELINE = (";", "&", "||", "|&", "\n")
_TOO_INTRICATE = ("#", "'", '"', "`", "\\", "{", "}", "[", "]")  # outside quotes, or a quote that is not closed


def excusing_cut_off_stages(command: str) -> str:
    """The command for bash with pipefail, changed so that a stage which leaves input unread ends with `CUT_OFF`.

    pipefail reports the last status that is not 0, so this hides those of the stages before.
    """
    first, *later = _split_last_pipeline(command)
    # `read` succeeds only if there is a further byte.
    watched = [f"{{ {stage} || exit; if read -r -n 1 -d ''; then exit {CUT_OFF}; fi; }}" for stage in later]
    return "|".join([first, *watched])


def _split_last_pipeline(command: str) -> list[str]:
    """Cut a command at the pipes of its last pipeline. What this cannot be sure of stays whole.

    >>> _split_last_pipeline("cd x && a '|' 2>&1|(b|c)|d")
    ["cd x && a '|' 2>&1", '(b|c)', 'd']
    """
    stages = [""]
    depth = 0  # of parentheses
    for token in _TOKEN.findall(command):
        has_nested_quotes = token.startswith('"') and "$(" in token
        if has_nested_quotes or token == "#" or (token in _TOO_INTRICATE and len(stages) > 1 and depth == 0):
            return [command]
        if token == "|" and depth == 0:
            stages.append("")
            continue
        if token in _ENDS_A_PIPELINE and depth == 0:
            stages = ["|".join(stages)]
        elif token == "(":
            depth += 1
        elif token == ")":
            depth -= 1
        stages[-1] += token
    return stages if depth == 0 else [command]
