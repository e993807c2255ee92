"""The ways in which an estimate is withheld. The message is the reason, as a clause."""


class OutOfReach(Exception):
    """The problem is not of a kind that the method serves, whatever the network."""


class IllPosed(OutOfReach):
    """The equations and conditions have no single solution to be distant from, by any method."""


class NotUnique(IllPosed):
    """They leave the solution open."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}, so the solution is not unique")


class Untrusted(Exception):
    """The method failed on this network, which may therefore be far from a solution."""
