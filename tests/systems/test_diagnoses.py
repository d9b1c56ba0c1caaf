import numpy as np
import pytest

from benchmarks.training import batches, build
from tests.helpers import TINY, command

pytestmark = pytest.mark.filterwarnings("ignore::dynlearn.Notice")


def field(name, u0, dt=0.1):
    return ("system=scipy", f"system.field=tests.zoo:{name}", f"system.u0={u0}", f"system.dt={dt}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (field("relaxation", "[2,0]", 1), ["too stiff", "relaxation cycle"]),
        (field("stiff_cycle", "[1,0,1]", 1e-4), ["is stiff", "Use system.dt=0."]),
        (field("rotor", "[0,3]"), ["system.angles=[0]"]),
        (field("pendulum", "[0,3]"), ["system.angles=[0]", "conserves volume"]),
        (field("forced", "[0,0]"), ["system.period"]),
    ],
)
def test_what_cannot_be_learned_as_it_is_gets_its_remedy(arguments, words):
    command("train", *arguments).is_refused(*words)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "conserved"), [("pendulum", True), ("spring_pair", True), ("cycle", False)]
)
def test_conserved_volume_gets_a_notice_and_training_goes_on(name, conserved):
    outcome = command("train", *TINY, *field(name, "[1.5,0]"), "data.pool=16").succeeds()
    assert ("no attractor to keep" in outcome.err) == conserved


@pytest.mark.parametrize(("dt", "learned_as"), [(0.1, "field"), (3.0, "map")])
def test_a_stepper_is_a_field_where_one_fits(dt, learned_as):
    stepper = ("system=stepper", "system.step=tests.zoo:turn", "system.u0=[1,0]")
    module = build(*TINY, *stepper, f"system.dt={dt}", "data.duration=30", "data.pool=16")
    assert module.settings.system.learn_as == learned_as


@pytest.mark.parametrize("method", ["naive", "mc", "jac", "hes", "mcjac"])
def test_each_method_compares_the_derivatives_of_a_map(method):
    henon = ("system=map", "system.step=tests.zoo:henon", "system.u0=[0,0]", "data.pool=16")
    module = build(*TINY, *henon, f"method={method}", "data.duration=30", "data.standardize=false")
    batch = next(batches(module))
    terms = module.objective.terms(batch)
    for name, branch in (("jac", "nominal"), ("mcjac", "perturbed")):
        if name in terms:
            states = batch[branch].flatten(0, 1).numpy()
            exact = np.array([[[-2.8 * x, 1], [0.3, 0]] for x in states[:, 0]])
            error = module.model.step_jacobian(states) - exact
            assert terms[name].item() == pytest.approx(np.mean(error**2), rel=1e-6)
    if method == "hes":
        np.testing.assert_allclose(batch["nominal/hessian"][..., 0, 0, 0], -2.8, rtol=1e-5)
    start, end = batch["nominal"].unbind(1)
    expected = (module.model.step(start) - end).square().mean() / 2
    assert terms["data"].item() == pytest.approx(expected.item())
