"""The manual's examples run, print what it says, and its links lead somewhere."""

import contextlib
import inspect
import io
import re

import pytest

import arpanel as ap
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A Python block, and the text block straight after it, if any.
EXAMPLE = re.compile(
    r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:.*(boundary|singular)")
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in read(p)], ids=lambda p: p.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = EXAMPLE.findall(read(page))
    assert len(examples) == read(page).count("```python")
    names = {}
    for code, expected in examples:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), names)
        if expected:
            assert printed.getvalue().split() == expected.split()


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "tests/reference/README.md"], ids=lambda p: str(p.relative_to(ROOT))
)
def test_links(page):
    prose = re.sub(r"```.*?```", "", read(page), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    ("page", "owner"),
    [
        ("api.md", ap),
        ("api.md", ap.fit),
        ("api.md", ap.PanelResult),
        ("diagnostics.md", ap.FirstObservation),
        ("files.md", ap.read_table),
        ("nonlinear.md", ap.SystemResult),
    ],
    ids=lambda it: getattr(it, "__name__", it),
)
def test_every_public_name_is_in_the_manual(page, owner):
    names = inspect.signature(owner).parameters if inspect.isfunction(owner) else dir(owner)
    quoted = " ".join(re.findall(r"`([^`\n]+)`", read(ROOT / "docs" / page)))
    public = {name for name in names if not name.startswith("_")} - {"path"}
    assert public - set(re.findall(r"\w+", quoted)) == set()


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in read(PAGES[0])] == []
