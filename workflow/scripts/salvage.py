import sys
from pathlib import Path

from rpinn.study.plan import load_plan
from rpinn.study.publish_jobs import salvage
from rpinn.study.session import refusals

with refusals():
    plan, last = load_plan(Path(sys.argv[1])), sys.argv[2]
    for folder, reason in salvage(plan, last == "report.html").items():
        print(f"{folder.relative_to(Path.cwd())}: {reason}", file=sys.stderr)
    place = Path(plan.folder, last) if plan.folder else Path(last).absolute()
    print(f"What did finish is in {place}.", file=sys.stderr)
