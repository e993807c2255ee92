"""The model and its file, its inputs and scaling, and the two engines.

Takes a problem and weights, and gives values, residuals and their slopes in the weights.
May import `problem` and all below it.
"""
