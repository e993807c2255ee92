"""Problem files, and what they mean: domain, equations, conditions, data, references."""
