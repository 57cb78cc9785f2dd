"""Local times that jump where the clocks were changed, in a file that does not name its zone."""

from datetime import datetime, timedelta
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from symid.data.columns.column import RowNumbers
from symid.data.columns.stamps import DAY

HOUR = 3600
# Lord Howe Island moves its clocks by half an hour.
_SHIFTS = (HOUR, HOUR // 2)
# A look at all zones takes about a millisecond. A file with more gaps than this has other causes for them.
_MOST_GAPS_EXAMINED = 500
_FIRST_SECOND, _LAST_SECOND = 0, 4 * 10**9


class Jump(NamedTuple):
    """`row` is the first after the jump. Unless it `is_at_a_change` of some zone's clocks, it may well be a pause."""

    row: int
    is_at_a_change: bool


def find_jump(seconds: RowNumbers) -> Jump | None:
    """Return where local times, in seconds since 1970, are an hour out of step."""
    steps = np.diff(seconds)
    if np.count_nonzero(steps) < 2:
        return None
    # Many historians list the newest row first, and several tags share each time.
    direction = int(np.sign(np.median(steps[steps != 0]))) or 1
    steps, usual = direction * steps, abs(float(np.median(steps[steps != 0])))
    if usual >= DAY / 2:
        return None
    earlier = seconds[:-1] if direction > 0 else seconds[1:]
    is_step = (steps != 0) | (2 * np.count_nonzero(steps) > len(steps))
    slack = min(max(usual, 2), HOUR / 4)
    exact = {shift: is_step & (np.abs(np.abs(steps - usual) - shift) <= min(slack, shift / 4)) for shift in _SHIFTS}
    if (on_sunday := exact[HOUR] & _is_early_on_a_likely_sunday(earlier + steps, usual)).any():
        return Jump(int(on_sunday.argmax()) + 1, True)
    for shift in _SHIFTS:
        # Readings that are logged when they change come at uneven times.
        longest = np.abs(steps[np.abs(steps) < shift / 2]).max(initial=0) if usual < shift / 2 else -1
        rest = np.where(steps < 0, steps + shift, steps - shift)
        is_uneven = (rest >= 0) & (rest <= longest) & (np.abs(steps) > longest)
        suspect = (exact[shift] | is_uneven) & _is_night(earlier, steps)
        for row in np.flatnonzero(suspect)[:_MOST_GAPS_EXAMINED].tolist():
            if _changes_somewhere(int(earlier[row]), int(steps[row]), shift):
                return Jump(row + 1, True)
    is_lone = usual <= HOUR / 4 and np.count_nonzero(np.abs(steps) >= HOUR / 2) == np.count_nonzero(exact[HOUR])
    return Jump(int(exact[HOUR].argmax()) + 1, False) if is_lone and exact[HOUR].any() else None


def _is_early_on_a_likely_sunday(after: RowNumbers, usual: float) -> np.ndarray:
    """Return which times are early on a Sunday in spring or autumn, when a device with old rules may change too."""
    month = after.astype("M8[s]").astype("M8[M]").astype(np.int64) % 12 + 1
    return np.asarray(((after - 3 * DAY) % (7 * DAY) <= 4 * HOUR + usual) & np.isin(month, (3, 4, 9, 10, 11)))


def _is_night(before: RowNumbers, steps: RowNumbers) -> np.ndarray:
    """Return which steps touch the hours from 21 to 5, in which all zones change their clocks."""
    since_evening = (before + 3 * HOUR) % DAY
    is_in_range = (before > _FIRST_SECOND) & (before < _LAST_SECOND)
    return np.asarray(is_in_range & ((since_evening <= 8 * HOUR) | (since_evening + steps >= DAY)))


def _changes_somewhere(before: int, step: int, shift: int) -> bool:
    """Return whether some zone moves its clocks by `shift` seconds between two local times."""
    first, second = (datetime(1970, 1, 1) + timedelta(seconds=it) for it in (before, before + step))
    wanted = shift if step >= shift else -shift
    return any(
        offset(zone, second, 1) - offset(zone, first, 0) == wanted and _exists(zone, first) and _exists(zone, second)
        for zone in _zones()
    )


def offset(zone: ZoneInfo, moment: datetime, fold: int) -> float:
    """Return the seconds ahead of UTC. `fold` is 1 for the second of two hours that have the same name."""
    return (zone.utcoffset(moment.replace(fold=fold)) or timedelta()).total_seconds()


def _exists(zone: ZoneInfo, moment: datetime) -> bool:
    return offset(zone, moment, 0) >= offset(zone, moment, 1)


@cache
def _zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in sorted(available_timezones())]
