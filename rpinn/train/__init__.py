"""The least-squares objective, optimisers and checkpoints. It knows residuals, not PDEs."""
