import shutil

import numpy as np
import onnxruntime
import pytest

import dynlearn
from tests.helpers import command, train


@pytest.mark.parametrize("kind", ["lorenz63", "lorenz96", "ks"])
def test_onnx_equals_pytorch_at_any_batch_size(kind, request):
    if kind == "ks":
        train("system=ks", "system.points=24")
    else:
        shutil.copytree(request.getfixturevalue(f"{kind}_run"), "run")
    command("export", "run=run").succeeds()
    field = dynlearn.load("run")
    session = onnxruntime.InferenceSession("run/field.onnx", providers=["CPUExecutionProvider"])
    for batch in (1, 17):
        states = np.random.default_rng(0).normal(size=(batch, field.dim)).astype(np.float32)
        (found,) = session.run(None, {session.get_inputs()[0].name: states})
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, field(states.astype(float)), rtol=1e-3, atol=1e-3)
