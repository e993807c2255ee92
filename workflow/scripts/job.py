import sys

from rpinn.study.jobs.worker import serve

serve(*sys.argv[1:])
