"""Every relative link in the README and the docs leads to a file, and to a heading if it names one."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """The anchors that GitHub and GitLab give to a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for link in re.findall(r"\]\((?!\w+:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield link, (page.parent / path).resolve() if path else page, anchor


def broken_links(page):
    return [
        link
        for link, target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert not broken_links(page)


def test_a_missing_file_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `CLI`, in short\n[a](#the-cli-in-short) [b](page.md#other) [c](gone.md)\n")
    assert broken_links(page) == ["page.md#other", "gone.md"]


def test_pages_that_the_code_names_exist():
    sources = [
        path
        for top in ("jobs", "migrations", "proto", "server", "storage")
        for path in (ROOT / top).rglob("*")
        if path.suffix in (".py", ".sql", ".proto")
    ]
    named = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8"))}
    assert named
    assert not [name for name in named if not (ROOT / name).exists()]


def test_code_that_a_link_names_is_in_the_file_that_it_leads_to():
    named = [
        (name, page.parent / path)
        for page in PAGES
        for name, path in re.findall(r"\[`([\w.]+)`\]\(([^)]+\.py)\)", prose(page))
    ]
    assert named
    assert not [
        name
        for name, path in named
        for part in name.split(".")
        if not re.search(rf"\b(class|def) {part}\b", path.read_text(encoding="utf-8"))
    ]
