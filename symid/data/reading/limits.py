"""The limits on a file's size. A packed file is judged by what it declares, before any of it is unpacked."""

from collections.abc import Iterable
from itertools import accumulate

from symid.errors import DataError

SIZE_LIMIT = 2_000_000_000
# A workbook takes far more memory for each byte than text does.
WORKBOOK_LIMIT = 500_000_000


def require_room(label: str, size: float) -> None:
    """`size` is in bytes, at 8 for each number."""
    if size > SIZE_LIMIT:
        limit = f"{SIZE_LIMIT / 1e6:g} MB, or {SIZE_LIMIT // 8:,} numbers"
        raise DataError(f"{label}: unpacked, it is larger than the limit of {limit}")


def require_room_for_all(label: str, sizes: Iterable[int]) -> None:
    """Refuse as soon as the sizes add up to too much, so that the later ones are never worked out."""
    for total in accumulate(sizes):
        require_room(label, total)
