"""Copying a workbook's zip archive with changes, so that a library can read it."""

import io
import zipfile
from collections.abc import Callable


def rewritten(archive: zipfile.ZipFile, change: Callable[[str, bytes], bytes]) -> bytes:
    """Return a copy of the archive in which each member is `change(name, content)`.

    Some Windows programs put backslashes in the members' names. The copy has slashes.
    """
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for name in archive.namelist():
            copy.writestr(name.replace("\\", "/"), change(name, archive.read(name)))
    return file.getvalue()
