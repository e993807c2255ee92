"""What Snakemake's Slurm plugin lacks."""

import sys
from typing import Any


def fail_lost_jobs() -> None:
    """The plugin waits for Slurm to requeue a job that was preempted or lost its node, for ever.

    Many sites cancel such a job. One that is in that state at two checks in a row was not
    requeued, so report it as failed, and Snakemake submits it again.
    """
    plugin: Any = sys.modules.get("snakemake_executor_plugin_slurm")
    if (query := getattr(plugin, "query_job_status", None)) is None:
        return
    suspects: set[str] = set()

    async def query_job_status(*arguments: Any, **options: Any) -> Any:
        nonlocal suspects
        states, seconds = await query(*arguments, **options)
        if states is not None:
            lost = {job for job, state in states.items() if state in ("PREEMPTED", "NODE_FAIL")}
            states |= dict.fromkeys(lost & suspects, "FAILED")
            suspects = lost
        return states, seconds

    plugin.query_job_status = query_job_status
