import pytest

from dynlearn.evaluation.report.summary import number


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.90461, 9.1e-4, "0.90461 ± 0.00091"),
        (-0.12005, 3e-9, "-0.120050 ± 3e-09"),
        (2.59e-5, 1.2e-6, "2.59e-05 ± 1e-06"),
        (None, None, "–"),
    ],
)
def test_a_number_has_the_digits_that_its_error_supports(value, error, shown):
    assert number(value, error) == shown
