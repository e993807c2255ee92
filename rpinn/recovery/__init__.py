"""Gradient recovery and eta_K: the estimator of the R-PINN paper.

Takes a model and a mesh, and gives eta_K on each cell. May import `network` and all below it.
"""
