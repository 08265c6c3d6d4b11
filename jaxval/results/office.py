"""What Word documents and Excel workbooks share."""

from __future__ import annotations

import io
import re
import zipfile

_PROPERTIES = "docProps/core.xml"
_DATES = re.compile(rb"<dcterms:(created|modified)\b.*?</dcterms:\1>")


def undated(archive: bytes) -> bytes:
    """An Office file without the time of writing, so that the same content always gives the same bytes."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as dated, zipfile.ZipFile(stream, "w") as plain:
        for name in dated.namelist():
            content = dated.read(name)
            if name == _PROPERTIES:
                content = _DATES.sub(b"", content)
            plain.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()
