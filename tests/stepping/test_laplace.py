"""Laplace meets its tolerance, or says why not."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from linear_cases import CASES, INLET, error_ratio, exchange, reference, zone
from pymittagleffler import mittag_leffler
from scipy.linalg import expm
from support import SQUARE, assert_close, sine

import jaxfrac as jf

# Only the error in time is at stake here, so grids are coarse.
pytestmark = pytest.mark.filterwarnings("ignore:.*(resolve|Peclet)")
sweep = pytest.mark.sweep
SPACE = jf.FiniteVolume(16)
QUICK = ["a mode in 2D", "growth by exp(19)", "a wave, alpha 1.5", "a rise from zero", "a rotation"]


@pytest.mark.parametrize("name", QUICK)
def test_the_default_tolerance_is_met(name):
    case = CASES[name]()
    assert error_ratio(case, reference(case), 1e-6) < 1


@sweep
@pytest.mark.parametrize(("name", "rtol"), list(zip(CASES, itertools.cycle([1e-9, 1e-4, 1e-3]))))
def test_every_tolerance_is_met(name, rtol):
    """Each problem at one tolerance, 1e-4 in float32. The benchmark runs them all at each."""
    expected = reference(CASES[name]())
    with jax.enable_x64(rtol != 1e-4):
        assert error_ratio(CASES[name](), expected, rtol) < 1


def differences(cells, diffusion, velocity, periodic):
    """Central differences at the nodes past the left wall, which is a ring or ends sealed."""
    behind, ahead = (diffusion * cells**2 + sign * velocity * cells / 2 for sign in (1, -1))
    identity = np.eye(cells)
    matrix = behind * np.roll(identity, 1, 0) + ahead * np.roll(identity, -1, 0)
    if not periodic:
        matrix[0, -1] = matrix[-1, 0] = 0
        matrix[-1, -2] = behind + ahead
    return matrix - (behind + ahead) * identity, behind


def outcomes(run, exact, draws):
    """Whether each draw was solved. Those that were must be right."""
    run, solved = jax.jit(run), []
    for draw in draws:
        status, found = run(*draw)
        solved.append(status == 0)
        if status:
            assert status in (39, 40) and np.isnan(found).all(), draw
            continue
        expected = exact(*draw).reshape(len(found), -1)
        sizes = abs(expected).max(1)
        allowed = 1e-6 * np.maximum(sizes, 1e-2 * max(sizes[0], 1))
        assert (abs(found.reshape(expected.shape) - expected).max(1) <= allowed).all(), draw
    return np.array(solved)


SHARES = np.array([0.01, 0.1, 0.37, 0.6, 1.0])


@pytest.mark.parametrize("periodic", [False, pytest.param(True, marks=sweep)])
def test_flows_and_growth_are_right_or_refused_under_jit(periodic):
    cells, random = 256, np.random.default_rng(1)
    start = np.exp(np.sin(2 * np.pi * np.arange(cells + 1) / cells)) * periodic

    def run(peclet, t_end, reaction):
        walls = jf.Periodic() if periodic else INLET
        problem = jf.Problem(
            (0, 1), 1.0, diffusion=1 / peclet, velocity=1.0, reaction=reaction, initial=start,
            boundary=walls,
        )  # fmt: skip
        time = jf.Laplace(t_end)
        solution = jf.solve(problem, time, jf.FiniteDifference(cells))
        x = np.arange(1, cells + 1) / cells
        return solution.status, solution(x[None], t_end * SHARES[:, None])

    def exact(peclet, t_end, reaction):
        matrix, inflow = differences(cells, 1 / peclet, 1.0, periodic)
        whole = np.pad(matrix - reaction * np.eye(cells), (0, 1))
        whole[0, -1] = 0 if periodic else inflow
        return np.array([(expm(whole * t) @ np.r_[start[1:], 1])[:-1] for t in t_end * SHARES])

    peclets, ends = 10 ** random.uniform([0, -1.5], [4, 1.5], (24, 2)).T
    reactions = np.where(np.arange(24) % 3, 0, -(10 ** random.uniform(-1, 1.5, 24)) / ends)
    solved = outcomes(run, exact, zip(peclets, ends, reactions, strict=True))
    assert not solved.all()
    ordinary = (peclets * np.maximum(ends, 1) ** periodic < 100) & (reactions == 0)
    assert ordinary.any() and solved[ordinary].all()


@pytest.mark.sweep
def test_couplings_are_right_or_refused_under_jit():
    random = np.random.default_rng(2)

    def run(matrix, start):
        def coupling(u, x, t):
            return dict(zip("abc", matrix @ jnp.stack([u[name] for name in "abc"]), strict=True))

        members = {name: zone(1.0, initial=start[k]) for k, name in enumerate("abc")}
        solution = jf.solve(jf.System(members, coupling), jf.Laplace(1.0), jf.FiniteVolume(2))
        return solution.status, jnp.stack([solution[name](0.5, SHARES) for name in "abc"], 1)

    def exact(matrix, start):
        return np.array([expm(matrix * t) @ start for t in SHARES])

    general = random.normal(size=(150, 3, 3)) * 10 ** random.uniform(-1, 2, (150, 1, 1))
    skew = general - general.mT
    turning = skew * 10 ** random.uniform(-1, 5, (150, 1, 1))
    rates = 10 ** random.uniform(-2, 7, (100, 3, 3))
    exchanges = rates - np.eye(3) * rates.sum(1, keepdims=True)
    start = np.array([1.0, 0.0, 1e-9])
    solved = outcomes(run, exact, [(m, start) for m in (*general, *turning, *exchanges)])
    assert solved[:150].sum() > 60 and not solved[150:300].all() and solved[300:].all()


def test_growth_at_any_distance_from_the_contour_meets_a_loose_tolerance():
    @jax.jit
    def run(rate):
        problem = jf.Problem((0, 1), 1.0, reaction=-rate, initial=1.0, boundary=jf.Flux())
        return jf.solve(problem, jf.Laplace(1.0, 1e-3), jf.FiniteVolume(4), save_at=SHARES).u[:, 0]

    for rate in np.linspace(0, 40, 401):
        np.testing.assert_allclose(run(rate), np.exp(rate * SHARES), rtol=1e-3, err_msg=rate)


def test_growth_that_the_data_do_not_excite_is_refused():
    problem = jf.Problem((0, 1), 1.0, reaction=-40.0, initial=lambda x: sine(2 * x))
    with pytest.raises(RuntimeError, match=r"Use Adaptive\(t_end\)"):
        jf.solve(problem, jf.Laplace(1.0, nodes=1), SPACE)


@sweep
def test_more_nodes_cure_a_sharp_front_and_a_bare_call_finds_them():
    problem = jf.Problem((0, 1), 1.0, diffusion=1e-3, velocity=1.0, boundary=INLET)
    space, times = jf.FiniteDifference(512), np.array([0.1, 0.5, 1.0])

    def run(nodes):
        return jf.solve(problem, jf.Laplace(1.0, nodes=nodes), space, save_at=times)

    assert "raise Laplace's nodes" in jax.jit(lambda: run(None))().message
    matrix, _ = differences(512, 1e-3, 1.0, False)
    expected = [1 - expm(matrix * t).sum(1) for t in times]
    assert_close(run(192).u[:, 1:], expected, 1e-6)
    assert_close(run(None).u[:, 1:], expected, 1e-6)


def relaxation(series, times):
    """u' = f - u from 0, for an f that is linear between the rows: (times, values)."""
    knots = np.union1d(np.clip(series[0], 0, None), times)
    f, u = np.interp(knots, *series), [0.0]
    for gap, low, high in zip(np.diff(knots), f[:-1], f[1:], strict=True):
        slope = (high - low) / gap
        u.append(high - slope + (u[-1] - low + slope) * np.exp(-gap))
    return np.interp(times, knots, u)


