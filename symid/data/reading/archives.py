"""Telling a workbook from an .npz file. Both are zip archives."""

import io
import zipfile

from symid.data.reading import limits
from symid.errors import DataError

ARCHIVE = (b"PK\3\4", b"PK\5\6")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def is_workbook(label: str, content: bytes) -> bool:
    """Return whether the content is a workbook. An archive that is too large, or of an unknown kind, is refused."""
    if not content.startswith(ARCHIVE):
        return content.startswith(_OLD_WORKBOOK)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise DataError(f"{label}: it begins like a workbook or an .npz file, but is damaged: {error}") from None
    is_numpy = all(name.endswith(".npy") for name in names)
    if not is_numpy and not any(name.startswith("xl/") or name == "content.xml" for name in names):
        raise DataError(f"{label}: it is a zip archive, not a workbook or an .npz file. Unpack it first")
    if size > (limit := limits.SIZE_LIMIT if is_numpy else limits.WORKBOOK_LIMIT):
        raise DataError(f"{label}: unpacked, it is larger than the limit of {limit / 1e6:g} MB")
    return not is_numpy
