"""Loading RiverSwim's test set, and ten copies of it."""

import tempfile
import tracemalloc
from pathlib import Path

from common import DATA, have_public_data, print_table, timed

import ramcp_gym as rg


def measure(copies: int, folder: str) -> tuple[int, float, float]:
    header, *rows = (DATA / "riverswim" / "test.csv").read_text().splitlines()
    cells = [row.split(",") for row in rows]
    lines = [",".join((*c[:3], str(int(c[3]) + 700 * copy), *c[4:])) for copy in range(copies) for c in cells]
    path = Path(folder, f"{copies}.csv")
    path.write_text("\n".join((header, *lines)))
    seconds = min(timed(rg.load_problem, path, horizon=50)[1] for _ in range(3))
    tracemalloc.start()
    rg.load_problem(path, horizon=50)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return len(lines), seconds, peak


if __name__ == "__main__" and have_public_data():
    with tempfile.TemporaryDirectory() as folder:
        sizes = [measure(copies, folder) for copies in (1, 10)]
    print_table(
        ("rows", "seconds", "ratio", "peak MB allocated", "ratio"),
        (
            (f"{n:,}", f"{s:.2f}", f"{s / sizes[0][1]:.1f}", f"{m:.0f}", f"{m / sizes[0][2]:.1f}")
            for n, s, m in sizes
        ),
    )
