"""The pieces that the benchmarks page is made of."""

import textwrap
from collections.abc import Iterable, Iterator

from bench.figures import Figure, amount

Blocks = Iterator[str]
_WIDTH = 100  # characters, as on the other pages


def tabulate(header: list[str], rows: Iterable[list]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def prose(text: str) -> str:
    """Paragraphs and bullets, filled to the width of the page."""
    blocks = (" ".join(block.split()) for block in text.split("\n\n"))
    options = {"break_on_hyphens": False, "break_long_words": False}
    return "\n\n".join(
        textwrap.fill(block, _WIDTH, subsequent_indent="  " * block.startswith("- "), **options)
        for block in blocks
    ).replace("\n\n- ", "\n- ")


def verdict(figure: Figure) -> list[str]:
    """The cells of a figure: ours, theirs, the ratio, its target, and whether that holds."""
    return [
        amount(figure.ours, figure.unit),
        f"{figure.peer}: {amount(figure.theirs, figure.unit)}",
        amount(figure.ratio, ""),
        f"{figure.relation} {figure.target:g}",
        "yes" if figure.holds else "**no**",
    ]


def case_table(records: Iterable[tuple[str, dict]]) -> str:
    """The figures of some cases, from each one's label and record."""
    rows = []
    for label, record in records:
        if "failure" in record:
            rows.append([label, f"failed: {record['failure']}", "", "", "", "", "**no**"])
        for i, figure in enumerate(Figure(**f) for f in record.get("figures", ())):
            what = figure.what + (figure.note and f" ({figure.note})")
            rows.append(["" if i else label, what, *verdict(figure)])
    return tabulate(["Case", "Figure", "Ours", "Against", "Ratio", "Target", "Holds"], rows)
