"""Start states in text files, as programs and spreadsheets write them."""

from pathlib import Path

import pytest

from dynlearn.systems.simulators.states import start_state


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("#x y\n1.5 -2 # at rest\n", [1.5, -2]),
        ('"1.5","-2",\n,,\n', [1.5, -2]),
        ("(1.5+1j) (-2-0j)\n", [1.5, -2, 1, 0]),
    ],
)
def test_plain_numbers_are_read(text, expected):
    Path("u0.csv").write_text(text)
    assert start_state("u0.csv")[0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5,(2.25)\n", "brackets"),
        ("#DIV/0!,2\n3,4\n", "#DIV/0!"),
        ("1,#N/A\n", "#N/A"),
        ("1,,3\n", "empty"),
        ("1,5;2,5\n", "decimal"),
    ],
)
def test_what_could_be_misread_is_refused(text, cause):
    Path("u0.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        start_state("u0.csv")
