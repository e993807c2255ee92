"""The least-squares objective and its optimisers. It knows residuals, not equations.

Takes batches of residuals, and gives weights. May import `sample` and all below it.
"""
