"""The self-contained HTML file that holds a report."""

import os
from collections.abc import Iterable
from importlib.resources import files

from markupsafe import Markup

from epijax.output._report._html import joined
from epijax.runtime._files import write_whole

# The policy keeps the page from running a script or fetching anything.
_PAGE = Markup("""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body><main>
<h1>{title}</h1>
{body}
</main></body>
</html>
""")


def write_page(path: str | os.PathLike[str], title: str, parts: Iterable[Markup]) -> None:
    style = Markup(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    page = _PAGE.format(title=title, style=style, body=joined(parts))
    write_whole(path, page.encode(errors="replace"))
