"""The model and its file; engines that give residuals, gradients and Jacobians."""
