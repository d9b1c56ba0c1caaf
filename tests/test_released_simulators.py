"""Programs that put release 0.2's simulators together from their parts."""

import numpy as np
import pytest
import torch
from dynlearn.numerics.space import Space
from dynlearn.simulators.black_box import BlackBox
from dynlearn.simulators.signature import Arguments
from dynlearn.simulators.states import Layout

import dynlearn
from dynlearn.systems.user import UserSystem

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
U, LAYOUT = torch.tensor([[1.0, 2.0]], dtype=torch.float64), Layout((2,), np.dtype(float))


def test_a_forced_black_box_from_its_parts():
    from dynlearn.simulators.calling import Code
    from dynlearn.simulators.ledger import Ledger
    from dynlearn.simulators.simulator import Simulator

    calls = {"value": Arguments([3]).of_step("step", lambda u, t, k: k * u + t, 0.5)}
    code = Code(calls, LAYOUT, period=2.0, steps=True)
    box = BlackBox("step", Simulator(code=code, ledger=Ledger(20)), Space.of(2, period=2.0), 0.5)
    assert box.forward(torch.tensor([[1.0, 2, 1]])).tolist() == [[4, 7, 1.5]]
    assert box.simulator.ledger.calls == 1 and box.max_calls == 20 and box.given == []
    assert box.simulator.code.answer("timed", np.array([[1.0, 2, 0, 5]]))[0].tolist() == [[8, 11]]
    assert UserSystem(box, torch.zeros(3).double(), layout=LAYOUT).start_as_plain() == [0, 0]


def test_a_torch_simulator_from_its_parts():
    from dynlearn.simulators.ledger import Ledger
    from dynlearn.simulators.torch_code import TorchSimulator, torch_simulator

    field = torch_simulator(lambda t, u: u + t, Arguments(), Space.of(2), LAYOUT, ledger=Ledger())
    assert field.function.raw(U, 3).tolist() == [[4, 5]] and field.function.check(U[0]) == 4
    assert TorchSimulator(field.function, ledger=field.ledger)(U).tolist() == [[1, 2]]
    assert field.function.apply_to(U).tolist() == [[1, 2]] and field.ledger.calls == 1


def test_systems_take_their_keys_by_position():
    from dynlearn.systems.brought import Custom, Map, NumPySystem, Stepper

    assert Stepper(lambda u, dt: u + dt, [1, 1], 0.5).step(U).tolist() == [[1.5, 2.5]]
    assert Map(np.square, [1, 1]).step(U).tolist() == [[1, 4]]
    assert Custom(torch.square, [1, 1], torch.neg, ["p", "q"]).target(U).tolist() == [[2, 6]]
    system = NumPySystem(lambda t, u: 2 * u, [1, 1], lambda t, u: 2 * np.eye(2))
    assert system.simulator.given == ["jac"] and system.simulator.function(0, 4) == 8
    assert isinstance(dynlearn.make_system("map", step=np.square, u0=[1, 1]), Stepper)
