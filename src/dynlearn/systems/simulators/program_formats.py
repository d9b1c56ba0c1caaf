"""The bytes in which a program is given a state, and gives one back."""

import io
import re
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from dynlearn.systems.packing import UNWRITTEN, unpacked
from dynlearn.systems.simulators.states import Layout

VARIABLE = "u"  # that holds the state in a NetCDF file


class Unreadable(ValueError):
    """The output is no state. The message follows the words "its output"."""


class Short(Unreadable):
    """The output is no state yet, and more of it may make one."""


class Format(ABC):
    """Writes states. An instance reads one, from bytes that may come a few at a time.

    Attributes:
        open_ended: The output has ended with nothing after its last number, which may be cut.
    """

    suffix: ClassVar[str]
    open_ended = False

    def __init__(self, layout: Layout) -> None:
        self.layout, self.unread = layout, bytearray()

    @staticmethod
    @abstractmethod
    def write(u: np.ndarray) -> bytes:
        """The bytes of one state."""

    def feed(self, data: bytes) -> None:
        """Take the next bytes. None at all mark the end of the output."""
        self.unread += data

    @property
    def begun(self) -> bool:
        """Whether any part of a state has come."""
        return bool(self.unread)

    @abstractmethod
    def take(self) -> np.ndarray:
        """Return the state that has come, and get ready for another.

        Raises:
            Unreadable: With what is wrong. It is `Short` if the rest may be still to come.
        """

    def read(self, data: bytes) -> np.ndarray:
        """The state in the whole of an output."""
        self.feed(data)
        self.feed(b"")
        return self.take()

    def _from_array(self, array: np.ndarray) -> np.ndarray:
        """An array in the state's shape, or flat. A transposed one is not guessed at."""
        shape = self.layout.shape
        wanted = (tuple(n for n in shape if n > 1), (int(np.prod(shape)),))
        if array.dtype.kind not in "iufc" or array.squeeze().shape not in wanted:
            raise Unreadable(
                f"is {array.dtype.name} of shape {list(array.shape)}, and system.u0 calls for "
                f"numbers of shape {list(shape)}"
            )
        self.unread.clear()
        return array.reshape(shape)


def to_numbers(u: np.ndarray) -> np.ndarray:
    """A state as it lies in C's memory: flat, with each imaginary part after its real part."""
    return np.ascontiguousarray(u).ravel().view(float)


def from_numbers(numbers: Any, layout: Layout) -> np.ndarray:
    """The inverse of `to_numbers`."""
    return np.array(numbers, float).view(layout.dtype).reshape(layout.shape)


_COMMENT = re.compile(r"(?:^|(?<=[\s,;]))[#!%].*|//.*")
_SEPARATORS = re.compile(r'[\s,;\[\]{}"\0]+')
_AFTER_NUMBER = b' \t,;]})"'
_BRACKETED = re.compile(r"\(([^()]*,[^()]*)\)")  # a complex number of Fortran's, or a tuple
_NUMBER = re.compile(
    r"""(?:(?P<repeats>\d{1,7})\*)?                  # Fortran's 3*0.5
    (?: (?P<hex>[+-]?0x[\da-f.]+p[+-]?\d+)           # C's %a
      | (?P<special>[+-]?(?:inf(?:inity)?|nan))(?:\(\w*\))?
      | (?P<digits>[+-]?(?:\d+\.?\d*|\.\d+))
        (?: [edq](?P<exponent>[+-]?\d+)
          | (?P<bare>[+-]\d{3})(?![\d.])             # past 99, Fortran drops the letter
        )?
    )(?=[+-]|$)                                      # a sign may fill the gap between columns
    """,
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)


def _numbers_of(word: str) -> list[float] | None:
    """None if the word is not made of numbers."""
    numbers, at = [], 0
    while at < len(word):
        if not (found := _NUMBER.match(word, at)):
            return None
        exponent = found["exponent"] or found["bare"] or 0
        text = found["special"] or f"{found['digits']}e{exponent}"
        value = float.fromhex(found["hex"]) if found["hex"] else float(text)
        numbers += [value] * int(found["repeats"] or 1)
        at = found.end()
    return numbers


class Text(Format):
    """Numbers as programs print them, over any number of lines.

    Comments, and lines that start with a word, are passed over. Nothing is guessed: what is left
    must be as many numbers as a state has.
    """

    suffix = ".txt"

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.numbers: list[float] = []
        self.passed_over = ""

    @staticmethod
    def write(u: np.ndarray) -> bytes:
        return " ".join(f"{x:.17g}" for x in to_numbers(u).tolist()).encode() + b"\n"

    def feed(self, data: bytes) -> None:
        end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
        if data and not end:
            self.unread += data
            return
        lines, self.unread = bytes(self.unread) + data[:end], bytearray(data[end:])
        count = len(self.numbers)
        for line in lines.splitlines():
            try:
                self.numbers += [float(word) for word in line.split()]
            except ValueError:
                self.numbers += self._numbers_in(line.decode("utf-8-sig", "replace").strip())
        self.open_ended = not data and len(self.numbers) > count and lines[-1] not in _AFTER_NUMBER

    def _numbers_in(self, line: str) -> list[float]:
        plain = _BRACKETED.sub(r" \1 ", _COMMENT.sub("", line))
        words = [word for word in _SEPARATORS.split(plain) if word]
        found = [_numbers_of(word) for word in words]
        if None not in found:
            return [x for numbers in found for x in numbers or ()]
        if found[0] is None and not (any(found) and set(words[0]) == {"*"}):
            self.passed_over = line
            return []
        word = words[found.index(None)]
        cause = "is too wide for its Fortran format" if "**" in word else "is not a number"
        raise Unreadable(f"has the line {line[:80]!r}, in which {word[:30]!r} {cause}")

    @property
    def begun(self) -> bool:
        return bool(self.numbers)

    def take(self) -> np.ndarray:
        count, wanted = len(self.numbers), self.layout.dim
        if count == wanted:
            numbers, self.numbers, self.passed_over = self.numbers, [], ""
            return from_numbers(numbers, self.layout)
        text = f"has {count} number{'s' * (count != 1)}, and system.u0 calls for {wanted}"
        if count > wanted:
            raise Unreadable(f"{text}. Print the state alone, with decimal points")
        skipped = f". Passed over: {self.passed_over[:80]!r}" if self.passed_over else ""
        raise Short(text + skipped)


