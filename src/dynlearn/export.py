"""`dynlearn export run=DIR`: write the model as ONNX, or as C with a Fortran module."""

from pathlib import Path

from dynlearn.config.run_folder.folder import RunFolder
from dynlearn.config.stored import CODE_KEYS, named, require_code
from dynlearn.config.tree import flatten
from dynlearn.errors import UserError
from dynlearn.experiments.application import Arguments, required_folder, run_command, take

OWN_KEYS = ("format", "to", "name", "precision")
MODEL_CODE = ("system.known", "model.factory")  # the user's code that is part of a model


def _as_onnx(folder: RunFolder, to: Path, own: dict[str, str], overrides: list[str]) -> str:
    precision = own.get("precision", "float32")
    if precision not in ("float32", "float64"):
        raise UserError(f"precision={precision}: use float32 or float64.")
    if "name" in own:
        raise UserError(f"name={own['name']} is for format=c. Add that, or leave name out.")
    require_code(folder.stored_config(), overrides, MODEL_CODE)
    folder.require_model()
    from dynlearn.analysis.export.onnx import export_onnx

    file = to if to.suffix == ".onnx" else to / folder.onnx.name
    known, factory = map(named(overrides).get, MODEL_CODE)
    error = export_onnx(folder, known, factory, precision=precision, file=file)
    return f"Wrote {file}. In onnxruntime it differs from PyTorch by {error:.1e} (relative)."


def _as_c(folder: RunFolder, to: Path, own: dict[str, str], overrides: list[str]) -> str:
    if own.get("precision", "float64") != "float64":
        raise UserError(f"precision={own['precision']}: format=c is always float64. Leave it out.")
    stored = flatten(folder.stored_config())
    for key in MODEL_CODE:
        if stored.get(key):
            raise UserError(
                f"{key}={stored[key]} is your own Python code, which cannot be written as C. Use "
                f"format=onnx, or train without {key}."
            )
    require_code(folder.stored_config(), overrides, ())
    folder.require_model()
    from dynlearn.analysis.export.c.export import export_c

    name = own.get("name", "surrogate")
    error = export_c(folder, to, name)
    wrote = f"Wrote {to / name}.c, {name}.h and {name}_mod.f90 (also as {name}.f90)."
    if error is None:
        return wrote
    return f"{wrote} Compiled, it differs from PyTorch by {error:.1e} (relative)."


FORMATS = {"onnx": _as_onnx, "c": _as_c}


def main(arguments: Arguments) -> int:
    """Run the command, and return its exit status."""
    path, overrides = required_folder(
        "export", "run", arguments, (*CODE_KEYS, *OWN_KEYS, "plugins", "experiment")
    )
    own: dict[str, str] = {}
    for key in OWN_KEYS:
        value, overrides = take(overrides, key)
        own |= {} if value is None else {key: value}
    if (kind := own.get("format", "onnx")) not in FORMATS:
        raise UserError(f"format={kind}: use onnx, or c, which also writes a Fortran module.")
    folder = RunFolder(path)
    to = Path(own.get("to", folder.path)).expanduser()
    if to.is_file() and (kind, to.suffix) != ("onnx", ".onnx"):
        raise UserError(f"to={to} is a file. Name a folder, which is made if it is missing.")
    print(FORMATS[kind](folder, to, own, overrides))
    return 0


if __name__ == "__main__":
    run_command("export", main)
