"""Where collocation points go, and what each weighs."""