def test_a_long_noisy_series_is_read_on_its_knots_and_just_after_them():
    random = np.random.default_rng(3)
    knots = np.r_[-1, np.sort(random.uniform(0, 500, 2000)), 600]
    values = random.normal(size=len(knots))
    source = jf.Gridded(values, t=knots)
    problem = jf.Problem((0, 1), 1.0, reaction=1.0, source=source, boundary=jf.Flux())
    times = np.r_[knots[5:-2], knots[5:-2] + 1e-7]
    solution = jf.solve(problem, jf.Laplace(500.0), jf.FiniteVolume(2))
    assert_close(solution(0.3, times), relaxation((knots, values), times), 1e-6)


def column(x):
    pulse = jf.Piecewise([x[0]], jnp.stack([x[1], 0.1]), "t")
    logged = jf.Gridded(jnp.stack([0.0, x[2], -1.0]), t=jnp.stack([0.0, x[3], 2.0]))
    return jf.Problem(
        (0, x[4]), x[5], conservative=True, diffusion=jf.Piecewise([x[6]], jnp.stack([x[7], 0.1])),
        velocity=x[8], reaction=x[9], capacity=x[10], initial=lambda y: x[11] * y,
        source=jf.Point(x[12], logged), memory=jf.Memory(weight=x[13], singularity=x[14]),
        boundary={"left": jf.Dirichlet(pulse), "right": jf.Flux(x[15], storage=x[16])},
    )  # fmt: skip


