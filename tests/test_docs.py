"""Every python block in the README and the manual runs, each page's blocks in one namespace."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"(?P<excuse><!-- not run: .+? -->\n+)?^```python\n(?P<code>(?s:.*?))^```", re.MULTILINE
)
LINK = re.compile(r"\]\((?!https?:|#)([^)#\s]+)")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(text):
    """The code to run, padded so that a traceback names the page's own line."""
    for block in BLOCK.finditer(text):
        if not block["excuse"]:
            yield "\n" * text.count("\n", 0, block.start("code")) + block["code"]


def test_only_an_excused_block_is_left_out():
    text = "```python\na\n```\n<!-- not run: GPU -->\n```python\nb\n```\n```python\nc\n```\n"
    assert list(blocks(text)) == ["\na\n", "\n" * 8 + "c\n"]


@each_page
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in blocks(page.read_text(encoding="utf-8")):
        exec(compile(code, str(page), "exec"), namespace)


@each_page
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    assert [link for link in LINK.findall(prose) if not (page.parent / link).exists()] == []
