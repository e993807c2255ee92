from pathlib import Path

from rpinn.cli.display import Display
from rpinn.study.snakemake.oversee import Overseer
from rpinn.study.snakemake.session import Session

ENVIRONMENT = "../envs/jobs.yaml"

# rpinn reads the study itself: `configfile:` would merge two studies and lose the line numbers.
session = Session(workflow)
if workflow.is_main_process:
    Overseer(session, Display)

# `exec` lets signals reach the script. On one machine, the overseer keeps it running between jobs.
RUN = "exec {params.script:q} {threads} {params.job:q}"


wildcard_constraints:
    key="[0-9a-f]+",


def stored(path):
    return session.plan.store + path


def job_name(name):
    return lambda wildcards: session.job(name, wildcards).name


def needs(name):
    return lambda wildcards: session.inputs(session.job(name, wildcards))


def megabytes(name):
    return lambda wildcards, attempt: attempt * session.job(name, wildcards).megabytes


def minutes(name):
    return lambda wildcards, attempt: attempt * session.job(name, wildcards).minutes


def long_job_threads(wildcards):
    return session.long_job_threads(workflow.global_resources["_cores"].value or 1)


def labels(wildcards):
    return {"of": str(Path(wildcards.folder).relative_to(session.plan.folder))}
