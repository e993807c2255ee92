from rpinn.study.launcher import launch

launch("rpinn.study.stage_jobs", "stage")
