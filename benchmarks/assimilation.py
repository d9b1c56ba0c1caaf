"""The analysis errors of `examples/assimilate.py`: `python -m benchmarks.assimilation`.

It needs `dapper==1.7.1`, which dynlearn does not depend on.
"""

import contextlib
import runpy
import tempfile

from benchmarks.published import ROOT, publish

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        results = runpy.run_path(str(ROOT / "examples/assimilate.py"))["results"]
    rows = [
        {"system": system, "forecaster": forecaster, "error": error}
        for system, scores in results.items()
        for forecaster, errors in scores.items()
        for error in errors
    ]
    publish("assimilation", rows, "python -m benchmarks.assimilation")
