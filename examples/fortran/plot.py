"""Draw analysis.txt, which the 4D-Var writes, into the file that is named."""

import sys

import numpy as np
from matplotlib.figure import Figure

time, truth, guess, analysis, observed = np.split(np.loadtxt("analysis.txt"), [1, 4, 7, 10], 1)
figure = Figure(figsize=(10, 3.2), layout="constrained")
for i, axes in enumerate(figure.subplots(1, 3)):
    axes.plot(time, truth[:, i], color="0.75", linewidth=5, label="the Fortran program")
    axes.plot(time, guess[:, i], "--", color="C1", label="from the first guess")
    axes.plot(time, analysis[:, i], color="C0", label="from the analysis")
    axes.set(xlabel="time", title=("x, observed", "y, not observed", "z, not observed")[i])
figure.axes[0].plot(time, observed, "k.", markersize=4, label="observations")
figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
figure.savefig(sys.argv[1], dpi=100)
