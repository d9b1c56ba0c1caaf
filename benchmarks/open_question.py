"""The paper's open question: its methods and their rivals on larger systems, at equal calls.

    python -m benchmarks.open_question [CASE ...]

It needs `pip install scikit-fem`. Each method but `naive` has one key tuned, over three values on
seed 1. The best value then runs on five other seeds. All models of a system are scored here, from
the same true states, which none of them has seen.
"""

import json
import sys
import time
from dataclasses import dataclass
from functools import cache

import numpy as np
from filelock import FileLock

import dynlearn
from benchmarks.open_systems import CASES, Case, Step
from benchmarks.published import ROOT
from benchmarks.rows import Row, run_rows

NAME, TUNING_SEED, SEEDS = "open_question", 1, range(32, 37)
FOLDER = ROOT / "multirun" / NAME
MEMBERS, SPIN_UP, STEPS, EVERY = 24, 500, 1000, 10
FAILED, COLLAPSED, TWIN = 15, 0.3, 1e-6  # spreads
# The method, the derivative that the simulator gives, and the key that is tuned with its values.
ARMS = {
    "naive": ("naive", None, None, ()),
    "mc": ("mc", None, "method.eta", (0.1, 0.3, 0.6)),
    "jac": ("jac", "tangent", "method.alpha_jac", (0.1, 1, 10)),
    "mcjac": ("mcjac", "tangent", "method.alpha_mcjac", (0.1, 1, 10)),
    "noise": ("noise", None, "method.terms.input_noise.size", (0.01, 0.1, 0.5)),
    "pushforward": ("pushforward", None, "method.terms.last_step.weight", (0.1, 1, 10)),
    "dyslim": ("dyslim", None, "method.terms.invariant_measure.weight", (0.1, 1, 10)),
    "adjoint": ("mcjac", "adjoint", "method.alpha_mcjac", ()),
    "whole": ("mcjac", "jac", "method.alpha_mcjac", ()),
    "differences": ("mcjac", None, "method.alpha_mcjac", ()),
}
# A whole Jacobian of the pond would have 640,000 entries, and it has no adjoint code.
LACKING = {("pond", "adjoint"), ("pond", "whole")}
# Differences cost twice a tangent's calls, so they are tried only where a tangent gains much.
LACKING |= {("pond", "differences"), ("waves", "differences")}
# On this route the pushforward's segments cost further calls, so it gets fewer for its samples.
FEWER_CALLS = {("lorenz96", "pushforward"): 1500}


