"""Release 0.1's name for what is in `dynlearn.serving.onnx`."""

from dynlearn.serving.onnx import export_onnx

__all__ = ["export_onnx"]
