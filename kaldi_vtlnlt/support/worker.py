"""What `--cmd` starts on a cluster node: one stored job."""

import sys
from pathlib import Path

from .cluster_jobs import run_stored_job

if __name__ == "__main__":
    succeeded = run_stored_job(Path(sys.argv[1]))
    sys.exit(0 if succeeded else 1)
