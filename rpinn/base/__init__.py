"""Errors, array types, settings, atomic files and threads. It imports no other package."""