def read_column(x):
    solution = jf.solve(column(x), jf.Laplace(x[17], 1e-9), jf.FiniteVolume(8))
    return (
        solution(0.3, x[18]) + solution.flux(0.7, 0.9) + solution.integral(0.2) + solution.u[-1, 5]
    )


COLUMN = np.array(
    [0.3, 1, 0.5, 0.6, 1.1, 0.7, 0.45, 0.3, 0.4, 0.2, 1.2, 0, 0.52, 0.5, 0.3, 0.1, 0.2, 1, 0.8]
)


@sweep
def test_the_gradient_in_every_kind_of_input_matches_differences():
    run = jax.jit(jax.value_and_grad(read_column))
    steps = 1e-5 * np.eye(len(COLUMN))
    expected = [(run(COLUMN + step)[0] - run(COLUMN - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(run(COLUMN)[1], expected, rtol=1e-6, atol=1e-8)


def plate(x):
    mobile = jf.Problem(SQUARE, x[0], diffusion=lambda y, z: x[1] + y * z / 5, initial=sine)
    other = jf.Problem(SQUARE, 0.5, diffusion=0.1, boundary=jf.Dirichlet(x[2]))
    return exchange({"a": mobile, "b": other}, x[3])


def zones(x):
    mobile = jf.Problem((0, 1), x[0], diffusion=x[1], boundary=jf.Dirichlet(x[2]))
    return exchange({"a": mobile, "b": zone(x[0] / 2), "c": zone(1.0, initial=x[1])}, x[3])


@sweep
@pytest.mark.parametrize(
    ("system", "space"), [(plate, jf.Haar(8)), (zones, jf.FiniteDifference(8))]
)
def test_derivatives_of_a_system_match_differences_in_both_modes(system, space):
    def total(x):
        return (jf.solve(system(x), jf.Laplace(1.0, 1e-8), space, save_at=0.7)["b"].u ** 2).sum()

    x, run = np.array([0.8, 0.1, 0.3, 2.0]), jax.jit(jax.value_and_grad(total))
    expected = [(run(x + step)[0] - run(x - step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(run(x)[1], expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(total))(x), expected, rtol=1e-5)


def decayed(p):
    problem = jf.Problem((0, 1), 1.0, diffusion=p, initial=np.sin(np.pi * np.linspace(0, 1, 9)))
    return jf.solve(problem, jf.Laplace(1.0), jf.FiniteDifference(8), save_at=0.5).u[0, 4]


def test_a_batch_of_second_derivatives_is_exact_and_a_bad_member_stays_apart():
    p, rate = np.array([0.1, 0.3, -1.0]), (16 * np.sin(np.pi / 16)) ** 2 / 2
    slopes, bends = jax.jit(jax.vmap(jax.value_and_grad(jax.jacfwd(decayed))))(p)
    np.testing.assert_allclose(bends[:2], rate**2 * np.exp(-rate * p[:2]), rtol=1e-6)
    assert np.isnan(slopes[2])


def test_a_gradient_exports_for_cuda_and_new_values_do_not_recompile(compilations):
    exported = jax.export.export(jax.jit(jax.grad(read_column)), platforms=["cuda"])(COLUMN)
    assert "lapack" not in exported.mlir_module()
    for alpha, t_end in ((0.5, 1.0), (0.9, 3e4)):
        compilations.clear()
        jf.solve(jf.Problem((0, 1), alpha, initial=sine), jf.Laplace(t_end), SPACE)
    assert not compilations


def test_times_that_are_not_covered_are_refused_or_nan():
    wall = jf.Dirichlet(jf.Piecewise([0.52], [1.0, 0.0], "t"))
    problem = jf.Problem((0, 1), 0.5, boundary=wall)
    solution = jf.solve(problem, jf.Laplace(1.0, t_first=0.05), SPACE)
    assert np.isfinite(solution.u).all() and (solution.u[0] == 0).all()
    np.testing.assert_allclose(solution(0.0, np.array([0.05, 0.52, 0.57])), [1, 1, 0], atol=1e-6)
    for time in (0.01, 0.53, 1.1):
        with pytest.raises(ValueError, match="t_first" if time < 1 else "t_end"):
            solution(0.5, time)
    assert np.isnan(jax.jit(lambda t: solution(0.5, t))(0.53))
    with pytest.raises(ValueError, match="lower t_first"):
        jf.solve(
            problem,
            jf.Laplace(1.0, t_first=0.05),
            SPACE,
            save_at=solution.t + 0.001 * (solution.t < 1),
        )
    assert pickle.loads(pickle.dumps(solution))(0.3, 0.7) == solution(0.3, 0.7)
    assert solution.plot().lines


def test_the_estimated_error_is_that_of_the_grid():
    problem = jf.Problem((0, 1), 1.0, diffusion=0.1, initial=sine)
    solution = jf.solve(problem, jf.Laplace(1.0), SPACE, save_at=1.0, estimate_error=True)
    error = abs(solution.u[0] - np.exp(-0.1 * np.pi**2) * np.sin(np.pi * solution.x)).max()
    assert 0.7 < solution.error.max() / error < 1.5


@pytest.mark.parametrize(
    ("reason", "fields"),
    [
        ("nonlinear is not linear", {"nonlinear": lambda u, x, t: u**2}),
        ("diffusion is not linear", {"diffusion": jf.Nonlinear(lambda u, x, t: 1 + u)}),
        ("reaction depends on time", {"reaction": jf.Piecewise([0.5], [0, 1], "t")}),
        ("source is a function of time", {"source": lambda x, t: t}),
        ("source is a function of time", {"source": jf.Point(0.5, lambda t: t)}),
        ("value is a function of time", {"boundary": jf.Dirichlet(lambda x, t: t)}),
        ("condition depends on time", {"boundary": jf.Robin(lambda x, t: 1 + t, 1.0)}),
        ("depends on the lag", {"memory": jf.Memory(lambda x, lag: jnp.exp(-lag))}),
    ],
)
def test_what_has_no_transform_is_refused_with_the_name_of_adaptive(reason, fields):
    with pytest.raises(ValueError, match=f"{reason}.*Use Adaptive"):
        jf.solve(jf.Problem((0, 1), 0.5, **fields), jf.Laplace(1.0), SPACE)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("pass nodes by name", lambda: jf.Laplace(1.0, 32)),
        ("at most t_end", lambda: jf.Laplace(1.0, t_first=2.0)),
        ("nodes must be an integer", lambda: jf.Laplace(1.0, nodes=0)),
        ("no scheme", lambda: jf.solve(jf.Problem((0, 1), 1), jf.Laplace(1), SPACE, scheme="l1")),
        ("precision allows", lambda: jf.solve(jf.Problem((0, 1), 1), jf.Laplace(1, 1e-13), SPACE)),
    ],
)
def test_bad_input_is_refused(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_split_grid_and_a_split_batch_give_the_same_values():
    devices = NamedSharding(jax.make_mesh((4,), ("x",)), PartitionSpec("x"))
    shape = np.sin(np.pi * (np.arange(8) + 0.5) / 8)

    def final(p, initial):
        problem = jf.Problem(SQUARE, 1.0, diffusion=p, initial=initial)
        return jf.solve(problem, jf.Laplace(1.0), jf.FiniteVolume(8), save_at=1.0).u[0]

    p, initial = np.array([0.1, 0.2, 0.05, 0.01]), np.outer(shape, shape)
    exact = np.exp(-2 * p * (16 * np.sin(np.pi / 16)) ** 2)[:, None, None] * initial
    assert_close(final(0.1, jax.device_put(initial, devices)), exact[0], 1e-6)
    assert_close(jax.vmap(final, (0, None))(jax.device_put(p, devices), initial), exact, 1e-6)


@sweep
def test_a_checked_fit_recovers_a_synthetic_slab():
    times, x = np.geomspace(0.01, 1, 30), 0.5
    u = mittag_leffler(-0.3 * np.pi**2 * times**0.6, 0.6, 1.0).real
    data = jf.Observations(t=times, x=x, u=u + 1e-3 * np.random.default_rng(0).normal(size=30))

    def model(p):
        slab = jf.Problem((0, 1), p["alpha"], diffusion=p["p"], initial=sine)
        return jf.solve(slab, jf.Laplace(1.0), jf.FiniteVolume(128))

    result = jf.fit(model, {"alpha": 0.9, "p": 1.0}, data, bounds={"alpha": (0.1, 1)})
    for name, true in (("alpha", 0.6), ("p", 0.3)):
        assert abs(result.params[name] - true) < 3 * result.stderr[name]
        assert 0 < result.solver_error[name] < result.stderr[name] / 2


@sweep
def test_a_wave_that_a_stiff_term_in_u_drives_is_right_or_refused():
    def run(frequency):
        problem = jf.Problem(
            (0, 1), 2.0, diffusion=1e-2, initial=1.0, initial_rate=0.0, boundary=jf.Flux(),
            nonlinear=lambda u, x, t: -(frequency**2) * u,
        )  # fmt: skip
        solution = jf.solve(problem, jf.Laplace(1.0), jf.FiniteVolume(8), save_at=SHARES)
        return solution.status, solution.u[:, 0]

    solved = outcomes(run, lambda w: np.cos(w * SHARES), [(10.0**k,) for k in range(7)])
    assert solved[0] and not solved[-1]


@sweep
def test_a_long_cycle_of_decays_is_right_or_refused():
    names = [f"{k:02}" for k in range(20)]

    def run(rate):
        def cycle(u, x, t):
            return {name: rate * (u[names[k - 1]] - u[name]) for k, name in enumerate(names)}

        members = {name: zone(1.0, initial=np.array(name == "00", float)) for name in names}
        time, space = jf.Laplace(1.0), jf.FiniteVolume(2)
        solution = jf.solve(jf.System(members, cycle), time, space, save_at=SHARES)
        return solution.status, jnp.stack([solution[name].u[:, 0] for name in names], 1)

    def exact(rate):
        matrix = rate * (np.roll(np.eye(20), 1, 0) - np.eye(20))
        return np.array([expm(matrix * t)[:, 0] for t in SHARES])

    assert outcomes(run, exact, [(rate,) for rate in np.geomspace(1, 1e5, 21)])[:4].all()


@sweep
def test_a_pulse_that_rounding_would_spoil_is_refused():
    @jax.jit
    def run(width):
        source = jf.Piecewise([width], jnp.stack([1 / width, 0]), "t")
        problem = jf.Problem((0, 1), 1.0, source=source, boundary=jf.Flux())
        return jf.solve(problem, jf.Laplace(1.0), jf.FiniteVolume(4), save_at=[0.1, 1.0])

    for width in (1e-2, 1e-5, 1e-8):
        np.testing.assert_allclose(run(width).u, 1, rtol=1e-6)
    assert "very brief pulse. Use Adaptive" in run(1e-12).message


@sweep
def test_a_stiff_exchange_with_a_small_zone_reaches_equilibrium():
    mobile = jf.Problem((0, 1), 1.0, initial=1.0, boundary=jf.Flux())
    system = exchange({"a": mobile, "b": zone(1.0, capacity=1e-3)}, 1e4)
    solution = jf.solve(system, jf.Laplace(1e3), jf.FiniteVolume(4), save_at=1e3)
    np.testing.assert_allclose(solution["b"].u, 1 / 1.001, rtol=1e-6)
