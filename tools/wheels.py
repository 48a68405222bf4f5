"""`python tools/wheels.py [TAG ...]` builds the wheels of all platforms, or of those named, in
dist/.
"""

import os
import runpy
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent

if __name__ == "__main__":
    known = runpy.run_path(str(ROOT / "setup.py"))["PLATFORMS"]
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"{min(unknown)} is not one of {', '.join(known)}.")
    for tag in sys.argv[1:] or known:
        command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", str(ROOT)]
        subprocess.run(command, env=os.environ | {"ADAZETA_PLATFORM": tag}, check=True)
