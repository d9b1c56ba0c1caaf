"""A new network."""

from torch import nn


class Gated(nn.Module):
    """A linear map, plus products of two others."""

    def __init__(self, dim, width=8):
        super().__init__()
        self.linear, self.mix = nn.Linear(dim, dim), nn.Linear(width, dim)
        self.value, self.gate = nn.Linear(dim, width), nn.Linear(dim, width)

    def forward(self, u):
        return self.linear(u) + self.mix(self.value(u) * self.gate(u).tanh())
