"""The README's table of the defaults beside the paper's figures."""

from benchmarks.pages.cells import Rows, estimate, plain
from benchmarks.pages.paper_tables import FITS, LORENZ96
from benchmarks.published import read


def headline() -> Rows:
    """Each side is one seed."""
    runs = read("commands").set_index("name")
    (data, jacobian, mean, std), (frobenius, hessian, *_) = FITS["mcjac"], LORENZ96["mcjac"]
    cases = (
        ("Lorenz 63, held-out data loss", data, "lorenz63", "heldout/data"),
        ("Lorenz 63, held-out Jacobian loss", jacobian, "lorenz63", "heldout/jac"),
        ("Lorenz 63, mean size of the Hessian (true: 2)", mean, "lorenz63", "hessian_norm/mean"),
        ("Its standard deviation (true: 0)", std, "lorenz63", "hessian_norm/std"),
        ("Lorenz 96, absolute Jacobian error", frobenius, "lorenz96", "jacobian_frobenius"),
        ("Its Hessian error at twice the forcing", hessian, "lorenz96_forced", "hessian_error"),
    )
    rows = [[label, plain(x), estimate(runs.loc[run], key)] for label, x, run, key in cases]
    return [["`mcjac`", "The paper", "dynlearn's defaults"], *rows]


TABLES = {"headline": headline}
