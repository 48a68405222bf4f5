"""The parts of a self-contained page. Every piece of text is escaped here."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from html import escape

from adazeta.reports.plots import Line, plot, style

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2024; background: #fff;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; } h2 { font-size: 1.1rem; margin-top: 2rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .25rem 1.5rem .25rem 0; border-bottom: 1px solid #e4e7eb;
         vertical-align: top; white-space: pre-wrap; overflow-wrap: break-word; max-width: 32rem; }
.matrix td, .matrix th + th { text-align: center; padding: .25rem .75rem; }
.plots { display: grid;
         grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1rem; }
figure { margin: 0; } figcaption { font-weight: 600; } img { width: 100%; }
.key { display: inline-block; margin-right: 1.5rem; overflow-wrap: anywhere; }
.key i { display: inline-block; width: 1.6rem; margin: 0 .4rem .25rem 0; border-top: 3px solid; }
"""


def document(title: str, parts: Sequence[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def table(rows: Sequence[Sequence[object]]) -> str:
    """The first row is the header."""
    lines = []
    for index, row in enumerate(rows):
        tag = "td" if index else "th"
        lines.append("<tr>" + "".join(f"<{tag}>{escape(str(c))}</{tag}>" for c in row) + "</tr>")
    return '<div class="scroll"><table>' + "\n".join(lines) + "</table></div>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def matrix(labels: Sequence[str], counts: Sequence[Sequence[int]]) -> str:
    """A row for each right label. A cell is shaded by its share of the row."""
    header = "".join(f"<th>{escape(text)}</th>" for text in ["label \\ predicted", *labels])
    lines = [f"<tr>{header}</tr>"]
    for gold, (label, row) in enumerate(zip(labels, counts, strict=True)):
        cells = [
            f'<td style="background: rgb({"46 160 67" if choice == gold else "229 83 75"} / '
            f'{0.55 * count / max(sum(row), 1):.2f})">{count}</td>'
            for choice, count in enumerate(row)
        ]
        lines.append(f"<tr><th>{escape(label)}</th>{''.join(cells)}</tr>")
    return '<div class="scroll"><table class="matrix">' + "\n".join(lines) + "</table></div>"


def legend(names: Sequence[str]) -> str:
    borders = {"-": "solid", "--": "dashed", ":": "dotted"}
    keys = [
        f'<span class="key"><i style="border-top: 3px {borders[style(i)[1]]} {style(i)[0]}"></i>'
        f"{escape(name)}</span>"
        for i, name in enumerate(names)
    ]
    return f"<p>{''.join(keys)}</p>"


def figure(
    title: str, lines: Sequence[Line], x_label: str, y_label: str, counts: bool = False
) -> str:
    if not any(line.points for line in lines):
        return ""
    image = base64.b64encode(plot(lines, x_label, y_label, counts)).decode()
    return (
        f"<figure><figcaption>{escape(title)}</figcaption>"
        f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{image}"></figure>'
    )


def grid(figures: Sequence[str]) -> str:
    return '<div class="plots">' + "\n".join(figures) + "</div>"
