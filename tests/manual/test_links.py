"""The manual's links lead somewhere, also when it is read as plain Markdown."""

import re
import subprocess

import pytest

from .pages import DOCS, PAGES, ROOT, name_of


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def links(page):
    for target in re.findall(r"\]\(([^):]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    broken = [
        f"{target.name}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken, " ".join(broken)


def test_the_contents_list_every_page():
    listed = {target for target, _ in links(DOCS / "index.md")}
    assert set(DOCS.rglob("*.md")) - listed == {DOCS / "index.md"}


def test_the_pages_that_the_code_names_exist():
    search = ["grep", "-rIohE", r"\bdocs/[a-z/-]+\.(md|png|svg)", "host", "gateware", "boards", "sim"]
    named = subprocess.check_output([*search, "packaging", "benchmarks"], cwd=ROOT, text=True).split()
    assert not {name for name in named if not (ROOT / name).exists()}
