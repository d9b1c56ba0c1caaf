"""A field that is another one, but for what a subclass overrides."""

from torch import Tensor

from dynlearn.numerics.fields import Field


class Wrapped(Field):
    """Has the values and the conserved quantities of `inner`, and none of its fast paths."""

    def __init__(self, inner: Field) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, u: Tensor) -> Tensor:
        return self.inner.forward(u)

    def project(self, w: Tensor) -> Tensor:
        return self.inner.project(w)
