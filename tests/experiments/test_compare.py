import csv
from pathlib import Path

import pytest

from dynlearn.config.compose import compose
from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.tree import updated
from tests.helpers import command

BASE = compose([])


def stored_run(name, loss, status="finished", **settings):
    folder = RunFolder(Path("runs", name))
    folder.write_config(updated(BASE, {key.replace("__", "."): x for key, x in settings.items()}))
    folder.write_record(status, {"heldout/data": loss, "lyapunov/outliers": int(loss or 0)})
    return folder


def compare():
    outcome = command("compare", "runs=runs").succeeds()
    with open("runs/summary.csv", newline="") as file:
        return outcome.out, {row["run"]: row for row in csv.DictReader(file)}


def test_only_seeds_are_pooled_and_no_run_is_dropped():
    for seed, loss in enumerate((1.0, 2.0, 3.0)):
        stored_run(f"seed{seed}", loss, seed=seed)
    stored_run("wider", 50.0, model__width=64)
    stored_run("cut", 700.0, "interrupted", seed=7)
    stored_run("failed", 800.0, "failed", seed=8)
    stored_run("broken", 900.0, seed=9).record.write_text("{")
    out, rows = compare()
    assert "2 ± 1" in out and "1/2/3" in out and "50" in out and "00" not in out
    statuses = {name: row["status"] for name, row in rows.items() if row["status"] != "finished"}
    assert statuses == {"cut": "interrupted", "failed": "failed", "broken": "unreadable"}
    assert (
        len(rows) == 7
        and rows["wider"]["model.width"] == "64"
        and rows["cut"]["heldout/data"] == ""
    )
    assert list(rows["wider"])[:5] == ["system", "method", "recipe", "seed", "m"]
    assert r"2 $\pm$ 1" in Path("runs/tables.tex").read_text()


def test_a_seed_without_a_value_is_counted():
    stored_run("a", 1.0, seed=1)
    stored_run("b", None, seed=2)
    assert "1 (1 of 2)" in compare()[0]


@pytest.mark.renders
def test_names_stay_text():
    stored_run("=cmd()", 1.0, method__name="<script>\\input{x}$a|b")
    stored_run("<script>", 1.0, "failed")
    assert "'=cmd()" in compare()[1]
    page, tex, markdown = (
        Path("runs", x).read_text() for x in ("report.html", "tables.tex", "tables.md")
    )
    assert "<script>" not in page + tex + markdown and "&lt;script&gt;" in page
    assert r"\textbackslash{}input\{x\}\$a" in tex and r"a\|b" in markdown


def test_folders_that_cannot_be_compared():
    command("compare", "runs=nowhere").is_refused("not a folder")
    command("compare", "runs=.").is_refused("no run folder")
    command("compare", f"runs={stored_run('a', 1.0).path}").is_refused("itself a run")


def test_added_terms_are_named_before_what_follows_from_them():
    stored_run("plain", 1.0, model__name="quadratic")
    stored_run("light", 2.0, method__terms={"energy": {"weight": 0.1, "power": 2}})
    stored_run("heavy", 3.0, method__terms={"energy": {"weight": 0.5, "power": 2}})
    stored_run("cubic", 4.0, method__terms={"energy": {"weight": 0.5, "power": 3}})
    stored_run("other", 5.0, method__terms={"shaken": {"weight": 1}})
    stored_run("named", 6.0, method__name="mine")
    assert compare()[1]["cubic"]["method.terms.energy.power"] == "3"
    table = Path("runs/tables.md").read_text().split("## Held-out")[1].split("## ")[0].splitlines()
    heading, _, *rows = (x.strip("| ").split(" | ") for x in table if x.startswith("|"))
    keys = ("energy.weight", "shaken.weight", "energy.power")
    assert heading == ["method", *(f"method.terms.{x}" for x in keys), "seeds", "data loss"]
    assert {row[-1]: " ".join(row[:4]) for row in rows} == {
        "1": "mcjac – – –",
        "2": "mcjac 0.1 – 2",
        "3": "mcjac 0.5 – 2",
        "4": "mcjac 0.5 – 3",
        "5": "mcjac – 1 –",
        "6": "mine – – –",
    }
