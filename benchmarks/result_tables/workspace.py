"""The work directory, and resumable steps that run in it only once."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]


class BenchmarkError(Exception):
    """Something is missing, or a program has failed."""


class Workspace(NamedTuple):
    corpus: Path  # speechocean762
    reference: Path  # the systems that real Kaldi trained, with the children's features and alignments
    directory: Path

    def run_recipe(self, recipe: str, name: str, *options: str, num_jobs: int = 1) -> Path:
        """Bring a recipe's work directory up to date, and return it. The number of jobs affects rounding and dither."""
        work_dir = self.directory / name
        command = [str(ROOT / "recipes" / recipe / "run.sh"), f"--nj={num_jobs}", f"--work-dir={work_dir}", *options]
        if recipe == "speechocean762":
            command.append(str(self.corpus))
        if subprocess.run(command, stdout=subprocess.DEVNULL).returncode != 0:
            raise BenchmarkError(f"the recipe failed in {work_dir}.")
        return work_dir


def once(name: str, function: Callable[..., object], *arguments: Any, **options: Any) -> None:
    """Call the function, unless done/<name> in the current directory records that this has succeeded."""
    marker = Path("done", name)
    if marker.exists():
        return
    print(f"  {name}", file=sys.stderr, flush=True)
    function(*arguments, **options)
    marker.parent.mkdir(parents=True, exist_ok=True)
    marker.touch()


def kaldi_root() -> Path:
    root = Path(os.environ.get("KALDI_ROOT", "")).resolve()
    has_programs = (root / "src/gmmbin/gmm-align").exists() or shutil.which("gmm-align")
    if not (has_programs and (root / "egs/wsj/s5/steps").exists()):
        raise BenchmarkError("this table needs Kaldi's programs, and its scripts in KALDI_ROOT. See docs/recipes.md.")
    return root


def run_kaldi(script: str) -> None:
    """Run shell commands in the current directory, laid out as a Kaldi recipe with our local/."""
    scripts = kaldi_root() / "egs/wsj/s5"
    for target in (scripts / "steps", scripts / "utils", ROOT / "local"):
        link = Path(target.name)
        link.unlink(missing_ok=True)
        link.symlink_to(target)
    Path("path.sh").write_text(". local/environment.sh\nexport engine=kaldi nj=1\n")
    result = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", f". ./path.sh\n{script}"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if result.returncode != 0:
        raise BenchmarkError(f"this failed in {Path.cwd()}:\n{script}\n{result.stdout[-2000:]}")
