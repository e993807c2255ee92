"""Gradient recovery and eta_K; and the error estimate that needs no reference."""
