"""`dynlearn export run=DIR`: write the model as `DIR/field.onnx`."""

from dynlearn.cli.application import Arguments, required_folder, run_command, take
from dynlearn.config.stored import CODE_KEYS, require_code
from dynlearn.runs.folder import RunFolder


def main(arguments: Arguments) -> int:
    """Run the command, and return its exit status."""
    path, overrides = required_folder("export", "run", arguments, CODE_KEYS)
    folder = RunFolder(path)
    require_code(folder.stored_config(), overrides, ("system.known", "model.factory"))
    folder.require_model()
    from dynlearn.serving.onnx import export_onnx

    error = export_onnx(folder, *(take(overrides, x)[0] for x in ("system.known", "model.factory")))
    print(f"Wrote {folder.onnx}. In onnxruntime it differs from PyTorch by {error:.1e} (relative).")
    return 0


if __name__ == "__main__":
    run_command("export", main)
