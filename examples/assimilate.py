"""`model.step` as the forecast model in DAPPER's filters: `python examples/assimilate.py`.

It needs `dapper==1.7.1`. Expected: analysis errors near DAPPER's published 0.60 and 0.18, with the
surrogate as with the true model.
"""

import copy

import dapper
import matplotlib.pyplot as plt
import numpy as np
from dapper.da_methods import EnKF
from dapper.mods import Lorenz63, Lorenz96, Operator
from dapper.mods.Lorenz63.sakov2012 import HMM as SMALL
from dapper.mods.Lorenz96.sakov2008 import HMM as LARGE

import dynlearn

dapper.tools.progressbar.disable_progbar = True
figure, axes = plt.subplots(1, 2, figsize=(9, 2.8), layout="constrained")
results = {}
for panel, module, setting, members, inflation in zip(
    axes, (Lorenz63, Lorenz96), (SMALL, LARGE), (10, 24), (1.02, 1.013), strict=True
):
    keys = {"system": "stepper", "system.vectorized": True, "system.max_calls": 20_000}
    model = dynlearn.fit(module.step, setting.X0.mu, setting.tseq.dt, overrides=keys)
    learned = copy.deepcopy(setting)
    learned.Dyn = Operator(M=model.dim, model=model.step, noise=0)
    scores = {"true model": [], "surrogate": []}
    for seed in range(32, 42):
        dapper.set_seed(seed)
        truth, observations = setting.simulate()
        for name, forecaster in zip(scores, (setting, learned), strict=True):
            dapper.set_seed(seed + 100)
            run = EnKF("Sqrt", N=members, infl=inflation, rot=True)
            run.assimilate(forecaster, truth, observations)
            run.stats.average_in_time()
            scores[name].append(run.avrgs.err.rms.a.val)
    title = module.__name__.rpartition(".")[2]
    results[title] = scores
    print(
        title,
        {name: np.quantile(x, [0.25, 0.5, 0.75]).round(3).tolist() for name, x in scores.items()},
    )
    panel.boxplot(list(scores.values()), tick_labels=list(scores))
    panel.set(title=title, ylabel="analysis error")
figure.savefig("assimilate.png", dpi=110)
