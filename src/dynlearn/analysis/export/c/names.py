"""Users' text in source code: the prefix must be an identifier, and all else stays a comment."""

import re

from dynlearn.errors import UserError

LONGEST = 63 - len("_adjoint_work")  # Fortran's limit, less the longest suffix
REDUCED = "_reduced"  # follows the prefix, in the functions of a reduced model's coefficients
LONGEST_COMMENT = 60
# C's keywords, the headers that NAME.h would hide, and what the Fortran module imports.
RESERVED = """
    auto break case char const continue default do double else enum extern float for goto if inline
    int long register restrict return short signed sizeof static struct switch typedef union
    unsigned void volatile while
    assert complex ctype errno features fenv inttypes limits locale math pthread setjmp signal
    stdarg stdbool stddef stdint stdio stdlib string strings time unistd wchar
    c_double iso_c_binding iso_fortran_env
"""


def require_identifier(name: str, suffix: str = "") -> None:
    """Refuse a prefix that C or Fortran would not take, if this `suffix` follows it."""
    further = LONGEST - 1 - len(suffix)
    if not re.fullmatch(rf"[A-Za-z][A-Za-z0-9_]{{0,{further}}}", name):
        raise UserError(
            f"name={name!r} is not an identifier of both C and Fortran. Use a letter, then up to "
            f"{further} letters, digits and underscores, as name=ocean."
        )
    if name.lower() in RESERVED.split():
        raise UserError(f"name={name} is taken in C or Fortran. Use another, as name={name}_model.")


def as_comment(text: object) -> str:
    """Quoted text that cannot end or nest a comment, break or join lines, or make a trigraph."""
    quoted = repr(str(text))
    if len(quoted) > LONGEST_COMMENT:
        quoted = f"{quoted[:LONGEST_COMMENT]}...{quoted[0]}"
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", r"\\", quoted)
