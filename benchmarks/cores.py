"""Wall seconds of whole solves on one core and on two. The machine must be otherwise idle."""

import argparse
from time import perf_counter

from cases import case_of
from common import header, processor, row, warm_up

import rpinn
from rpinn.base.settings import BUDGET


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", type=case_of, metavar="PROBLEM[:TOLERANCE]")
    parser.add_argument("--answer", choices=("corrected", "network"), default="corrected")
    parser.add_argument("--budget", type=float, default=BUDGET)
    arguments = parser.parse_args()
    warm_up()
    print(f"Two cores of {processor()}.\n")
    print(header("Problem", "One core, s", "Two cores, s", "Gain"))
    for path, settings in arguments.cases:
        seconds = []
        for threads in (1, 2):
            begun = perf_counter()
            given = settings | {"answer": arguments.answer, "budget": arguments.budget}
            rpinn.solve(path, settings=given, threads=threads, progress=False)
            seconds.append(perf_counter() - begun)
        times = (f"{wall:.1f}" for wall in seconds)
        print(row(f"`{path.stem}`", *times, f"{seconds[0] / seconds[1]:.2f}"), flush=True)


if __name__ == "__main__":
    main()
