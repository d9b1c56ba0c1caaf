"""Figures of Lyapunov exponents, forecast errors and power spectra."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dynlearn.analysis.figure_style import FAINT, REFERENCE, SIDES, log_scale, overlay, panels
from dynlearn.evaluation.report.findings import Findings

NO_REFERENCE = "The reference's exponents were not measured, so these are the model's alone."


def spectrum(run: Findings) -> Figure | None:
    """The Lyapunov exponents of each side, and their differences."""
    sides = [side for side in SIDES if run.has(f"lyapunov/{side}")]
    if not sides:
        return None
    figure, axes = panels(len(sides))
    looks: dict[str, Any] = {
        "reference": {"color": REFERENCE, "fmt": "o-", "mfc": "none", "ms": 7, "lw": 0.7},
        "learned": {"color": run.colour, "fmt": "o"},
    }
    ranks = np.arange(1, len(run[f"lyapunov/{sides[0]}"]) + 1)
    errors = {side: np.nan_to_num(run[f"lyapunov/{side}_se"]) for side in sides}
    for side in sides:
        axes[0].errorbar(ranks, run[f"lyapunov/{side}"], errors[side], label=side, **looks[side])
    if run.has("lyapunov/learned_fixed") and (loose := run["lyapunov/learned_fixed"] == 0).any():
        marks = ranks[loose], run["lyapunov/learned"][loose]
        axes[0].plot(*marks, "x", color=REFERENCE, ms=9, label="not fixed by the data")
    axes[0].set(ylabel="exponent, per unit time")
    axes[0].legend(frameon=True)  # without a frame, its marker looks like one more exponent
    advice = NO_REFERENCE if "learned" in sides else "Every learned rollout was an outlier."
    if len(sides) == 2:
        advice = (
            "Each dot should sit in its ring, and each difference within about its bar of zero; "
            "the differences' bars are two standard errors."
        )
        gap = run["lyapunov/learned"] - run["lyapunov/reference"]
        axes[1].errorbar(ranks, gap, 2 * np.hypot(*errors.values()), **looks["learned"])
        axes[1].axhline(0, color=REFERENCE, linewidth=0.7)
        axes[1].set(ylabel="learned − reference")
    for panel in axes:
        panel.set_xlabel("rank of the exponent")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.set_label(f"Ensemble means, without the outliers. {advice}")
    return figure


def box_plot(axes: Any, samples: list[tuple[str, str, np.ndarray]]) -> None:
    """Draw a box for each of the `samples`: a label, a colour and the rollouts' λ₁."""
    for place, (_, colour, values) in enumerate(samples):
        axes.boxplot(
            values[np.isfinite(values)],
            positions=[place],
            widths=0.55,
            patch_artist=True,
            boxprops={"facecolor": colour, "alpha": 0.7},
            medianprops={"color": "black"},
            flierprops={"markersize": 3},
        )
    lost = [int((~np.isfinite(values)).sum()) for _, _, values in samples]
    labels = [x[0] + f"\n({n} not finite)" * (n > 0) for x, n in zip(samples, lost, strict=True)]
    axes.set_xticks(range(len(samples)), labels)
    axes.set_ylabel("λ₁ of each rollout")


def leading_exponent(run: Findings) -> Figure | None:
    """The scatter of λ₁ over the rollouts."""
    starts = {"": "starts on the attractor", "off_attractor/": "starts off the attractor"}
    starts = {key: title for key, title in starts.items() if run.has(f"{key}lyapunov/members")}
    if not starts:
        return None
    figure, axes = panels(len(starts))
    sides = (("reference", FAINT, "reference_members"), ("learned", run.colour, "members"))
    for panel, (prefix, title) in zip(axes, starts.items(), strict=True):
        keys = [(label, colour, f"{prefix}lyapunov/{key}") for label, colour, key in sides]
        box_plot(panel, [(x, colour, run[key][:, 0]) for x, colour, key in keys if run.has(key)])
        panel.set_title(title)
    compared = any(run.has(f"{prefix}lyapunov/reference_members") for prefix in starts)
    figure.set_label(
        "λ₁ scatters over finite rollouts. Distant dots are rollouts that went somewhere else. "
        + ("The two boxes should match in place and in height." if compared else NO_REFERENCE)
    )
    return figure


def forecast(run: Findings) -> Figure:
    """The growth of forecast errors, and one forecast."""
    figure, (errors, example) = panels(2)
    times = run["forecast/times"]
    errors.plot(times[1:], run["forecast/errors"][:16, 1:].T, color=run.colour, lw=0.5, alpha=0.6)
    errors.axhline(run["forecast/threshold"], color=REFERENCE, linestyle="--")
    errors.set(xlabel="time", ylabel="RMS error, in standard deviations")
    log_scale(errors)
    true, ours = (run[f"forecast/{side}"][:, 0] for side in SIDES)
    overlay(example, times, true, ours, run.colour)
    example.set(xlabel="time", ylabel=run.name(0))
    figure.legend(loc="outside upper right", ncols=2)
    figure.set_label(
        "Errors of up to 16 forecasts, and one of them beside the truth. A forecast is valid until "
        "it meets the dashed line; in a chaotic system even a perfect model's error grows at λ₁."
    )
    return figure


def power(run: Findings) -> Figure:
    """The power spectra of the first coordinates."""
    true, ours, frequencies = (run[f"power/{x}"][1:] for x in (*SIDES, "frequencies"))
    figure, axes = panels(min(true.shape[1], 3))
    for i, panel in enumerate(axes):
        overlay(panel, frequencies, true[:, i], ours[:, i], run.colour)
        title = "mean over the sites" if run.lattice else run.name(i)
        panel.set(xlabel="cycles per unit time", ylabel="power density", xscale="log", title=title)
        log_scale(panel)
    axes[0].legend()
    figure.set_label(
        "How the variance is spread over frequencies. The thin line should stay on the grey one "
        "until both sink into rounding noise."
    )
    return figure
