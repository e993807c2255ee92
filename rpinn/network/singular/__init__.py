"""Where a solution is not smooth, found from the problem alone, and the inputs that hold it."""
