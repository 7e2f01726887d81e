"""Separates a template's wording from its fields and logic, so that only the wording is revised.

A model's proposal is never compiled as it stands. The starting template's tags are looked for in it
as plain strings, and everything between them is escaped. The new template therefore has the tags of
the old one, in the same order, and otherwise only prints text.
"""

import re
from collections.abc import Iterator

from jinja2 import Environment, nodes

# A brace at the end of some words would otherwise join the tag that follows.
_TAG_OPENING = re.compile(r"\{[{%#]|\{\Z")
_END_OF_BLOCK = re.compile(r"\{%[-+]?\s*endblock\b")


class TemplateWording:
    """A template as a proposer sees it. The template must be valid.

    Attributes:
        tags: Its fields and statements, as they are written.
        text: The template without its comments, which a revision keeps at its top.
    """

    def __init__(self, template: str) -> None:
        template = re.sub(r"\r\n?", "\n", template)
        self.tags, self._comments, shown, position = list[str](), list[str](), [], 0
        for start, end in _tag_spans(template):
            tag = template[start:end]
            if tag.startswith("{#"):
                self._comments.append(tag)
                shown.append(template[position:start])
                end += template.startswith("\n", end)
            else:
                self.tags.append(tag)
                shown.append(template[position:end])
            position = end
        self.text = "".join([*shown, template[position:]]).strip()
        self._unsent = _unsent_words(template)

    def revised(self, proposal: str) -> str:
        """Return the template that has the proposal's wording.

        Raise `ValueError`, with a reason for the proposer, if a tag is missing or out of order.
        """
        parts, rest = list[str](), proposal.strip()
        for number, tag in enumerate(self.tags):
            words, found, rest = rest.partition(tag)
            if not found:
                after = f" after {self.tags[number - 1]}" if number else ""
                raise ValueError(
                    f"its text lacks {tag}{after}. Keep each part in braces exactly as it is, and "
                    "keep their order."
                )
            parts += [_escaped(words), tag]
        # A template that extends another sends only its blocks, so closing words join the last.
        if rest and self._unsent is not None and _END_OF_BLOCK.match(self.tags[-1]):
            parts.insert(-1, _escaped(rest.strip() + "\n"))
        else:
            parts.append(_escaped(rest))
        template = "\n".join([*self._comments, "".join(parts)]) + "\n"
        if _unsent_words(template) not in (self._unsent, []):
            raise ValueError("its text has words between the blocks, and those are never sent.")
        return template


def _escaped(words: str) -> str:
    return _TAG_OPENING.sub(r'{{ "\g<0>" }}', words)


def _tag_spans(template: str) -> Iterator[tuple[int, int]]:
    """Yield where each field, statement, comment and raw section starts and ends."""
    start = position = 0
    for _, kind, value in Environment().lex(template):
        if kind == "data":
            continue
        found = template.index(value.strip(), position)
        position = found + len(value.strip())
        if kind.endswith("_begin"):
            start = found
        elif kind.endswith("_end"):
            yield start, position


def _unsent_words(template: str) -> list[str] | None:
    """Return the words that follow `extends` outside any block, or None if it has no `extends`."""
    body = Environment().parse(template).body
    if (at := next((i for i, n in enumerate(body) if isinstance(n, nodes.Extends)), None)) is None:
        return None
    outputs = (node for node in body[at:] if isinstance(node, nodes.Output))
    texts = (text.data for output in outputs for text in output.find_all(nodes.TemplateData))
    return "".join(texts).split()
