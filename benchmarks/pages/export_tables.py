"""The table of the exported step's speed."""

from benchmarks.pages.cells import Rows
from benchmarks.published import read


def export() -> Rows:
    peers = ["`rollout`", "onnxruntime", "TorchScript"]
    rows: Rows = [["Model", "C", *peers, "C over `rollout`", "Difference"]]
    for _, x in read("export").iterrows():
        times = [f"{t:,.0f}" if t >= 10 else f"{t:.2g}" for t in x["c":"torchscript"]]
        share = f"{x.ratio:.2f} ({x.ratio_min:.2f} to {x.ratio_max:.2f})"
        rows.append([x.model, *times, share, f"{x.difference:.0e}"])
    return rows


TABLES = {"export": export}
