# Snakemake applies this to every run, on top of any other --profile.

# A run that diverges must not end the others.
keep-going: true
# rpinn takes its own lock, which dies with the process; Snakemake's outlives a SIGKILL.
nolock: true
# A stage's files appear whole or not at all, and published ones count only with their stamp.
ignore-incomplete: true
# Keys, not Snakemake's records, say what is out of date.
rerun-triggers: mtime
# The default scheduler starts an integer solver for each choice.
scheduler: greedy
