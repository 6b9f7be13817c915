"""The tables of Santra and Behera's paper, by way of examples/paper_tables.py."""

import jax.numpy as jnp
import numpy as np
import paper_tables
import pytest
from paper_problems import example_5

import jaxfrac as jf

ENTRIES = paper_tables.read_entries()

# (table, scheme, steps): every order, grading and norm at that size, from one compilation.
SAMPLE = [
    (1, "l2-1sigma", 32),
    (1, "l1", 256),
    (2, "l2-1sigma", 32),
    (2, "l1", 256),
    (3, "l2-1sigma", 16),
    (4, "l2-1sigma", 16),
    (5, "l2-1sigma", 32),
    (6, "l2-1sigma", 32),
    (7, "l2-1sigma", 10),
    (8, "l2-1sigma", 10),
    (9, "l2-1sigma", 10),
    (10, "l2-1sigma", 32),
    (11, "l2-1sigma", 16),
]

# P(3), P(6) and P(9) at t = 1, by Laplace inversion, extrapolated in space.
EXAMPLE_5_BY_LAPLACE = {
    0.3: [0.10692210, 0.09588099, 0.10387681],
    0.5: [0.10725496, 0.09565106, 0.10400540],
    0.7: [0.10758143, 0.09529294, 0.10420905],
}


def test_every_entry_is_read():
    assert len(set(ENTRIES)) == 305


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("sample", SAMPLE, ids=str)
def test_table(sample):
    entries = [e for e in ENTRIES if (e.table, e.run.scheme, e.run.steps) == sample]
    assert entries
    for entry in entries:
        error = paper_tables.compute_error(entry)
        assert paper_tables.meets_tolerance(entry, error), (entry, error)


@pytest.mark.parametrize(("table", "factor"), [(6, 1.002), (6, 0.998), (10, 1.006), (11, 1.06)])
def test_an_error_outside_the_tolerance_is_a_miss(table, factor):
    entry = next(entry for entry in ENTRIES if entry.table == table)
    assert paper_tables.meets_tolerance(entry, entry.reference)
    assert not paper_tables.meets_tolerance(entry, factor * entry.reference)
    assert not paper_tables.meets_tolerance(entry, np.nan)


@pytest.mark.parametrize("alpha", EXAMPLE_5_BY_LAPLACE)
def test_fokker_planck_matches_laplace_inversion(alpha):
    solution = jf.solve(example_5(alpha).problem, jf.Graded(1.0, 1024), jf.FiniteDifference(4000))
    computed = solution(jnp.array([3.0, 6.0, 9.0]), 1.0)
    np.testing.assert_allclose(computed, EXAMPLE_5_BY_LAPLACE[alpha], rtol=0, atol=2e-8)


@pytest.mark.sweep
def test_script_prints_draws_and_exits_by_its_verdict(tmp_path, capsys, monkeypatch):
    arguments = ["--tables", "3", "--max-steps", "16", "--output", str(tmp_path)]
    assert paper_tables.run_from_command_line(arguments) == 0
    printed = capsys.readouterr().out
    assert "2.1106e-03" in printed
    assert "3 of 3 entries meet" in printed
    assert len(list(tmp_path.glob("*.png"))) == 3

    misprinted = [entry._replace(paper=1.01 * entry.paper) for entry in ENTRIES]
    monkeypatch.setattr(paper_tables, "read_entries", lambda: misprinted)
    assert paper_tables.run_from_command_line(arguments) == 1
    assert capsys.readouterr().out.count("MISS") == 3
