"""The tutorial's picture of a report: `python -m benchmarks.screenshot outputs/circuit`.

It needs Chromium.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.published import ROOT

NUMBERS = """<style>
body { counter-reset: part; padding-left: 3em; }
.verdict, h2:nth-of-type(-n+4) { position: relative; }
.verdict::before, h2:nth-of-type(-n+4)::before {
  counter-increment: part; content: counter(part); position: absolute; left: -40px; width: 30px;
  font: bold 18px/30px sans-serif; text-align: center; border-radius: 50%;
  color: white; background: #d55e00;
}
</style></head>"""

if __name__ == "__main__":
    report = Path(sys.argv[1], "report.html").read_text("utf-8")
    report = re.sub(r"(?<=load\(&#39;).*(?=outputs/)", "", report)  # this machine's own path
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        page.write_text(report.replace("</head>", NUMBERS), "utf-8")
        options = ["--headless", "--hide-scrollbars", "--window-size=1000,1950"]
        options += ["--disable-background-networking", "--disable-component-update"]
        options += [f"--user-data-dir={folder}", *["--no-sandbox"] * (os.geteuid() == 0)]
        picture = f"--screenshot={ROOT / 'docs/figures/report.png'}"
        subprocess.run(["chromium", *options, picture, page.as_uri()], check=True)
