"""Recompute the 305 errors in the 11 tables of Santra and Behera's paper, and draw its figures.

    python examples/paper_tables.py [--tables 1 7] [--max-steps 64] [--output FOLDER]

In paper_tables.csv, `paper` is the printed figure and `reference` comes from an independent NumPy
transcription of the paper's algorithms. docs/paper.md says where the two differ. The exit status
is 1 if any entry misses its tolerance.
"""

import argparse
import csv
import sys
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from paper_problems import EXAMPLES, example_1a, example_5

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

GRADINGS = {
    "1": lambda alpha: 1.0,
    "2/alpha": lambda alpha: 2 / alpha,
    "(3-alpha)/alpha": lambda alpha: (3 - alpha) / alpha,
}


class Run(NamedTuple):
    example: str
    scheme: str
    alpha: float
    grading: str
    theta: float | None
    points: int
    steps: int


class Entry(NamedTuple):
    table: int
    run: Run
    norm: str
    paper: float
    reference: float

    @property
    def column(self):
        """What the entries of one refinement in time share."""
        return self.table, self.run._replace(steps=0), self.norm


def read_entries():
    with Path(__file__).with_suffix(".csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    entries = []
    for row in rows:
        run = Run(
            example=row["example"],
            scheme=row["scheme"],
            alpha=float(row["alpha"]),
            grading=row["grading"],
            theta=float(row["theta"]) if row["theta"] else None,
            points=int(row["points"]),
            steps=int(row["steps"]),
        )
        figures = float(row["paper"]), float(row["reference"])
        entries.append(Entry(int(row["table"]), run, row["norm"], *figures))
    return sorted(entries, key=lambda entry: (entry.column, entry.run.steps))


@lru_cache(maxsize=8)  # Two norms, or two double-mesh errors, share a run.
def solve(run):
    """The computed values, and the exact ones where they are known."""
    parameters = (run.alpha,) if run.theta is None else (run.alpha, run.theta)
    problem, exact = EXAMPLES[run.example](*parameters)
    is_2d = run.example in ("4a", "4b", "6")
    time = jf.Graded(1.0, run.steps, GRADINGS[run.grading](run.alpha))
    space = jf.Haar(run.points) if is_2d else jf.FiniteDifference(run.points)
    solution = jf.solve(problem, time, space, scheme=run.scheme)
    if exact is None:
        return np.asarray(solution.u), None
    axes = (solution.x, solution.y) if is_2d else (solution.x,)
    t, *position = np.meshgrid(solution.t, *axes, indexing="ij")
    return np.asarray(solution.u), np.asarray(exact(*position, t))


def compute_error(entry):
    u, target = solve(entry.run)
    if entry.norm == "double-mesh":
        target = solve(entry.run._replace(steps=2 * entry.run.steps))[0][::2]
    error = u - target
    return np.sqrt(np.mean(error**2)) if entry.norm == "l2" else np.max(np.abs(error))


def meets_tolerance(entry, error):
    if entry.table <= 6:
        return abs(error / entry.paper - 1) <= 1e-3
    if entry.table <= 10:
        return abs(error / entry.reference - 1) <= 5e-3
    # The paper leaves Example 6's quadrature open, so a more accurate one may do better.
    return error <= 1.05 * entry.reference


def print_column(entries, errors):
    table, run, norm = entries[0].column
    theta = "" if run.theta is None else f", theta {run.theta}"
    print(
        f"\nTable {table}: Example {run.example}, {run.scheme}, alpha {run.alpha}{theta}, "
        f"grading {run.grading}, {norm} error"
    )
    print(f"{'N':>6}" + "".join(f"{name:>13}  rate" for name in ("jaxfrac", "paper", "reference")))
    figures = np.array([(errors[entry], entry.paper, entry.reference) for entry in entries])
    rates = [("",) * 3, *np.char.mod("%.2f", np.log2(figures[:-1] / figures[1:]))]
    for entry, row, row_rates in zip(entries, figures, rates, strict=True):
        cells = "".join(f"{e:13.4e}{rate:>6}" for e, rate in zip(row, row_rates, strict=True))
        verdict = "ok" if meets_tolerance(entry, errors[entry]) else "MISS"
        print(f"{entry.run.steps:6}{cells}  {verdict}", flush=True)


def print_summary(errors):
    print(f"\nTable  entries  {'jaxfrac / paper':>18}  {'jaxfrac / reference':>21}")
    for table, entries in groupby(errors, key=lambda entry: entry.table):
        ratios = np.array([[errors[e] / e.paper, errors[e] / e.reference] for e in entries])
        paper, reference = (f"{ratio.min():.5f} to {ratio.max():.5f}" for ratio in ratios.T)
        print(f"{table:5}  {len(ratios):7}  {paper:>18}  {reference:>21}")


def draw_initial_layer(steps, intervals):
    figure, axes = plt.subplots(
        1, 2, figsize=(10, 4.5), subplot_kw={"projection": "3d"}, layout="constrained"
    )
    for ax, alpha in zip(axes, (0.2, 0.5), strict=True):
        time = jf.Graded(1.0, steps, (3 - alpha) / alpha)
        solution = jf.solve(example_1a(alpha).problem, time, jf.FiniteDifference(intervals))
        t, x = np.meshgrid(solution.t, solution.x, indexing="ij")
        ax.plot_surface(t, x, np.asarray(solution.u), cmap="coolwarm", edgecolor="k", lw=0.2)
        ax.set(xlabel="t", ylabel="x", zlabel="u", title=rf"$\alpha$ = {alpha}")
        ax.set_box_aspect(None, zoom=0.88)
    figure.suptitle("Example 1a: the layer at t = 0 sharpens as the order falls")
    return figure


def draw_errors(errors):
    tables = sorted({entry.table for entry in errors})
    width = min(len(tables), 4)
    height = -(-len(tables) // width)
    figure = plt.figure(figsize=(4.4 * width, 4.4 * height), layout="constrained")
    axes = {table: figure.add_subplot(height, width, i + 1) for i, table in enumerate(tables)}
    shown = [entry for entry in errors if entry.norm != "l2"]
    for (table, run, _), group in groupby(shown, key=lambda entry: entry.column):
        entries, ax = list(group), axes[table]
        steps = [entry.run.steps for entry in entries]
        label = rf"{run.scheme}, $\alpha$ {run.alpha}, $\nu$ {run.grading}"
        label = label.replace("/alpha", r"/$\alpha$").replace("-alpha", r"-$\alpha$")
        (line,) = ax.loglog(steps, [errors[entry] for entry in entries], ".-", label=label)
        ax.loglog(steps, [entry.paper for entry in entries], "o", c=line.get_color(), mfc="none")
        ax.set(title=f"Table {table}: Example {run.example}", xlabel="N", ylabel="maximum error")
    for ax in axes.values():
        ax.set_xscale("log", base=2)
        ax.legend(fontsize=7, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.16))
    figure.suptitle("Lines: jaxfrac. Circles: the paper.")
    return figure


def draw_fokker_planck(steps, intervals):
    solution = jf.solve(
        example_5(0.2).problem, jf.Graded(1.0, steps), jf.FiniteDifference(intervals)
    )
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for t in (1e-5, 1e-3, 0.1, 0.4, 0.9):
        ax.plot(solution.x, solution(solution.x, t), label=f"t = {t:g}")
    ax.set(xlabel="x", ylabel="P", title=r"Example 5: Fokker-Planck profiles, $\alpha$ = 0.2")
    ax.legend()
    return figure


def main(tables=range(1, 12), max_steps=None, figure_steps=32, figure_intervals=64, output="."):
    """Print the tables, save the figures, and return the entries that miss their tolerance."""
    chosen = [
        entry
        for entry in read_entries()
        if entry.table in tables and (max_steps is None or entry.run.steps <= max_steps)
    ]
    if not chosen:
        raise SystemExit(f"No entry of tables {list(tables)} has at most {max_steps} steps.")
    errors = {}
    for _, group in groupby(chosen, key=lambda entry: entry.column):
        entries = list(group)
        errors |= {entry: compute_error(entry) for entry in entries}
        print_column(entries, errors)
    print_summary(errors)
    misses = [entry for entry, error in errors.items() if not meets_tolerance(entry, error)]
    print(f"\n{len(errors) - len(misses)} of {len(errors)} entries meet their tolerance.")

    figures = {
        "paper_initial_layer.png": draw_initial_layer(figure_steps, figure_intervals),
        "paper_errors.png": draw_errors(errors),
        "paper_fokker_planck.png": draw_fokker_planck(figure_steps, figure_intervals),
    }
    Path(output).mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(Path(output, name), dpi=110)
        plt.close(figure)
        print(f"Saved {Path(output, name)}")
    return misses


def run_from_command_line(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0], argument_default=argparse.SUPPRESS
    )
    parser.add_argument("--tables", type=int, nargs="+", choices=range(1, 12), metavar="TABLE")
    parser.add_argument("--max-steps", type=int, help="leave out entries with more time steps")
    parser.add_argument("--output", help="folder for the figures")
    return 1 if main(**vars(parser.parse_args(arguments))) else 0


if __name__ == "__main__":
    sys.exit(run_from_command_line())
