"""Where collocation points go, and what each weighs: sequences, RecAD and the other methods.

Takes eta_K and residuals, and gives points. May import `recovery` and all below it.
"""
