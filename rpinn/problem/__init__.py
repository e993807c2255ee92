"""A problem file as SymPy expressions on a domain.

Takes a file, and gives a `Problem`. May import `formats` and all below it.
"""
