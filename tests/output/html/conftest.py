from html.parser import HTMLParser

import pytest


class Parsed(HTMLParser):
    """A page's tags and attributes, and its visible text, whole and by section."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.sections, self._section, self._in_style = [], {"": ""}, "", False
        self.feed(html)
        self.sections = {key: " ".join(text.split()) for key, text in self.sections.items()}
        self.text = " ".join(self.sections.values())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._in_style = tag == "style"
        if tag == "section":
            self._section = dict(attributes)["id"]
        self.sections[self._section] = self.sections.get(self._section, "") + " " * (tag == "td")

    def handle_data(self, data):
        self.sections[self._section] += "" if self._in_style else data

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


@pytest.fixture(scope="session")
def parsed():
    return Parsed
