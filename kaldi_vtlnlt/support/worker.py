"""What `--cmd` starts on a cluster node: one stored job."""

import sys
from pathlib import Path

from .jobs import run_stored_job

if __name__ == "__main__":
    sys.exit(0 if run_stored_job(Path(sys.argv[1])) else 1)
