"""The table and the figure of paired differences, and the runs that cannot be paired."""

import math
from collections.abc import Iterator
from itertools import combinations

from matplotlib.figure import Figure

from dynlearn.analysis.figure_style import FAINT, REFERENCE, panels, plain, png, styled
from dynlearn.evaluation.report.page import Picture, Table
from dynlearn.evaluation.report.summary import number
from dynlearn.experiments.comparison.differences import Difference, differences, share_states
from dynlearn.experiments.comparison.groups import Group, arranged, label, telling_keys

ALL_PAIRS_UP_TO = 4  # groups; of more, each is set against the first
MOST_DRAWN, MOST_NAMED = 40, 3
DECIDING = ("data.seed", "system.F", "system.max_calls", "evaluation.heldout")  # the states
NOTE = (
    "Lower is better. An interval over seeds covers the luck of training. One over blocks of "
    "states holds for those two models alone, and under a cap for one short trajectory alone."
)
NO_SCORES = "No errors by state: an older release, an evaluation without them, or too low a cap."
Row = tuple[str, str, Difference]


def _sharing(groups: list[Group]) -> list[list[Group]]:
    """The groups, in sets that were scored on the same held-out states."""
    sets: list[list[Group]] = []
    for group in groups:
        own = next((x for x in sets if share_states(x[0].runs[0], group.runs[0])), None)
        if own is None:
            sets.append([group])
        else:
            own.append(group)
    return sets


def _why_apart(group: Group, first: Group) -> str:
    differing = (x for x in DECIDING if group.settings.get(x) != first.settings.get(x))
    others = "the system, its start, its view, or the calls to learn from"
    return f"They differ from the first in {next(differing, others)}."


def _unpaired(system: str, sets: list[tuple[list[str], str]]) -> Table:
    """Each of the `sets` has the names of its groups, and why they stand apart."""
    rows = []
    for names, why in sets:
        more = f"; and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
        rows.append(["; ".join(names[:MOST_NAMED]) + more, why])
    title = f"Runs that do not share their held-out states ({system})"
    note = "No interval pairs one row with another, and their errors may rank them wrongly."
    return Table(title, ("runs", "why"), rows, note, 2)


def _lower(a: str, b: str, found: Difference) -> str:
    if not math.isfinite(found.value + found.margin):
        return "not finite"
    return "cannot tell" if abs(found.value) <= found.margin else a if found.value < 0 else b


def _cells(a: str, b: str, x: Difference) -> list[str]:
    finite = math.isfinite(x.value + x.margin)
    interval = f"{number(x.value - x.margin)} to {number(x.value + x.margin)}" if finite else "–"
    values = (number(v) if math.isfinite(v) else "–" for v in (x.first, x.second, x.value))
    return [a, b, x.metric, x.over, _lower(a, b, x), *values, interval]


def _forest(rows: list[Row]) -> Figure:
    """One panel a metric, with each pair's difference and its interval."""
    metrics = list(dict.fromkeys(x.metric for _, _, x in rows))
    pairs = list(dict.fromkeys((a, b) for a, b, _ in rows))
    figure, axes = panels(len(metrics), columns=2, height=0.9 + 0.25 * len(pairs))
    for i, (panel, metric) in enumerate(zip(axes, metrics, strict=True)):
        for a, b, x in rows:
            if x.metric == metric and math.isfinite(x.value + x.margin):
                colour = REFERENCE if abs(x.value) > x.margin else FAINT
                panel.errorbar(x.value, pairs.index((a, b)), xerr=x.margin, fmt="o", color=colour)
        panel.axvline(0, color=FAINT, linestyle="--", zorder=0)
        names = [plain(f"{a} − {b}") for a, b in pairs]
        panel.set_yticks(range(len(pairs)), [] if i % 2 else names)
        panel.set(xlabel=f"difference in {metric}", ylim=(len(pairs) - 0.5, -0.5))
        panel.ticklabel_format(axis="x", scilimits=(-2, 3))
        panel.locator_params(axis="x", nbins=5)
    return figure


def paired_parts(groups: list[Group]) -> Iterator[Table | Picture]:
    """What the `groups` of one system add to a comparison."""
    keys, system = telling_keys(groups, ("method", "recipe")), groups[0].settings["system"]
    keys = ["recipe", *keys] if len({x.settings["recipe"] for x in groups}) > 1 else keys

    def name(group: Group) -> str:
        return f"{group.settings['method']} {label(group, keys)}".strip()

    groups = arranged(groups, ["method", *keys])
    sets, rows = _sharing([x for x in groups if x.runs[0].scores]), []
    for own in sets:
        pairs = list(combinations(own, 2))
        for second, first in pairs if len(own) <= ALL_PAIRS_UP_TO else pairs[: len(own) - 1]:
            rows += [(name(first), name(second), x) for x in differences(first, second)]
    if rows:
        headings = ("A", "B", "metric", "paired over", "lower", "of A", "of B", "A − B")
        cells = [_cells(*row) for row in rows]
        yield Table(f"Paired differences ({system})", (*headings, "95% interval"), cells, NOTE, 5)
    if 0 < len({row[:2] for row in rows}) <= MOST_DRAWN:
        with styled():
            note = "Left of the line, the first is better. A grey interval cannot tell."
            picture = png(_forest(rows))
        yield Picture("paired", f"Paired differences ({system})", note, picture)
    apart = [(list(map(name, x)), _why_apart(x[0], sets[0][0])) for x in sets]
    apart[:1] = [(names, "The others are not scored on its states.") for names, _ in apart[:1]]
    unscored = [name(x) for x in groups if not x.runs[0].scores]
    if len(sets) + len(unscored) > 1:
        yield _unpaired(system, apart + [(unscored, NO_SCORES)] * bool(unscored))
