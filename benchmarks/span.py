"""How the cost of windows of time grows with the span: a pendulum of period about 7."""

from time import process_time

from common import header, processor, row

import rpinn


def measure(end: float) -> str:
    problem = {
        "domain": {"t": [0, end]},
        "equations": ["u_tt + sin(u) = 0"],
        "conditions": {"t = 0": ["u = 1.5", "u_t = 0"]},
    }
    begun = process_time()
    metrics = rpinn.solve(problem, threads=1, progress=False).metrics
    seconds = f"{process_time() - begun:.1f}", f"{metrics['work_seconds']:.1f}"
    return row(end, metrics["windows"], f"{metrics['estimated_relative_l2']:.1e}", *seconds)


if __name__ == "__main__":
    measure(1)  # imports, and the kernel
    print(f"One thread of {processor()}.\n")
    print(header("Span", "Windows", "Estimated error", "CPU s", "Work"))
    for end in (40, 400):
        print(measure(end), flush=True)
