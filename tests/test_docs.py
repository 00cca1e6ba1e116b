"""Every Python snippet in the manual runs. The snippets of one page share their variables."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.S | re.M)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::sae_polars.SaeWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if SNIPPET.search(text_of(page))], ids=lambda p: p.stem
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    for snippet in SNIPPET.findall(text_of(page)):
        exec(compile(snippet, page.name, "exec"), variables)
    assert "sae" in variables


def test_links_lead_somewhere():
    broken = [
        (page.name, target)
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:)([\w./-]+\.\w+)(?:#[\w-]*)?\)", text_of(page))
        if not (page.parent / target).exists()
    ]
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", SNIPPET.sub("", text_of(page)), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_anchors_name_a_heading():
    broken = [
        (page.name, target, anchor)
        for page in PAGES
        for target, anchor in re.findall(r"\]\(([\w./-]+\.md)?#([\w-]+)\)", text_of(page))
        if anchor not in anchors(page.parent / target if target else page)
    ]
    assert broken == []
