"""How wrong a model is: the error estimate, checks on fresh points, standard errors.

Takes a model, and gives an `Assessment`. May import `train` and all below it.
"""
