"""Many runs: plans, keys, jobs and checkpoints. The only package that knows Snakemake.

Takes a study file, and gives cached results. May import `api` and all below it.
"""
