"""`python -m tests.shared_cases FOLDER AREA...` runs the reference cases kept outside the project."""

import subprocess
import sys
from pathlib import Path

from benchmarks.harness import warm_service

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    files = [folder / "cases" / f"{area}.json" for area in sys.argv[2:]]
    with warm_service(workers=2) as service:
        command = [sys.executable, folder / "check_cases.py", *files, "--url", service.url, "--seed", "1"]
        sys.exit(subprocess.run(command).returncode)