@np.errstate(all="ignore")
def long_run(step: Step, starts: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Every tenth state, `[members, time, size]`, and each member's λ₁ from a twin.

    A member that has blown up is NaN from then on.
    """
    n, size = len(starts), starts.std()
    both, states, growth = np.concatenate([starts, starts + TWIN * np.roll(starts, 1, 0)]), [], []
    alive = np.ones(n, bool)
    for _ in range(STEPS // EVERY):
        before = np.linalg.norm((both[n:] - both[:n]).reshape(n, -1), axis=1)
        for _ in range(EVERY):
            both = np.asarray(step(both))
            sane = (abs(both).reshape(2, n, -1) < 1e3 * size).all((0, 2))
            alive &= sane
            both[np.tile(~sane, 2)] = 0
        gap = both[n:] - both[:n]
        after = np.linalg.norm(gap.reshape(n, -1), axis=1)
        both[n:] = both[:n] + (gap.T * (before / after)).T
        growth.append(np.log(after / before) / (EVERY * dt))
        states.append(np.where(alive[:, None], both[:n].reshape(n, -1), np.nan))
    settled = len(states) // 10
    return np.stack(states[settled:], 1), np.mean(growth[settled:], 0)


def settled_starts(case: Case, seed: int) -> np.ndarray:
    draw = np.random.default_rng(seed)
    states = np.stack([case.start(draw) for _ in range(MEMBERS)])
    for _ in range(SPIN_UP):
        states = case.step(states)
    return states


@dataclass(frozen=True)
class Yardstick:
    """A true run of a `case`, `[members, time, size]`, and its `starts`."""

    case: Case
    starts: np.ndarray
    run: np.ndarray

    @classmethod
    @cache
    def of(cls, name: str) -> "Yardstick":
        case, file = CASES[name](), FOLDER / f"{name}.npz"
        with FileLock(file.with_suffix(".making")):
            if not file.exists():
                starts = settled_starts(case, 0)
                np.savez(file, starts=starts, run=long_run(case.step, starts, case.dt)[0])
        return cls(case, **np.load(file))

    def basis(self) -> np.ndarray:
        """The true run's leading modes, or the coordinates themselves."""
        rows = np.concatenate(self.run)
        if self.case.modes is None:
            return np.eye(rows.shape[1])
        return np.linalg.svd((rows - rows.mean(0))[::4], full_matrices=False)[2][: self.case.modes]

    def climate(self, step: Step, starts: np.ndarray) -> Row:
        """The failures, and W¹ and λ₁ of the other rollouts."""
        run, rates = long_run(step, starts, self.case.dt)
        basis = self.basis()
        ours, true = run @ basis.T, self.run @ basis.T
        mean, spread = true.mean((0, 1)), true.std((0, 1))
        late = ours[:, -ours.shape[1] // 3 :].std(1).mean(1) / true.std(1).mean()
        kept = (abs(ours - mean) < FAILED * spread).all((1, 2)) & (late > COLLAPSED)
        if not kept.any():
            return {"failed": MEMBERS}
        # The sites of a ring are alike, and are pooled. Modes are not.
        columns, shares = self.case.modes or 1, np.linspace(0.005, 0.995, 100)
        ours, true = (x.reshape(-1, columns) for x in (ours[kept], true))
        gaps = abs(np.quantile(ours, shares, 0) - np.quantile(true, shares, 0)).mean(0)
        found = {"w1": np.mean(gaps / true.std(0)), "lambda1": rates[kept].mean()}
        error = rates[kept].std() / max(kept.sum() - 1, 1) ** 0.5
        return found | {"lambda1_se": error, "failed": int((~kept).sum())}

    def local(self, step: Step) -> Row:
        """The errors of a step and of J·w, relative to the true changes, in the scored modes."""
        basis, shape = self.basis(), (-1, *self.starts.shape[1:])
        u = np.concatenate(self.run[:, ::12])
        w = (u - np.roll(u, len(u) // 2, 0)) @ basis.T @ basis

        def changes(f: Step) -> np.ndarray:
            here, ahead, behind = (
                np.reshape(f((u + h * w).reshape(shape)), u.shape) for h in (0, 1e-4, -1e-4)
            )
            return np.stack([here - u, (ahead - behind) / 2e-4 - w]) @ basis.T

        ours, true = changes(step), changes(self.case.step)
        errors = np.linalg.norm(ours - true, axis=(1, 2)) / np.linalg.norm(true, axis=(1, 2))
        return dict(zip(("step_error", "jacobian_error"), errors, strict=True))


def trained(name: str, arm: str, seed: int, value: float | None) -> Row:
    case, (method, derivative, key, _) = CASES[name](), ARMS[arm]
    keys = case.keys | {"system": "stepper", "recipe": "precise", "method": method}
    keys |= {"data.seed": seed, "evaluation": "none", "logger": "none"}
    keys["data.calls"] = FEWER_CALLS.get((name, arm), keys["data.calls"])
    keys |= {f"system.{derivative}": getattr(case, derivative)} if derivative else {}
    keys |= {key: value} if key else {}
    if method == "mcjac":  # it perturbs as widely as `mc` was found to need
        keys["method.eta"] = best(name, "mc")
    began, start = time.process_time(), case.start(np.random.default_rng(seed))
    model = dynlearn.fit(case.step, start, case.dt, seed=seed, overrides=keys, progress=False)
    row = {"fit_seconds": time.process_time() - began, "value": value}
    row["calls"] = model.record.metrics["simulator/calls"]
    yardstick = Yardstick.of(name)
    return row | yardstick.climate(model.step, yardstick.starts) | yardstick.local(model.step)


def tuning_cases(name: str, arm: str) -> list[str]:
    return [f"{name}-{arm}-{TUNING_SEED}-{value}" for value in ARMS[arm][3]]


def best(name: str, arm: str) -> float | None:
    """The tuned value: the fewest failures, and then the least product of the two local errors.

    W¹ is mostly at its floor, and would choose by chance.
    """
    cases = tuning_cases(name, arm if ARMS[arm][3] else ARMS[arm][0])
    rows = []
    for case in cases:
        with FileLock(FOLDER / f"{case}.lock"):  # another process may be at it
            rows.append(json.loads((FOLDER / f"{case}.json").read_text()))

    def badness(row: Row) -> tuple[float, float]:
        return row.get("failed", MEMBERS + 1), row.get("step_error", 1) * row.get(
            "jacobian_error", 1
        )

    return min(rows, key=badness)["value"] if rows else None


def make(key: str) -> Row:
    name, arm, seed, *value = key.split("-")
    row = {"system": name, "arm": arm, "seed": int(seed)}
    if arm == "truth":  # from other starts, which gives the floor
        yardstick = Yardstick.of(name)
        return row | yardstick.climate(yardstick.case.step, settled_starts(yardstick.case, 1))
    return row | trained(name, arm, int(seed), float(value[0]) if value else best(name, arm))


if __name__ == "__main__":
    pairs = [(name, arm) for arm in ARMS for name in CASES if (name, arm) not in LACKING]
    cases = [f"{name}-truth-0" for name in CASES]
    cases += [case for pair in pairs for case in tuning_cases(*pair)]
    cases += [f"{name}-{arm}-{seed}" for seed in SEEDS for name, arm in pairs]
    run_rows(NAME, f"python -m benchmarks.{NAME}", cases, make, sys.argv[1:])
