"""`estimate_error` against the true error."""

import pytest
from references import CASES, estimate_ratio

import jaxfrac as jf


@pytest.mark.further_cases_sweep
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("stepper", "space", "scheme"),
    [
        (lambda end: jf.Adaptive(end, 1e-3), jf.FiniteVolume(32), "radau"),
        (lambda end: jf.Graded(end, 48), jf.Haar(32), "l2-1sigma"),
        (lambda end: jf.Graded(end, 48), jf.FiniteDifference(32), "l1"),
    ],
    ids=["Adaptive", "l2-1sigma", "l1"],
)
def test_the_estimate_is_within_a_factor_of_three(stepper, space, scheme):
    for name in ("corner, alpha 0.1", "corner, alpha 0.5", "corner, alpha 1", "front, alpha 0.98"):
        case = CASES[name]()
        assert 1 / 3 < estimate_ratio(case, stepper(case.t_end), space, scheme=scheme) < 3
