"""Reading a page as a browser would parse it."""

from collections import defaultdict
from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, markup: str) -> None:
        super().__init__()
        self.tags: list[tuple[str, dict]] = []
        self._texts: defaultdict[str, list[str]] = defaultdict(list)
        self._section, self._hidden = "top", False
        self.feed(markup)

    def text(self, section: str) -> str:
        """What a reader sees in the section with this id, or at the "top"."""
        return " ".join(" ".join(self._texts[section]).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        self._hidden = tag in ("script", "style")
        if tag == "section":
            self._section = dict(attrs)["id"]

    def handle_endtag(self, tag):
        self._hidden = False

    def handle_data(self, data):
        if not self._hidden:
            self._texts[self._section].append(data)
