"""The warnings of a solve, without tracing or compiling it."""

import re
import warnings
from unittest import mock

import jaxfrac as jf
from jaxfrac._solve.request import Request


class _AdvisedError(Exception):
    pass


def advised(*arguments, **options):
    """The request that `solve` would run."""

    def stop(request):
        raise _AdvisedError(request)

    try:
        with mock.patch.object(Request, "run", stop):
            jf.solve(*arguments, **options)
    except _AdvisedError as error:
        return error.args[0]


def warnings_of(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        advised(*arguments, **options)
    return caught


def assert_warns(pattern, *arguments, **options):
    messages = [str(warning.message) for warning in warnings_of(*arguments, **options)]
    assert any(re.search(pattern, message) for message in messages), messages


def assert_quiet(*arguments, **options):
    assert [str(warning.message) for warning in warnings_of(*arguments, **options)] == []
