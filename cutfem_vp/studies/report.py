"""One self-contained HTML page. Whatever is put in it as words stays words."""

import base64
from html import escape
from importlib.metadata import version
from typing import Protocol

from cutfem_vp.results.tables import Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2127; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; } h2 { font-size: 1.25rem; margin-top: 2.2rem; }
.scroll { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 0.92rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 1.1rem 0.25rem 0; text-align: left; vertical-align: top;
         border-bottom: 1px solid #e2e5e9; overflow-wrap: normal; }
thead th { border-bottom: 2px solid #1d2127; vertical-align: bottom; }
.warning { background: #fff4dc; border-left: 4px solid #e09a00; padding: 0.5rem 0.8rem; }
figure { margin: 1.5rem 0; } img { max-width: 100%; }
figcaption, footer { color: #565d66; font-size: 0.9rem; } footer { margin-top: 3rem; }
pre { background: #f4f5f7; padding: 0.8rem; overflow-x: auto; font-size: 0.85rem; }
"""


class Drawing(Protocol):
    def _repr_png_(self) -> bytes: ...


class Report:
    def __init__(self, title: str) -> None:
        self.title = title
        self._parts: list[str | Drawing] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning"><b>Warning:</b> {escape(text)}</p>')

    def listing(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def table(self, table: Table) -> None:
        self._parts.append(f'<div class="scroll">{table.html()}</div>')

    def figure(self, drawing: Drawing, caption: str) -> None:
        """Add a figure. Only `html` draws it, so ranks that write nothing draw nothing."""
        self._parts += [
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,',
            drawing,
            f'"><figcaption>{escape(caption)}</figcaption></figure>',
        ]

    def body(self) -> str:
        return "".join(
            part if isinstance(part, str) else base64.b64encode(part._repr_png_()).decode()
            for part in self._parts
        )

    def html(self) -> str:
        title = escape(self.title)
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{title}</title><style>{_STYLE}</style></head>\n"
            f"<body><h1>{title}</h1>\n{self.body()}\n"
            f"<footer>Written by cutfem-vp {version('cutfem-vp')}.</footer></body></html>\n"
        )
