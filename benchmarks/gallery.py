"""Run the gallery's scripts, and publish each one's picture, output and cost.

    python -m benchmarks.gallery [NAME ...]

`examples/gallery/NAME.py`, or `NAME.sh`, runs in an empty folder. It prints a few lines, and leaves
`NAME.png` there. `docs/gallery/NAME.md` shows all three.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.published import ROOT, publish

SCRIPTS = {x.stem: x for x in sorted(ROOT.glob("examples/gallery/*")) if x.suffix in (".py", ".sh")}


def run(name: str, folder: Path) -> dict[str, Any]:
    """Run a script in `folder`. Return what it printed, and its cost with that of its children."""
    script = SCRIPTS[name]
    line = [sys.executable if script.suffix == ".py" else "sh", script]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "DYNLEARN_CACHE": str(folder / "cache")}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(line, cwd=folder, env=environment, stdout=subprocess.PIPE) as child:
        printed = child.stdout.read().decode()
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, line, printed)
    seconds = usage.ru_utime + usage.ru_stime
    return {"cpu_seconds": seconds, "peak_gb": usage.ru_maxrss * 1024e-9, "printed": printed}


if __name__ == "__main__":
    for name in sys.argv[1:] or SCRIPTS:
        with tempfile.TemporaryDirectory() as folder:
            row = run(name, Path(folder))
            shutil.copy(Path(folder, f"{name}.png"), ROOT / "docs/figures/gallery")
        publish(f"gallery_{name}", [row], f"python -m benchmarks.gallery {name}")
