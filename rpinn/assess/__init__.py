"""How wrong a model is: the error estimate, and checks on fresh points.

Takes a model, and gives an `Assessment`. May import `correct` and all below it.
"""
