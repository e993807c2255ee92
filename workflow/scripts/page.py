from rpinn.study.launcher import launch

launch("rpinn.study.publish_jobs", "page")
