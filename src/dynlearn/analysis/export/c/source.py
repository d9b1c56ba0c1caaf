"""The text of the C file, its header and the Fortran module, from a model's formula."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jinja2
from numpy import ndarray

from dynlearn import __version__
from dynlearn.analysis.export.c.method import Sums, exponential_sums, runge_kutta_sums
from dynlearn.analysis.export.c.names import REDUCED, as_comment, require_identifier
from dynlearn.analysis.export.c.tables import Tables, padded
from dynlearn.dynamics._kernels import jit
from dynlearn.dynamics.fields import Field
from dynlearn.dynamics.formula import COSINE, DISTANCE, SINE, Formula
from dynlearn.dynamics.integrator import Integrator
from dynlearn.dynamics.noise import square_root
from dynlearn.dynamics.surrogate import Surrogate
from dynlearn.errors import UserError

SITES_TOGETHER = 4  # that share each load of a network's weights; the kernel has four sums
KEPT_NUMBERS = 1024  # up to so many, the adjoint keeps the state of every substep
# Each function's vector arguments: those that it reads besides the state, and its result.
FUNCTIONS = {
    "step": ((), "next"),
    "tangent": (("v",), "jv"),
    "adjoint": (("w",), "jtw"),
    "rhs": ((), "du_dt"),
}


@dataclass(frozen=True)
class Source:
    """What an export writes.

    Attributes:
        name: The prefix of the files and of all that they declare.
        files: The text of each, by its name.
        functions: The keys of `FUNCTIONS` that this model has, or `correct`.
        work: How many doubles of scratch space a call takes.
    """

    name: str
    files: dict[str, str]
    functions: tuple[str, ...]
    work: int


def _rows_of_numbers(values: ndarray) -> str:
    words = list(map(repr, values.tolist()))
    across = 4 if values.dtype.kind == "f" else 12
    return ",\n    ".join(", ".join(words[i : i + across]) for i in range(0, len(words), across))


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"numbers": _rows_of_numbers, "comment": as_comment, "padded": padded}
    return templates


def formula_of(field: Field) -> Formula:
    """The formula of a model or of a part of one. Raises a `UserError` if it has none."""
    if (formula := field.formula()) is not None:
        return formula
    if not jit.ENABLED:
        raise UserError("format=c does not work under NUMBA_DISABLE_JIT=1. Unset it.")
    known, learned = getattr(field, "known", None), getattr(field, "learned", field)
    guilty = known if known is not None and learned.formula() else learned
    raise UserError(
        f"{type(guilty).__name__}, the model's {'known part' if guilty is known else 'network'}, "
        "has no formula, and so cannot be written as C. Use format=onnx."
    )


def _named(sums: Sums, tables: Tables) -> list[list[Any]]:
    """The sums, with each matrix taken into the tables and replaced by its name there."""
    names: dict[int, str] = {}

    def name(matrix: ndarray) -> str:
        if id(matrix) not in names:
            names[id(matrix)] = f"SOLVER{len(names)}"
            tables.add_operator(names[id(matrix)], matrix)
        return names[id(matrix)]

    return [
        [
            vars(x) | {"matrix": name(x.factor) if isinstance(x.factor, ndarray) else None}
            for x in row
        ]
        for row in sums
    ]


def _field_facts(formula: Formula, full: int, tables: Tables) -> dict[str, Any]:
    """Take a formula into the tables, and return what the template must know of it."""
    inputs, layers, limits = formula.inputs, formula.layers, formula.limits
    used = set(inputs["wave"].tolist())
    waves, kinks = bool(used & {SINE, COSINE}), DISTANCE in used
    keys = ["source", "shift", "factor", *["rate", "gain"] * waves, *["kink"] * kinks]
    keys += ["wave"] * (waves or kinks)
    tables.add(**{f"INPUT_{key.upper()}": inputs[key] for key in keys})
    if len(limits):
        tables.add(**{f"LIMITS_{key.upper()}": limits[key] for key in limits.dtype.names or ()})
    sizes = tables.add_layers(layers) if layers.matrices else []
    for key in ("linear", "before", "after"):
        if (matrix := getattr(formula, key)) is not None:
            tables.add_operator(key.upper(), matrix)
    return tables.add_terms(formula.terms, full) | {
        "inputs": 1 + len(inputs),
        "waves": waves and {"SINE": SINE, "COSINE": COSINE},
        "kinks": kinks and {"DISTANCE": DISTANCE},
        "limits": len(limits),
        "sizes": sizes,
        "products": sizes[1] // 3 if layers.gated else 0,
        "sites": len(layers.reads),
        "rows": SITES_TOGETHER if len(layers.reads) > 1 else 1,
    }


def _scratch(facts: dict[str, Any], stages: int, full: int, substeps: int) -> dict[str, Any]:
    """The shapes of the working arrays, and how the adjoint divides the substeps.

    To spare the stack, a large model keeps about 2√n states of n substeps, and computes the others
    again.
    """
    span = substeps if substeps * full <= KEPT_NUMBERS else math.isqrt(substeps - 1) + 1
    spans, room = -(-substeps // span), facts["room"]
    shapes: dict[str, tuple[int, ...]] = {
        f"units{i}": (2, facts["rows"] * padded(x)) for i, x in enumerate(facts["sizes"])
    }
    if facts["products"]:
        shapes["summed"] = 2, facts["products"] + padded(facts["sizes"][0])
    shapes |= {"inputs": (2, padded(facts["inputs"]))}
    shapes |= {"pairs": (padded(facts["pairs"]),)} if facts["pairs"] else {}
    shapes |= {"spare": (2, room), "inner": (2, room)}
    shapes |= {"stage": (stages + 1, 2, room), "slope": (stages, 2, room)}
    shapes |= {"kept": (spans + span, room)} if substeps > 1 else {}
    work = sum(map(math.prod, shapes.values()))
    return {"scratch": shapes, "work": work, "span": span, "spans": spans}


def write_source(
    model: Surrogate, integrator: Integrator, name: str, corrects: bool = False
) -> Source:
    """Write a model out.

    Args:
        model: In float64. If it has `modes`, its own functions are named `NAME_reduced_…`, and
            those of whole states are added.
        integrator: With fixed steps; see `with_fixed_steps`.
        name: A prefix that has passed `require_identifier`.
        corrects: Whether the model is the correction of a baseline, and so has `correct` alone.

    Raises:
        UserError: If a part of the model has no formula, a weight is not finite, or the modes
            are too large.
    """
    tables, noise = Tables(), model.noise
    if model.modes is not None:
        require_identifier(name, REDUCED)
        tables.add_modes(model.modes)
    formula, full = formula_of(model), model.driven().space.full
    if noise is not None:
        formula = formula_of(model.driven())
        root = square_root(noise.correlation)
        tables.add(NOISE_MEMORY=noise.memory, NOISE_MIXING=noise.mixing.ravel())
        tables.add(NOISE_ROOT=root.ravel())
    if integrator.tableau is not None:
        sums = runge_kutta_sums(integrator.tableau, integrator.h)
    else:
        split = model.stiff_split()
        assert split is not None and formula.linear is not None
        sums = exponential_sums(split[0], integrator.h, full)
        # The solver steps the rest alone, and `rhs` adds what that leaves out.
        rest = formula_of(split[1]).linear
        tables.add_operator("STIFF", formula.linear - (0 if rest is None else rest), False)
        formula = replace(formula, linear=rest)
    named = _named(sums, tables)
    facts = _field_facts(formula, full, tables)
    # A product fills whole panels, so a state that takes one needs room for them.
    operators = any(not x.startswith(("WEIGHTS", "BASIS")) for x in tables.matrices)
    facts["room"] = padded(full) if operators else full
    facts |= _scratch(facts, len(sums), full, integrator.substeps)
    functions = {key: x for key, x in FUNCTIONS.items() if key != "rhs" or not model.is_map}
    facts |= {"tables": tables, "sums": named, "full": full, "corrects": corrects}
    facts["functions"] = {} if corrects else functions
    return rendered(model, integrator, name, "surrogate", facts)


def rendered(
    model: Surrogate, integrator: Any, name: str, body: str, facts: dict[str, Any]
) -> Source:
    """The files of a `model` under an `integrator`, with the prefix `name`.

    `body` names the template of the C file, and `facts` holds what that needs.
    """
    modes, delays = model.modes, 1 if model.pasts is None else model.pasts.shape[1]
    core = name if modes is None else name + REDUCED
    whole = {} if modes is None else {name: delays * modes.dim}
    facts = facts | {
        "name": name,
        "core": core,  # the prefix of the model's own functions
        "lengths": whole | {core: model.dim},  # of a state, for each prefix
        "modes": modes,
        "version": __version__,
        "space": model.space,
        "integrator": integrator,
        "noise": model.noise,
        "delays": delays,
    }
    templates, stems = _templates(), {"c": body, "h": "surrogate", "f90": "surrogate"}
    files = {
        f"{name}.{kind}": templates.get_template(f"{stem}.{kind}.j2").render(facts)
        for kind, stem in stems.items()
    }
    # NAME.f90 and NAME.c both compile to NAME.o, so the module has a name of its own too.
    files[f"{name}_mod.f90"] = files[f"{name}.f90"]
    functions = (*facts["functions"], *["correct"] * facts["corrects"])
    return Source(name, files, functions, facts["work"])
