"""The hooks of `make site`, which itself checks every link."""

from types import SimpleNamespace

from docs.hooks import formulas, keys, repository
from tests.helpers import ROOT


def test_formulas_become_mathml():
    marked = r'<span class="arithmatex">\(a &lt; (b)\)</span><div class="arithmatex">\[x^2\]</div>'
    inline, block = formulas.on_page_content(marked).split("</math>")[:2]
    assert 'display="inline"' in inline and "<mi>b</mi>" in inline and "<mi>l</mi>" not in inline
    assert 'display="block"' in block and "<msup><mi>x</mi><mn>2</mn></msup>" in block


def test_links_out_of_docs_lead_to_pages_and_broken_ones_are_left_to_be_reported():
    linked, page = set(), ROOT / "docs/gallery/index.md"
    text = "[a](../../README.md#limits) [b](../../Makefile) [c](../gone.md) [d](https://a.b/c)"
    assert repository.relinked(text, page, linked) == (
        "[a](../index.md#limits) [b](../files/Makefile.md) [c](../gone.md) [d](https://a.b/c)"
    )
    assert linked == {ROOT / "README.md", ROOT / "Makefile"}


def test_the_page_of_keys_is_held_to_the_schema(monkeypatch):
    warnings = []
    monkeypatch.setattr(keys, "log", SimpleNamespace(warning=warnings.append))
    text = (ROOT / "docs/keys.md").read_text("utf-8").replace("| `seed` |", "| `sead` |")
    page = keys.completed(text).replace("&nbsp;", " ")
    assert "| `precision` | `float32`, `float64` |" in page and "| `m` | integer ≥ 1 |" in page
    assert "| `system.timeout` | number > 0, `null` |" in page
    assert all(any(key in x for x in warnings) for key in ("key seed.", "row for sead,"))
