"""Reads the text of a report without a browser."""

from html.parser import HTMLParser


class Sections(HTMLParser):
    """The words of each section of a page, by its id."""

    def __init__(self, page):
        super().__init__()
        self.words, self._open = {}, None
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        if tag == "section":
            self._open = self.words.setdefault(dict(attributes)["id"], [])

    def handle_endtag(self, tag):
        if tag == "section":
            self._open = None

    def handle_data(self, data):
        if self._open is not None:
            self._open += data.split()


def sections_of(path):
    words = Sections(path.read_text(encoding="utf-8")).words
    return {name: " ".join(section) for name, section in words.items()}


def first_page(path):
    return sections_of(path)["answer"]
