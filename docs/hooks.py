"""For MkDocs: build the site from pages whose links are written to work in the repository.

The README becomes the first page. Files outside `docs/` that pages link to, such as the studies'
write-ups and their figures, are copied to `source/`. The Python reference gains whole docstrings.
"""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parents[1]
_LINK = re.compile(r"(?<=\]\()(?!http)[^)#\s]+(?=[)#])")
_REFERENCE_ENTRY = re.compile(r"(?m)^- \[`([\w.]+)`\]\(\.\./([\w/]+)\.py\): .*$")


def _in_repository(site_path: str) -> str:
    if site_path.startswith("source/"):
        return site_path.removeprefix("source/")
    return "README.md" if site_path == "index.md" else f"docs/{site_path}"


def _target(page: File, link: str) -> str:
    """Return the path in the site of the file that a page's link names."""
    path = posixpath.normpath(f"{_in_repository(page.src_uri)}/../{link}")
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return "index.md" if path == "README.md" else f"source/{path}"


def on_files(files: Files, config: Any) -> Files:
    """Add the README, and every file outside `docs/` that links lead to."""

    def add(site_path: str) -> File:
        source = str(_ROOT / _in_repository(site_path))
        files.append(file := File.generated(config, site_path, abs_src_path=source))
        return file

    add("index.md")
    unread = list(files.documentation_pages())
    while unread:
        page = unread.pop()
        for path in {_target(page, link) for link in _LINK.findall(page.content_string)}:
            if path.startswith("source/") and not files.get_file_from_path(path):
                file = add(path)
                if file.is_documentation_page():
                    unread.append(file)
    return files


def _whole_docstring(entry: re.Match[str]) -> str:
    name, module = entry.groups()
    identifier = name if "." in name else f"{module.replace('/', '.')}.{name}"
    return f"::: {identifier}\n\n[Source](../{module}.py)\n"


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Point a page's links at the files' places in the site, and expand the Python reference."""
    if page.file.src_uri == "reference.md":
        markdown = _REFERENCE_ENTRY.sub(_whole_docstring, markdown)
    folder = posixpath.dirname(page.file.src_uri) or "."
    return _LINK.sub(lambda link: posixpath.relpath(_target(page.file, link[0]), folder), markdown)
