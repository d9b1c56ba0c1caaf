"""Each model's formula, read as its docstring says, and its kernel, against its `forward`."""

import numpy as np
import pytest
import torch

from dynlearn import make_system
from dynlearn.dynamics.formula import COSINE, DISTANCE, SINE
from dynlearn.dynamics.space import Space
from dynlearn.models import Model, make_model
from tests.analysis.test_rollout import COMPILED, RHO, model_of, random


def evaluate(formula, u):
    """The rates at one state."""
    v, rates = u if formula.before is None else formula.before @ u, np.zeros(len(u))
    inputs = formula.inputs
    x, phase = v[inputs["source"]], inputs["rate"] * v[inputs["source"]]
    waves = [inputs["wave"] == wave for wave in (SINE, COSINE, DISTANCE)]
    x = np.select(waves, [np.sin(phase), np.cos(phase), abs(x - inputs["kink"])], x)
    x = np.append((x - inputs["shift"]) * inputs["factor"], 1)
    for target, a, b, weight in formula.terms:
        rates[target] += weight * x[a] * x[b]
    layers = formula.layers
    for reads, targets in zip(layers.reads, layers.targets, strict=True):
        first, last = np.split(layers.scaling, [len(reads)])
        y = (x[reads] - first[:, 0]) * first[:, 1]
        for i, matrix in enumerate(layers.matrices):
            if i and layers.gated:
                a, b, c = np.split(y, 3)
                y = a * b * np.tanh(c)
            elif i:
                y = np.tanh(y)
            y = matrix[0] + y @ matrix[1:]
        rates[targets] += y * last[:, 1] + last[:, 0]
    rates = rates if formula.after is None else formula.after @ rates
    rates = rates if formula.linear is None else rates + formula.linear @ u
    for i, low, high, dt, leak in formula.limits:
        after = u[i] + dt * rates[i]
        rates[i] -= (1 - leak) * (after - np.clip(after, low, high)) / dt
    return rates


def on_ks(name, learn, **keys):
    system = make_system("ks", L=8, points=16, learn=learn)
    return system.surrogate(model_of(Space.of(16), name, **keys).part)


def on_one_ring():
    system = make_system("lorenz96", K=5, J=3, ring="global")
    return system.surrogate(model_of(Space.of(5), "stencil").part)


def products(space, width):
    """With every weight large enough to matter."""
    model = model_of(space, "products", width=width)
    for i, weight in enumerate(model.parameters()):
        weight.copy_(0.4 * random(*weight.shape, seed=i))
    return model


PRODUCTS = {
    "products": lambda: products(Space.of(3), 5),
    "products, wider than a line": lambda: products(Space.of(17), 37),
    "embedded products": lambda: products(Space.of(3, angles=(1,), period=0.7, parameters=RHO), 8),
}
WITH_MATRICES = {
    "spectral": lambda: model_of(Space.of(8), "spectral", keeps_mean=False),
    "spectral, zero mean": lambda: model_of(Space.of(7), "spectral", keeps_mean=True),
    "ks, stencil": lambda: on_ks("stencil", "nonlinear"),
    "ks, spectral": lambda: on_ks("spectral", "all", keeps_mean=True),
    "ks, two linear parts": lambda: on_ks("spectral", "nonlinear", keeps_mean=True),
}
WITH_KERNELS = COMPILED | PRODUCTS
WITH_KERNELS |= {
    "one ring": on_one_ring,
    "parameters alone": lambda: model_of(Space.of(3, parameters=RHO)),
    "ring with parameters": lambda: model_of(Space.of(5, parameters=RHO), "stencil"),
    "many terms": lambda: model_of(Space.of(30), "quadratic"),
}


@pytest.mark.parametrize("name", WITH_KERNELS | WITH_MATRICES)
def test_the_formula_is_the_field(name):
    model = (WITH_KERNELS | WITH_MATRICES)[name]()
    u, formula = random(5, model.space.full), model.formula()
    found = [evaluate(formula, x) for x in u.numpy()]
    np.testing.assert_allclose(found, model.forward(u), rtol=1e-10, atol=1e-10)
    assert (formula.tables(np.dtype(float)) is None) == (name in WITH_MATRICES)


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_the_kernel_gives_values_and_tangents(name):
    model = WITH_KERNELS[name]()
    for batch, rows in ((1, 1), (2, 2), (19, 4)):
        z = random(batch, rows, model.space.full)
        out = np.full(z.shape, np.nan)
        model.kernel(z.dtype)(z.numpy(), out)
        np.testing.assert_allclose(out, model.jvp_by_autodiff(z), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    "dtype", [torch.float64, pytest.param(torch.float32, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", PRODUCTS)
def test_the_gated_kernel_and_the_written_out_tangent_are_autograds(name, dtype):
    model, tolerance = PRODUCTS[name](), 200 * torch.finfo(dtype).eps
    for batch, rows in ((1, 1), (1, 3), (19, 1), (19, 3)):  # one member, and blocks of them
        z = random(batch, rows, model.space.full)
        expected, found = model.jvp_by_autodiff(z), z.to(dtype, copy=True).numpy()
        loop = model.loop(found.dtype, rates=True)
        assert (loop.block(batch) == 1) == (batch == 1)
        loop.run(found)
        for x in (found, model.jvp(z.to(dtype))):
            np.testing.assert_allclose(x, expected, atol=tolerance * float(expected.abs().max()))


def test_a_sum_that_is_no_formula_gives_none():
    network, delayed, polynomial = (COMPILED[x]().formula() for x in ("mlp", "delayed", "rossler"))
    assert network.plus(polynomial) is not None
    assert network.plus(network) is None and delayed.plus(polynomial) is None


def test_no_model_has_a_kernel_of_its_own():
    def family(kind):
        return [x for child in kind.__subclasses__() for x in (child, *family(child))]

    own = [x for x in family(Model) if x.__module__.startswith("dynlearn.")]
    assert len(own) > 5 and all(x.kernel is Model.kernel for x in own)


def test_an_unknown_name_is_refused_with_the_choices():
    with pytest.raises(ValueError, match=r"'mpl' is unknown.*mlp, stencil"):
        make_model(Space.of(3), "mpl")