class Raw(Format):
    """float64 in the machine's byte order, with nothing before or after."""

    suffix = ".bin"

    @staticmethod
    def write(u: np.ndarray) -> bytes:
        return to_numbers(u).tobytes()

    def take(self) -> np.ndarray:
        size, wanted = len(self.unread), 8 * self.layout.dim
        if size == wanted:
            data, self.unread = self.unread, bytearray()
            return from_numbers(np.frombuffer(data), self.layout)
        advice = {
            wanted // 2: ". Write float64, not float32",
            wanted + 8: '. In Fortran, open the file with access="stream"',
        }
        kind = Short if size < wanted else Unreadable
        raise kind(f"has {size} bytes, and system.u0 calls for {wanted}{advice.get(size, '')}")


class Npy(Format):
    """One array, as `numpy.save` writes it."""

    suffix = ".npy"

    @staticmethod
    def write(u: np.ndarray) -> bytes:
        buffer = io.BytesIO()
        np.save(buffer, u)
        return buffer.getvalue()

    def take(self) -> np.ndarray:
        if not np.lib.format.MAGIC_PREFIX.startswith(self.unread[:6]):
            raise Unreadable(f"is not a .npy array: it starts with {bytes(self.unread[:20])!r}")
        buffer = io.BytesIO(self.unread)
        try:
            array = np.lib.format.read_array(buffer, allow_pickle=False)
        except Exception as error:  # a damaged header may raise anything
            raise Short(f"is not a whole .npy array ({str(error)[:100]})") from None
        if buffer.read(1):
            raise Unreadable("goes on after its first .npy array")
        return self._from_array(array)


class NetCDF(Format):
    """The variable `u`, or else the only one of the state's size. The classic format is written."""

    suffix = ".nc"

    @staticmethod
    def write(u: np.ndarray) -> bytes:
        from scipy.io import netcdf_file

        buffer = io.BytesIO()
        with netcdf_file(buffer, "w") as file:
            axes = [f"n{axis + 1}" for axis in range(u.ndim)]
            for name, length in zip(axes, u.shape, strict=True):
                file.createDimension(name, length)
            file.createVariable(VARIABLE, "d", axes)[...] = u
            file.flush()
            return buffer.getvalue()

    def take(self) -> np.ndarray:
        data = bytes(self.unread)
        classic = any(magic.startswith(data[:4]) for magic in (b"CDF\x01", b"CDF\x02"))
        if not classic and not data.startswith((b"CDF\x05", b"\x89")):
            raise Unreadable(f"is not NetCDF: it starts with {data[:20]!r}")
        try:
            arrays = _padded(data) if data.startswith(b"CDF\x05") else _variables(data, classic)
        except ImportError:
            raise Unreadable(
                'is NetCDF-4, which needs an optional extra. In the checkout, run: pip install ".['
                'netcdf]"'
            ) from None
        except Exception as error:  # a damaged header may raise anything
            raise Short(f"is not a whole NetCDF file ({str(error)[:100]})") from None
        sized = [name for name, x in arrays.items() if x.size == self.layout.dim]
        names = [VARIABLE] if VARIABLE in arrays else sized
        if len(names) != 1:
            listed = ", ".join(arrays) or "none"
            raise Unreadable(f"has the variables: {listed}. Name the state's variable {VARIABLE}")
        array = arrays[names[0]]
        if array.dtype.kind in "iuf":
            array = np.ma.masked_equal(array.astype(float), UNWRITTEN).filled(np.nan)
        return self._from_array(array)


def _padded(data: bytes) -> dict[str, np.ndarray]:
    """`_variables` of a CDF-5 file, past whose end the library reads if the file is small."""
    one, other = (_variables(data + byte * 8192, classic=False) for byte in (b"\0", b"A"))
    if any(x.tobytes() != other[name].tobytes() for name, x in one.items()):
        raise ValueError("it ends inside a variable")
    return one


def _variables(data: bytes, classic: bool) -> dict[str, np.ndarray]:
    """Those of a NetCDF file that are not the coordinates of an axis."""
    file: Any
    if classic:
        from scipy.io import netcdf_file

        file = netcdf_file(io.BytesIO(data))
    else:
        from netCDF4 import Dataset

        file = Dataset("output", memory=data)
    with file:
        named = {
            name: unpacked(np.array(x.data), vars(x)) if classic else np.ma.array(x[...], copy=True)
            for name, x in file.variables.items()
        }
        axes = set(file.dimensions) - {VARIABLE}
    return {name: x for name, x in named.items() if name not in axes}


FORMATS: dict[str, type[Format]] = {"text": Text, "raw": Raw, "npy": Npy, "netcdf": NetCDF}
