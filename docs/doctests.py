"""For mkdocstrings: show the `Example:` section of a docstring as code."""

import griffe


class ExamplesAsCode(griffe.Extension):
    """Renames the section to `Examples:`, the only title under which doctests are recognised."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Rename the section in the docstring of one function or class."""
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
