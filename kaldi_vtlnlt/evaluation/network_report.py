"""The page that `adapt` writes for a network."""

from __future__ import annotations

from html import escape
from typing import NamedTuple

import numpy as np

from ..support.atomic import PathLike
from .charts import Chart, Series
from .page import write_page
from .report_figures import histogram

_NOTES = (
    "<b>Warp</b>: what spk2warp has. <b>Against the group</b>: fast VTN's warp, where 1 is the typical speaker here."
    " It is used only if the check shows a gain."
)


class Trials(NamedTuple):
    """How the recogniser did at each warp that was tried."""

    warps: list[float]
    scores: list[float] | None  # for a second of speech
    errors: list[float] | None  # in percent of the words


def write_network_report(
    path: PathLike, title: str, verdict: str, trials: Trials, warps: dict[str, float], relative: dict[str, float]
) -> None:
    """`warps` has every speaker's warp, and `relative` fast VTN's for those who have one."""
    svgs = []
    if trials.scores:
        svgs.append(_curve("The recogniser's score", "score a second", trials.warps, trials.scores))
    if trials.errors:
        svgs.append(_curve("Word errors", "%", trials.warps, trials.errors))
    if len(set(warps.values())) > 1:
        svgs.append(histogram("Each speaker's own warp", np.array(list(warps.values())), ["speakers"] * len(warps)))
    rows = [
        [escape(speaker), f"{warp:.2f}", f"{relative[speaker]:.2f}" if speaker in relative else ""]
        for speaker, warp in warps.items()
    ]
    write_page(
        path,
        title=title,
        verdict=verdict,
        summary="The curves show the warps that were tried. A warp below 1 is a vocal tract shorter than the model's.",
        svgs=svgs,
        columns=["speaker", "warp", "against the group"],
        notes_html=_NOTES,
        rows_html=rows,
    )


def _curve(title: str, unit: str, warps: list[float], values: list[float]) -> str:
    margin = 0.1 * np.ptp(values)
    chart = Chart(title, "warp", unit, warps, [min(values) - margin, max(values) + margin])
    chart.lines({"one warp for all": Series(warps, values)}, dots=True)
    return chart.svg()
