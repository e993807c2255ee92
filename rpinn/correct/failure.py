"""The ways in which no correction is found. The message is the reason, as a clause."""


class Unavailable(Exception):
    """The problem is not of a kind that the elements serve, whatever the network."""


class NotUnique(Unavailable):
    """The equations and conditions leave the solution open, for any method."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}, so the solution is not unique")


class Failure(Exception):
    """The discrete equations could not be solved."""
