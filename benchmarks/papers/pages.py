"""What the scripts of the papers' pages share.

Each other module here belongs to the page of the same name, with hyphens for underscores. It
defines `tables(page)`, which takes a `Page`, measures through `page.measured`, saves any plot to
`page.image(name)`, and returns a dict of Markdown tables. A table goes between the page's markers
`<!-- table: its-name -->` and `<!-- end of table -->`. The one named "claims" comes from
`claims_table`, and its verdicts follow from the rows.

With all rows on file, `tables` must take only a moment and import no peer, since a test calls it to
check that the page shows those rows.
"""

from dataclasses import dataclass
from pathlib import Path

from harness import markdown_table, measured

VERDICTS = ("Reproduced", "Partly", "Not reproduced", "Not testable")


@dataclass(frozen=True)
class Page:
    """Where a page's rows and plots go. A `quick` page has folders of its own, and fewer cases."""

    quick: bool
    rows: Path
    images: Path

    def measured(self, name, cases, measure):
        """One row per case. Rows already on file are not measured again."""
        return measured(name, cases, measure, self.rows)

    def image(self, name):
        """The path of a plot, which the page shows as `../images/<name>.png`."""
        return self.images / f"{name}.png"


def claims_table(claims):
    """The table of (claim, the paper's figure, our figure, verdict)."""
    for claim, _, _, verdict in claims:
        if not verdict.startswith(VERDICTS):
            raise ValueError(f"The verdict on {claim!r} must start with one of {VERDICTS}.")
    return markdown_table(["Claim", "The paper", "Ours", "Verdict"], claims)


def verdict(*held):
    """The verdict on a claim, given whether it held in each of the cases that tested it."""
    return "Reproduced" if all(held) else "Partly" if any(held) else "Not reproduced"
