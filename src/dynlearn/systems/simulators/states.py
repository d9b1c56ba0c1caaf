"""Converts between the user's states, of any shape and real or complex, and flat real ones."""

import math
import os
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dynlearn.errors import UserError

MOST_COORDINATES = 1_000_000
FEWEST_MASKED = 32  # numbers; in a smaller state, a NaN is a mistake


@dataclass(frozen=True)
class Layout:
    """The shape and the dtype of the user's states.

    Flat states are in C order. A complex one has all real parts, then all imaginary parts.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    # Flat places that are NaN in the user's states, as land is. They are zero in the flat ones.
    mask: np.ndarray = field(default_factory=lambda: np.empty(0, int), compare=False)

    @cached_property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @cached_property
    def dim(self) -> int:
        """The length of a flat state."""
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def real_shape(self) -> tuple[int, ...]:
        """The shape of a state in real numbers: a complex one has a first axis of two."""
        return (2,) * self.is_complex + self.shape

    def in_single_precision(self) -> "Layout":
        return replace(self, dtype=np.dtype(np.complex64 if self.is_complex else np.float32))

    def names(self) -> list[str]:
        """A default name for each flat coordinate."""
        plain = [f"u{i + 1}" for i in range(math.prod(self.shape))]
        if len(self.shape) > 1:
            plain = [f"u{list(index)}".replace(" ", "") for index in np.ndindex(self.shape)]
        return [f"{part} {x}" for part in ("Re", "Im") for x in plain] if self.is_complex else plain

    def shaped(self, flat: np.ndarray) -> np.ndarray:
        """A copy of `[..., dim]` states, as the user's code takes them."""
        if len(self.mask):
            flat = flat.astype(float)
            flat[..., self.mask] = np.nan
        if self.is_complex:
            half = self.dim // 2
            flat = flat[..., :half] + 1j * flat[..., half:]
        return flat.astype(self.dtype).reshape(flat.shape[:-1] + self.shape)

    def flat(self, value: Any, batch: tuple[int, ...] = ()) -> np.ndarray:
        """What the user's code returned, as `[*batch, dim]`."""
        array = np.asarray(value).reshape(*batch, -1)
        if self.is_complex:
            array = np.concatenate([array.real, array.imag], -1)
        elif array.dtype.kind == "c":
            # Dropping an imaginary part would hide that a state has left the domain.
            rounding = 1e-9 * abs(array.real).max(-1, keepdims=True)
            array = np.where(abs(array.imag) <= rounding, array.real, np.nan)
        flat = array.astype(float).reshape(*batch, self.dim)
        if len(self.mask):
            flat[..., self.mask] = 0
        return flat


def dense(value: Any) -> np.ndarray:
    """What the user's code returned as an array, even if it is a sparse matrix."""
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _numbers_in(text: str) -> np.ndarray:
    """Rows of plain numbers. What could be read in two ways is refused."""
    text = re.sub(r"#(?![A-Z/0]+[!?]|N/A).*", "", text)  # comments, but no spreadsheet's errors
    text = re.sub(r'"([^",;]*)"', r"\1", text)
    text = "\n".join(line for line in text.splitlines() if line.strip(",; \t"))
    doubts = {
        "its commas may be decimal ones": "," in text and ";" in text,
        "a number in brackets may be a negative one": re.search(r"\([^j)]*\)", text),
        "a cell is empty": re.search(r"(^|[,;])[ \t]*[,;]", text, re.MULTILINE),
    }
    if reasons := [reason for reason, applies in doubts.items() if applies]:
        raise ValueError(reasons[0])
    rows = np.loadtxt(re.sub("[,;]", " ", text).splitlines(), complex, comments=None)
    return np.atleast_1d(rows if "j" in text else rows.real)


def read_array(path: Path, key: str) -> np.ndarray:
    """The one array in a NumPy or a text file at `path`, which the user gave under this `key`."""
    if not path.is_file():
        raise UserError(f"{key}={path}: there is no such file. Give a .npy file, or [1,1,1].")
    try:
        if path.suffix.lower() not in (".npy", ".npz"):
            return _numbers_in(path.read_text("utf-8-sig"))
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return stored
        with stored:
            if len(stored.files) != 1:
                raise ValueError(f"it holds {len(stored.files)} arrays")
            return stored[stored.files[0]]
    except Exception as error:
        raise UserError(
            f"{key}={path} cannot be read as one array of numbers ({str(error)[:100]}). "
            "Write it with numpy.save."
        ) from None


def start_state(u0: Any) -> tuple[np.ndarray, Layout]:
    """The flat state that a list, an array or a file gives, and its layout."""
    if u0 is None:
        raise UserError("system.u0 is missing. Give a start state, as system.u0=[1,1,1].")
    shown = str(u0) if len(str(u0)) < 80 else f"{str(u0)[:76]} …"
    if isinstance(u0, str) and not os.path.exists(u0) and u0.rstrip(")").endswith("j"):
        u0 = [u0]
    if isinstance(u0, str | os.PathLike):
        u0 = read_array(Path(u0).expanduser(), "system.u0")
    try:
        state = np.asarray(u0.detach().cpu() if hasattr(u0, "detach") else u0)
        if state.dtype.kind == "O" and state.size >= FEWEST_MASKED:
            state = state.astype(float)  # a run folder holds NaN as null
        if state.dtype.kind == "U":
            texts = np.char.replace(state, " ", "")
            numbers = np.reshape([complex(x) for x in texts.ravel()], state.shape)
            state = numbers if (np.char.count(texts, "j") > 0).any() else numbers.real
    except (TypeError, ValueError):
        state = np.empty(0)
    if state.size > MOST_COORDINATES:
        raise UserError(f"system.u0 has {state.size:,} numbers; the limit is a million.")
    numeric = state.dtype.kind in "iufc"
    masked = np.isnan(state) if numeric and state.size >= FEWEST_MASKED else np.False_
    if not (numeric and state.size and (np.isfinite(state) | masked).all()) or masked.all():
        raise UserError(
            f"system.u0={shown}: give one state, as a rectangular list of finite numbers or a "
            ".npy file."
        )
    is_complex = state.dtype.kind == "c"
    mask = np.flatnonzero([masked] * (1 + is_complex))
    layout = Layout(state.shape, np.dtype(complex if is_complex else float), mask)
    return layout.flat(state), layout


def as_plain(flat: np.ndarray, layout: Layout) -> Any:
    """A state as YAML can hold it, and as `start_state` reads it back."""
    state = layout.shaped(flat)
    if layout.is_complex:
        state = np.reshape([repr(complex(x)).strip("()") for x in state.ravel()], state.shape)
    return state.tolist()
