"""From a study file to a plan of cached jobs, and those jobs' input and output."""
