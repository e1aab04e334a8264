"""The pieces of a page that needs no other file, no network and no script. Text stays text."""

from base64 import b64encode
from collections.abc import Iterable
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from mgarchjax.report.figures_layout import png_of
from mgarchjax.report.tables import cells

_MOST_ROWS_OPEN = 12
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
.answer { background: #eef5fb; border-left: 4px solid #0b62a4; padding: .2rem 1rem .6rem;
          font-size: 17px }
.note { color: #555; font-size: 13px }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .7rem; text-align: left; border-bottom: 1px solid #e4e4e4 }
th { border-bottom-color: #777 }
.number { text-align: right }
.green::before, .yellow::before, .red::before { content: ""; display: inline-block; width: .8em;
    height: .8em; margin-right: .4em; border-radius: 50%; print-color-adjust: exact }
.green::before { background: #1a8a42 }
.yellow::before { background: #e6a700 }
.red::before { background: #c8261f }
img { display: block; max-width: 100%; margin: 1.2rem 0 }
summary { cursor: pointer; padding: .4rem 0; font-weight: 600 }
"""


def document(title: str, body: Iterable[str]) -> str:
    head = [
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
    ]
    return "\n".join([*head, text("h1", title), *body, "</body></html>\n"])


def text(tag: str, words: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(words)}</{tag}>"


def note(words: str) -> str:
    return text("p", words, "note")


def folded(summary: str, parts: Iterable[str], *, opened: bool = False) -> str:
    return "\n".join(
        [f"<details{' open' * opened}>", text("summary", summary), *parts, "</details>"]
    )


def table(frame: pd.DataFrame) -> str:
    """A column with the heading "light" holds traffic lights."""
    (headings, *rows), numeric = cells(frame)
    styles = ["number" * right for right in numeric]
    lines = ["".join(text("th", *each) for each in zip(headings, styles, strict=True))]
    for row in rows:
        own = [
            cell if name == "light" else style
            for cell, name, style in zip(row, headings, styles, strict=True)
        ]
        lines.append("".join(text("td", *each) for each in zip(row, own, strict=True)))
    return f'<div class="wide"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def long_table(frame: pd.DataFrame, noun: str) -> str:
    """The first rows, with the whole table folded away if there are more."""
    if len(frame) <= _MOST_ROWS_OPEN:
        return table(frame)
    return table(frame.iloc[:_MOST_ROWS_OPEN]) + folded(
        f"All {len(frame):,} {noun}", [table(frame)]
    )


def image(figure: Figure) -> str:
    data = b64encode(png_of(figure)).decode()
    return f'<img alt="{escape(figure.get_suptitle())}" src="data:image/png;base64,{data}">'
