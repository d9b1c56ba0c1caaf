"""Systems of users' Python functions. Each takes `UserSystem`'s keys and its simulator's."""

from dynlearn.systems.simulators.numpy_code import NumPyField, NumPyMap, NumPyStep
from dynlearn.systems.simulators.torch_code import TorchField, TorchFunction
from dynlearn.systems.user import UserSystem


class Custom(UserSystem):
    """`field(u)` or `field(t, u)` in PyTorch."""

    simulator_class, field_class = TorchFunction, TorchField


class Scipy(UserSystem):
    """`field(t, u)`, as `scipy.integrate.solve_ivp` takes it."""

    simulator_class = NumPyField


class Stepper(UserSystem):
    """`step(u)`, `step(u, dt)` or `step(u, t, dt)`, which advances a state by `dt`."""

    simulator_class = NumPyStep


class Map(Stepper):
    """`step(u)` of a discrete map, whose time counts iterations."""

    simulator_class = NumPyMap
