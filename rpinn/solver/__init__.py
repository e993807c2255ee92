"""One run: the stages, their order, and the `Solution`.

Takes a problem, a method, settings and a seed, and gives models. It never sees a reference.
May import `assess` and all below it.
"""
