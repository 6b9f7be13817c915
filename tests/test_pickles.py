"""What a release pickled opens in a later one, and gives what it gave then."""

import copy
import gzip
import io
import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from stored import store_labelled, store_media
from stored.store import fit_readings, refit, solution_readings

import jaxfrac as jf
from jaxfrac import _storage

FOLDER = Path(__file__).parent / "stored"
FIRST = FOLDER / "paper_solver.pickle"


@pytest.fixture(scope="module", params=sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def stored(request):
    return pickle.loads(request.param.read_bytes())


def assert_same(found, expected):
    for value, then in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, then, rtol=1e-9, atol=1e-13)


@pytest.mark.further_cases_sweep
def test_solutions_are_read_as_before_and_can_be_stored_again(stored):
    for solution, readings in stored["solutions"]:
        assert type(solution) is jf.Solution
        assert_same(solution_readings(solution), readings)
        assert_same(solution_readings(pickle.loads(pickle.dumps(solution))), readings)
    batch, values = stored["batch"]
    assert_same(jax.vmap(lambda member: member(0.3, 0.7))(batch), values)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_problem_with_its_mesh_and_space_solves_as_before(stored):
    for run, u in stored["runs"]:
        assert_same(jf.solve(*run).u, u)
    table, rates = stored["convergence"]
    assert_same(table.rates, rates)


def test_a_fit_keeps_its_estimates_errors_and_summary(stored):
    result, readings, summary = stored["fit"]
    assert_same(fit_readings(result), readings)
    lines = result.summary().splitlines()
    assert set(summary.splitlines()) == set(lines)
    assert "On a bound: offset" in result.cautions[0]
    assert np.isnan(result.solver_error["slope"])


def test_observations_can_be_fitted_again(stored):
    observations, text = stored["observations"]
    assert repr(observations) == text
    assert refit(observations).params == pytest.approx(stored["fit"][0].params)


def test_a_solution_stored_without_its_diffusion_refuses_a_flux():
    for solution, _ in pickle.loads(FIRST.read_bytes())["solutions"]:
        with pytest.raises(ValueError, match="solve again"):
            solution.flux(*[0.5] * len(solution.domain), 0.5)


def test_a_pickle_opens_before_jaxfrac_is_imported():
    program = """
import pickle, sys
print(pickle.load(open(sys.argv[1], "rb"))["fit"][0])
assert "jaxfrac._inverse.result" in sys.modules and "jaxfrac._pickles" not in sys.modules
"""
    run = subprocess.run(
        [sys.executable, "-c", program, FIRST],
        capture_output=True,
        text=True,
        cwd=FOLDER.parents[1],
    )
    assert run.stdout.startswith("FitResult(offset=0.5") and not run.returncode, run.stderr


@pytest.fixture(scope="module")
def media():
    return pickle.loads(gzip.decompress((FOLDER / "media.pickle.gz").read_bytes()))


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize(
    "name", ["layers", "well", "plate", "ball", "saved", "estimated", "radau", "ageing"]
)
def test_solutions_on_volumes_and_by_radau_are_read_as_before(media, name):
    solution, readings = media["solutions"][name]
    assert type(solution) is jf.Solution
    assert_same(store_media.readings(solution), readings)
    assert_same(store_media.readings(pickle.loads(pickle.dumps(solution))), readings)


def test_a_system_and_a_batch_are_read_as_before(media):
    system, readings = media["system"]
    assert list(system) == ["mobile", "stuck"]
    for name in system:
        assert_same(store_media.readings(system[name]), readings[name])
    batch, readings = media["batch"]
    assert_same(store_media.batch_readings(batch), readings)


def test_stored_specifications_equal_those_built_today(media):
    stored = media["runs"], media["specifications"]
    built = store_media.runs(), store_media.specifications()
    for found in (stored, pickle.loads(pickle.dumps(stored))):
        assert repr(found) == repr(built)
        assert jax.tree.structure(found) == jax.tree.structure(built)
        for leaf, expected in zip(jax.tree.leaves(found), jax.tree.leaves(built), strict=True):
            np.testing.assert_array_equal(leaf, expected)


def test_a_checked_fit_keeps_its_solver_error(media):
    result, readings, summary = media["fit"]
    for found in (result, pickle.loads(pickle.dumps(result))):
        assert_same(store_media.fit_readings(found), readings)
        assert found.solver_error["p"] > 0
        assert found.summary() == summary


def names_in(value):
    """The names from jaxfrac that a pickle of `value` holds."""
    names = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in names if name.startswith("jaxfrac")}


def test_a_new_pickle_names_only_the_loader(stored, media):
    assert names_in((stored, media)) == {"jaxfrac._storage.load"}


@pytest.mark.further_cases_sweep
@pytest.mark.parametrize("name", store_labelled.runs())
def test_solutions_on_functions_and_on_elements_are_read_as_before(name):
    stored = pickle.loads(gzip.decompress((FOLDER / "labelled.pickle.gz").read_bytes()))
    solution, readings = stored[name]
    assert_same(store_media.readings(solution), readings)
    assert names_in(solution) == {"jaxfrac._storage.load"}


def test_every_public_class_has_a_label():
    public = {kind for name in jf.__all__ if isinstance(kind := getattr(jf, name), type)}
    assert public <= set(_storage.KINDS.values())


def test_a_stored_class_may_be_renamed_and_gain_a_field_with_a_default(monkeypatch):
    class Times(eqx.Module):
        times: np.ndarray
        restarts: int = 3

    written = pickle.dumps(jf.Steps([0.0, 1.0]))
    monkeypatch.setitem(_storage.KINDS, "Steps", Times)
    assert eqx.tree_equal(pickle.loads(written), Times(np.array([0.0, 1.0])))


@pytest.mark.parametrize(
    "state",
    [
        (_storage.VERSION + 1, "Dirichlet", {"value": 1.0}),
        (_storage.VERSION, "Unheard", {}),
        (_storage.VERSION, "Dirichlet", {"value": 1.0, "unheard": 2.0}),
    ],
    ids=["version", "class", "field"],
)
def test_what_a_later_release_added_is_refused(state):
    with pytest.raises(pickle.UnpicklingError, match="upgrade jaxfrac"):
        _storage.load(*state)


class Held(jf.Dirichlet):
    pass


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_is_the_same_pytree(media, duplicate):
    (problem, _, _), _ = media["runs"]["well"]
    for original in (problem, media["solutions"]["well"][0], media["system"][0], Held(2.0)):
        twin = duplicate(original)
        assert twin is not original and eqx.tree_equal(twin, original)
