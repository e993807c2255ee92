import sys
from pathlib import Path

from rpinn.study.plan import load_plan
from rpinn.study.stamps import withdraw

for path in withdraw(load_plan(Path(sys.argv[1]))):
    print(path)
