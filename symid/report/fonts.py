"""Letters that the default font lacks are taken from other fonts that are installed."""

import warnings
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from symid.errors import InputWarning


@cache
def _letters_in(path: str) -> frozenset[str]:
    with suppress(OSError, RuntimeError):
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    return frozenset()


def lend_letters(figure: Figure) -> None:
    """With one warning if no font has some."""
    texts = [it for it in figure.findobj(Text) if not it.get_text().isascii()]
    if not texts:
        return
    lacking = {letter for it in texts for letter in it.get_text() if not letter.isspace()}
    lacking -= _letters_in(font_manager.findfont(font_manager.FontProperties()))
    families = []
    for font in sorted(font_manager.fontManager.ttflist, key=lambda it: ("Sans" not in it.name, it.name)):
        # The font of last resort has a placeholder for every letter.
        if lacking and font.style == "normal" and "Last Resort" not in font.name and lacking & _letters_in(font.fname):
            lacking -= _letters_in(font.fname)
            families.append(font.name)
    for it in texts if families else ():
        it.set_fontfamily([*it.get_fontfamily(), *families])
    if lacking:
        shown = "".join(sorted(lacking)[:12])
        warnings.warn(
            f"no installed font has the letters {shown}, so plots show boxes for them; Noto Sans has most",
            InputWarning,
            2,
        )
