"""For MkDocs: the README is the site's first page, and files that pages link to are copied in."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")


def _readme() -> str:
    text = (_ROOT / "README.md").read_text()
    return re.sub(r"\]\((?!http)", "](../", text).replace("](../docs/", "](")


def on_files(files: Files, config: Any) -> Files:
    """Add the README as the first page, and the files outside `docs/` that pages link to."""
    files.append(File.generated(config, "index.md", content=_readme()))
    pages = [file.content_string for file in files.documentation_pages()]
    for path in {path for page in pages for path in _OUTSIDE.findall(page)}:
        files.append(File.generated(config, f"source/{path}", abs_src_path=str(_ROOT / path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point a page's links to files outside `docs/` at their copies in the site."""
    return _OUTSIDE.sub(r"](source/\1)", markdown)
