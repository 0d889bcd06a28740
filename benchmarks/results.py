"""Regenerate the tables of docs/results.md in place, and the pictures in docs/.

Finished steps are kept in <work-dir>, so an interrupted run resumes. After a change to the code,
take a new <work-dir>. It needs the extras [test], Kaldi and its scripts, and Chromium for the report's picture.
"""

from __future__ import annotations

import argparse
import logging
import sys
from functools import partial
from pathlib import Path

from result_tables import accuracy, claims, page, pictures, realignment, recipe_tables, true_warps, yoma
from result_tables.workspace import ROOT, BenchmarkError, Workspace

import kaldi_vtlnlt as vtln

PAGE = ROOT / "docs/results.md"


# Each function returns the Markdown for the page's `<!-- table: name -->` block.
TABLES = {
    "sat": accuracy.sat_table,
    "bigram": accuracy.bigram_table,
    "monophones": accuracy.monophone_table,
    "adults": accuracy.adults_table,
    "sat-recipe": recipe_tables.sat_table,
    "an4-sat": recipe_tables.an4_sat_table,
    "an4-monophones": recipe_tables.an4_monophone_table,
    "resampling": true_warps.resampling_table,
    "halves": true_warps.halves_table,
    "demo": true_warps.demo_table,
    "realignment": realignment.table,
    "amounts": recipe_tables.amounts_table,
    "perturbed-training": recipe_tables.perturbed_table,
    "panchapagesan": partial(claims.table, "panchapagesan"),
    "molau": partial(claims.table, "molau"),
    "yoma": partial(claims.table, "yoma"),
    "woelfel": partial(claims.table, "woelfel"),
    "jacobian": claims.jacobian_table,
    "utterance-warps": yoma.table,
    "an4-utterance-warps": claims.an4_utterance_warps_table,
}
PICTURES = {"warp": pictures.draw_warp, "plots": pictures.copy_plots, "report": pictures.photograph_report}


def parse_arguments() -> argparse.Namespace:
    names = [*TABLES, *PICTURES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="the directory of speechocean762; AN4 must be beside it, as an4")
    parser.add_argument("work_dir", type=Path, help="where models, features and decodes go")
    parser.add_argument("names", nargs="*", default=names, help=f"by default all of: {' '.join(names)}")
    parser.add_argument("--reference", type=Path, help="the reference systems; by default <corpus>/../kaldi-reference")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in names:
            parser.error(f"there is no table {name}. Choose from: {' '.join(names)}")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    corpus = arguments.corpus.resolve()
    reference = arguments.reference or corpus.parent / "kaldi-reference"
    work = Workspace(corpus, reference.resolve(), arguments.work_dir.resolve())
    logging.disable(logging.WARNING)
    try:
        for name in arguments.names:
            if name in PICTURES:
                PICTURES[name](work, PAGE.parent)
            else:
                markdown = TABLES[name](work)
                print(f"{name}\n{markdown}", flush=True)
                page.replace_table(PAGE, name, markdown)
    except (BenchmarkError, vtln.VtlnError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
