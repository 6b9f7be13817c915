"""Numbers such as -999, which loggers and archives write where they have no measurement."""

import numpy as np

_NINES = [999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999]
_FILLS = [32767, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 1e38, 1.70141e38, 3.4028235e38]
_NEGATIVE = [99, 99.9, 99.99, 888, 999.25, 6999, 7777, 7999, 8888, 32768, 2147483648]
_CODES = np.array([*_NINES, *_FILLS, *(-code for code in _NINES + _FILLS + _NEGATIVE)])


def likely_codes(values: np.ndarray, is_coordinate: bool) -> list[float]:
    """The usual codes among these finite values that lie far from all the others."""
    found, others = [], values
    while others.size and (codes := {v for v in (others.min(), others.max()) if _is_code(v)}):
        found += sorted(codes)
        others = others[~np.isin(others, list(codes))]
    if is_coordinate:  # One far sensor, or one late time, is common.
        found = [code for code in found if code <= -999]
    if not others.size:
        return [code for code in found if code <= -999 and not is_coordinate]
    low, high = float(others.min()), float(others.max())
    spread = max(high - low, 0.1 * abs(low), 0.1 * abs(high))

    def is_far(code: float) -> bool:
        if code > 0:  # The start of a decay may be several times all that follows.
            return code - high > 10 * spread
        return low - code > spread or (code <= -999 and low >= 0 and not is_coordinate)

    return [float(code) for code in found if is_far(code)]


def _is_code(value: float) -> bool:
    # The value may have been stored in single precision.
    return bool(np.isclose(value, _CODES, rtol=1e-7, atol=0).any())
