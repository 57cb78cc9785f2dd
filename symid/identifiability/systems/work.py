"""A limit on work that is counted and not timed, so that every machine reaches the same verdict."""


class Undecided(Exception):
    """The test cannot decide. The message says why, as a clause."""


class Work:
    """What is left to spend. A unit is about one small arithmetic operation called from Python."""

    def __init__(self, units: float) -> None:
        self.left = units

    def spend(self, units: float) -> None:
        if units > self.left:
            raise Undecided("the model is too large for the test")
        self.left -= units
