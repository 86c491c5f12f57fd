"""Run every simulation study. Arguments, such as ``--jobs 2``, are passed on to each."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    for script in sorted(Path(__file__).parent.glob("[!_]*.py")):
        if script.stem not in ("run", "study"):
            command = [sys.executable, "-m", f"validation.{script.stem}", *sys.argv[1:]]
            subprocess.run(command, check=True)
