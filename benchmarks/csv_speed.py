"""`Observations.from_csv` against `pandas.read_csv`, on synthetic files in the common forms.

pandas is told each file's form, and checks nothing. Run `python benchmarks/csv_speed.py [rows]`.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import cpu_name, time_call

from jaxfrac import Observations


def forms(rows):
    """Each form's text, and the arguments that `from_csv` and pandas need for it."""
    random = np.random.default_rng(0)
    table = np.column_stack(
        [np.arange(rows) / 4, random.choice([30, 90], rows), random.normal(size=rows)]
    ).tolist()
    lines = [f"{t:.2f},{x:.0f},{u:.5f}" for t, x, u in table]

    def joined(lines, head="t,x,u\n"):
        return head + "\n".join(lines) + "\n"

    def with_gaps(mark):
        gaps = [
            line if i % 20 else line.rpartition(",")[0] + f",{mark}" for i, line in enumerate(lines)
        ]
        return joined(gaps)

    plain, blanks = joined(lines), {"sep": r"\s+"}
    noted = [line if i % 1000 else f"# logger restarted\n{line}" for i, line in enumerate(lines)]
    named = {"header": None, "names": ["t", "x", "u"]}
    return {
        "plain": (plain, {}, {}),
        "all digits": (joined(",".join(map(repr, row)) for row in table), {}, {}),
        "Windows line ends": (plain.replace("\n", "\r\n"), {}, {}),
        "comments": (joined(noted, "# Well 3\nt,x,u\n"), {}, {"comment": "#"}),
        "units": (joined(lines, "t,x,u\nmin,m,µg/l\n"), {}, {"skiprows": [1]}),
        "5% empty cells": (with_gaps(""), {}, {}),
        "5% #N/A": (with_gaps("#N/A"), {}, {}),
        "decimal commas": (
            plain.replace(",", ";").replace(".", ","),
            {},
            {"sep": ";", "decimal": ","},
        ),
        "tabs": (plain.replace(",", "\t"), {}, {"sep": "\t"}),
        "blanks": (plain.replace(",", " "), {}, blanks),
        "aligned": (
            joined((f"{t:10.2f}{x:6.0f}{u:12.5f}" for t, x, u in table), "t x u\n"),
            {},
            blanks,
        ),
        "no header": (joined(lines, ""), {"columns": ("t", "x", "u")}, named),
        "header in a comment": (
            joined((line.replace(",", " ") for line in lines), "# t (min), x (m), u (m)\n"),
            {},
            blanks | named | {"comment": "#"},
        ),
        "a column of text": (joined((f"{line},probe A" for line in lines), "t,x,u,by\n"), {}, {}),
        "quoted labels": (joined((f'"P1",{line}' for line in lines), '"id","t","x","u"\n'), {}, {}),
    }


def compare(rows, repeats=7):
    """For each form, our seconds and pandas's. Both must read the same numbers."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for name, (text, ours, theirs) in forms(rows).items():
            path.write_bytes(text.encode())
            own = time_call(partial(Observations.from_csv, path, **ours), repeats=repeats)
            peer = time_call(partial(pd.read_csv, path, **theirs), repeats=repeats)
            read = np.column_stack([own.result.t, own.result.x, own.result.u])
            np.testing.assert_allclose(read, peer.result[["t", "x", "u"]].dropna(), rtol=1e-11)
            yield name, own.seconds, peer.seconds


if __name__ == "__main__":
    rows = int(sys.argv[1]) if sys.argv[1:] else 200_000
    print(f"{rows} rows, pandas {pd.__version__}, CPU: {cpu_name()}")
    print(f"{'form':<22}{'jaxfrac':>10}{'pandas':>10}{'ratio':>7}")
    for name, own, peer in compare(rows):
        print(f"{name:<22}{own * 1e3:>7.0f} ms{peer * 1e3:>7.0f} ms{own / peer:>7.1f}")
