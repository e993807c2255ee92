"""The two ways in which an estimate is withheld. The message is the reason, as a clause."""


class OutOfReach(Exception):
    """The problem is not of a kind that the method serves, whatever the network."""


class Untrusted(Exception):
    """The method failed on this network, which may therefore be far from a solution."""
