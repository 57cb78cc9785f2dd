"""The limits on a file's size. A packed file is judged by what it declares, before any of it is unpacked."""

from symid.errors import DataError

SIZE_LIMIT = 2_000_000_000
# A workbook takes far more memory for each byte than text does.
WORKBOOK_LIMIT = 500_000_000


def require_room(label: str, size: float) -> None:
    """`size` is in bytes, at 8 for each number."""
    if size > SIZE_LIMIT:
        raise DataError(f"{label}: unpacked, it is larger than the limit of {SIZE_LIMIT / 1e6:g} MB")
