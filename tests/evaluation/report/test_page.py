"""What a run's page says, from results that are made up."""

import html
import re
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from matplotlib.font_manager import fontManager

from dynlearn.analysis.figure_style import panels, png, styled
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.errors import Notice
from dynlearn.evaluation.report.findings import Findings
from dynlearn.evaluation.report.opening import opening
from dynlearn.evaluation.report.run_report import write_report
from dynlearn.evaluation.report.tables import diagnostic_tables
from dynlearn.progress import silent

CONFIG = {
    "system": {"kind": "lorenz63"},
    "method": {"name": "mcjac", "alpha_mc": 1, "alpha_mcjac": 1},
    **{group: {"name": "mlp"} for group in ("model", "recipe", "evaluation")},
    **{"m": 2, "seed": 0},
}
MEMBERS = np.random.default_rng(0).normal(size=(8, 2))


def page(metrics=None, arrays=None, verdict=None, **config):
    folder = RunFolder(Path("run"))
    folder.figures.mkdir(parents=True, exist_ok=True)
    arrays = {"names": np.array(["x", "y"]), "lattice": np.array(False)} | (arrays or {})
    verdict = {"outcome": "unknown", "text": "", "checks": []} | (verdict or {})
    write_report(folder, Findings(CONFIG | config, metrics or {}, arrays), verdict, silent)
    return html.unescape(folder.report.read_text("utf-8").partition("<details>")[0])


@pytest.mark.parametrize("measured", [True, False])
def test_captions_speak_of_the_reference_only_where_it_is_drawn(measured):
    sides = ["learned", "reference"][: 1 + measured]
    metrics = {f"lyapunov/{side}{end}": [0.5, 0.1] for side in sides for end in ("", "_se")}
    arrays = {"lyapunov/members": MEMBERS, "lyapunov/reference_members": MEMBERS[: 8 * measured]}
    text = page(metrics, arrays)
    assert ("its ring" in text) == ("two boxes" in text) == measured
    assert text.count("were not measured") == (0 if measured else 2)


def test_only_the_terms_that_were_trained_on_are_named():
    assert "2-step trajectories" in page() and "Jacobians at perturbed states (mcjac)" in page()
    text = page(method=CONFIG["method"] | {"alpha_mcjac": 0})
    assert "trajectories from perturbed states (mc)" in text and "mcjac" not in text


@pytest.mark.parametrize("outcome", ["kept", "consistent", "differs", "lost", "unknown"])
def test_the_page_opens_with_trust_use_and_the_next_step(outcome):
    advice = None if outcome in ("kept", "consistent") else "Try more calls."
    text = page(
        verdict={
            "outcome": outcome,
            "text": f"Evidence. {advice}",
            "advice": advice,
            "forecasts": True,
        }
    )
    trust, use, next_step = re.search(r'"verdict \w+">(.*)</p>', text)[1].split("<br>")
    assert ("This model can be trusted" in trust) == use.startswith("Use it") == (advice is None)
    assert text.index(next_step) < text.index("dynlearn.load(") < text.index("Evidence.")
    assert advice is None or (next_step == advice and text.count(advice) == 1)


@pytest.mark.slow
def test_the_code_of_a_real_report_runs(lorenz63_run):
    code = re.search("<pre>(.*)</pre>", (lorenz63_run / "report.html").read_text("utf-8"), re.S)[1]
    exec(html.unescape(code), names := {"starts": [[1.0, 2, 20], [3, 4, 25]]})
    assert names["states"].shape == (2, 1001, 3) and names["states"].isfinite().all()


def test_the_code_asks_for_what_load_needs_and_keeps_a_path_as_text():
    system = {"kind": "scipy", "known": "sim.py:known", "vary": {"rho": [20, 30]}}
    folder, calls = Path("a'b\"\n{c}"), Mock()
    code = opening(CONFIG | {"system": system}, {"outcome": "kept"}, folder).code
    exec(code.removeprefix("import dynlearn"), {"dynlearn": calls, "known": abs, "starts": []})
    calls.load.assert_called_once_with(str(folder.resolve()), known=abs)
    assert calls.rollout.call_args.kwargs["parameters"] == {"rho": 25}
    assert "dynlearn.load" not in page(judged="other.py:f")


@pytest.mark.parametrize("measured", [True, False])
def test_each_figure_beside_a_short_true_trajectory_says_so(measured):
    arrays = {f"{side}/trace": MEMBERS for side in ("learned", "reference")}
    arrays |= {f"marginals/{side}": np.ones((2, 64)) for side in ("learned", "reference")}
    arrays["marginals/bounds"] = np.array([[0, 0], [1, 1]])
    text = page({"reference/measured": measured}, arrays)
    assert text.count("followed only briefly") == (0 if measured else 2)


def test_the_summary_explains_the_terms_that_it_uses():
    text = page({"lyapunov/learned": [0.9], "w1/joint": 0.2, "w1/joint_floor": 0.1})
    assert all(x in text for x in ("Lyapunov exponent", "Wasserstein", "The floor is"))
    assert "CRPS" not in text and "The floor is" not in page({"lyapunov/learned": [0.9]})


def test_names_that_the_usual_font_lacks_are_drawn_in_another():
    """Matplotlib's own STIX has these letters. Two boxes of one script would look the same."""

    def drawn(letter, known):
        with styled(known):
            figure, (axes,) = panels(1)
            axes.set_xlabel(letter)
            return png(figure)

    assert drawn("Ⓐ", known="") == drawn("Ⓑ", known="")
    assert drawn("Ⓐ", known="ⒶⒷ") != drawn("Ⓑ", known="ⒶⒷ")


def test_names_that_no_font_has_get_a_notice(monkeypatch):
    own = [font for font in fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(fontManager, "ttflist", own)
    with pytest.warns(Notice, match="No installed font has '度温'.*system.names"):
        page(arrays={"names": np.array(["温度", "y"])})


def test_tables_show_what_is_known_and_mark_the_rest():
    metrics = {"vary/values": ["r=1", "r=2"], "vary/outcomes": ["kept", "lost"]}
    metrics |= {"vary/learned": [0.5, None], "vary/reference": None}
    metrics |= {"capture/threshold": 16.0, "capture/threshold_is_lower_bound": True}
    metrics |= {"capture/threshold_low": 8.0, "capture/threshold_high": None, "capture/states": 20}
    assert [table.rows for table in diagnostic_tables(metrics)] == [
        [["r=1", "kept", "–", "0.5", "–", "–"], ["r=2", "lost", "–", "–", "–", "–"]],
        [["along the weakest axis", "≥ 16", "8 to beyond the scan", "20"]],
    ]
