"""A device array that computes with NumPy, and refuses what CuPy refuses."""

import numbers
import operator
from types import SimpleNamespace

import cupy
import numpy as np

from tests.cuda.standins.signatures import signature_of

_VIEWS = {"T", "real", "imag", "reshape", "squeeze", "swapaxes", "transpose", "view"}
_FACTS = {"dtype", "flags", "itemsize", "nbytes", "ndim", "shape", "size", "strides"}
_READS = {"item", "tolist", "tobytes"}
_IDLE = (np.empty, np.empty_like, np.asarray, np.ascontiguousarray)


class DeviceArray:
    """Stands in for `cupy.ndarray`. `machine` and `xp` are set while the stand-ins are in."""

    machine = xp = None
    __hash__ = None
    __slots__ = ("_gpu", "_values")

    def __init__(self, values, gpu):
        self._values, self._gpu = values, gpu

    @property
    def device(self):
        return self.xp.cuda.Device(self._gpu)

    @property
    def data(self):
        return SimpleNamespace(ptr=self._values.ctypes.data)

    @property
    def __cuda_array_interface__(self):
        return self._values.__array_interface__

    def __dlpack__(self, **options):
        return self._values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._values.__dlpack_device__()

    def get(self, *, out=None):
        self.machine.downloads.append(self.size)
        self.machine.bus["waited"] += self.nbytes
        self.machine.count_operation()
        if out is None:
            return self._values.copy()
        _check_copy(out, self)
        out[...] = self._values
        return out

    def set(self, arr):
        _check_copy(arr, self)
        self.machine.uploads.append(arr.size)
        self.machine.bus["waited"] += self.nbytes
        self.machine.count_operation()
        self._values[...] = arr

    def __getattr__(self, name):
        if name in _FACTS:
            return getattr(self._values, name)
        if name.startswith("_") or name in ("dot", "flat"):
            raise AttributeError(f"{name} is not for arrays on a GPU")
        real, model = getattr(cupy.ndarray, name), getattr(self._values, name)
        if not callable(model):
            return self._derived(model)

        def method(*args, **kwargs):
            if name not in ("reshape", "transpose"):
                signature_of(real).bind(self, *args, **kwargs)
            if name in _READS:
                return getattr(self.get(), name)(*args, **kwargs)
            if name == "nonzero":
                self.machine.downloads.append(1)
            if name in _VIEWS:
                result = self._derived(model(*args, **kwargs))
            else:
                result = compute(getattr(np.ndarray, name), (self, *args), kwargs)
            return self.machine.observe(real, (self, *args), kwargs, result)

        return method

    def _derived(self, values):
        """A view needs no kernel, so it can be taken whichever GPU is current."""
        if values.size and not np.may_share_memory(values, self._values):
            return compute(lambda _: values, (self,))
        return DeviceArray(values, self._gpu)

    def __getitem__(self, given):
        index, advanced = _index(given)
        if advanced:
            values = unwrap(self)
            result = compute(lambda: values[index].copy(), ())
            if self.machine.is_pinned(self.data.ptr):
                self.machine.bus["streamed"] += result.nbytes
        else:
            whole = index if any(part is ... for part in index) else (*index, ...)
            result = DeviceArray(self._values[whole], self._gpu)
        return self.machine.observe(operator.getitem, (self, given), None, result)

    def __setitem__(self, given, value):
        index, advanced = _index(given)
        if not (advanced or isinstance(value, DeviceArray) or np.size(value) == 1):
            raise ValueError("non-scalar numpy.ndarray cannot be used for fill")
        self.machine.count_operation()
        unwrap(self)[index] = source = unwrap(value) if isinstance(value, DeviceArray) else value
        if not advanced:
            self.machine.touch(np.asarray(self._values[index]), np.asarray(source))
        self.machine.observe(operator.setitem, (self, given, value), None, None)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        if ufunc.__name__.startswith(("less", "greater", "equal", "not_equal")):
            # NumPy hands on the scalar of a comparison as an array, which CuPy undoes.
            inputs = [x[()] if isinstance(x, np.ndarray) and not x.ndim else x for x in inputs]
        return getattr(getattr(self.xp, ufunc.__name__), method)(*inputs, **kwargs)

    def __array_function__(self, function, types, args, kwargs):
        module = self.xp
        for name in function.__module__.split(".")[1:]:
            module = getattr(module, name)
        return getattr(module, function.__name__)(*args, **kwargs)

    def __format__(self, spec):
        return format(self.get(), spec)

    def __repr__(self):
        return f"DeviceArray({self._values!r}, GPU {self._gpu})"

    def __reduce__(self):
        return upload, (self.get(),)


def upload(values):
    """A copy of a NumPy array on the current GPU."""
    DeviceArray.machine.uploads.append(values.size)
    DeviceArray.machine.bus["waited"] += values.nbytes
    DeviceArray.machine.count_operation()
    return wrap(values.copy("K"))


def wrap(result, given=()):
    """A result of NumPy's, as CuPy would give it: even a single number stays on the GPU."""
    if isinstance(result, tuple | list):
        items = [wrap(item, given) for item in result]
        return items if isinstance(result, list) else tuple(items)
    if not isinstance(result, np.ndarray | np.generic):
        return result
    for array in given:
        if result is array._values:
            return array
    values, machine = np.asarray(result), DeviceArray.machine
    if values.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {values.dtype}")
    if not any(np.may_share_memory(values, array._values) for array in given):
        machine.allocate(values if values.base is None else values.base)
    return DeviceArray(values, machine.current.gpu)


def unwrap(value, given=None):
    """An argument for NumPy. Each device array in it is added to `given`."""
    if isinstance(value, DeviceArray):
        if value._gpu != (current := value.machine.current.gpu):
            raise ValueError(f"The array is on GPU {value._gpu}, but {current} is current.")
        if given is not None:
            given.append(value)
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if type(value) in (tuple, list):
        return type(value)(unwrap(item, given) for item in value)
    return value


def compute(function, args, kwargs=None):
    """Run one of NumPy's or SciPy's functions as a GPU would, with no floating-point warning."""
    given = []
    args = unwrap(tuple(args), given)
    kwargs = {name: unwrap(value, given) for name, value in (kwargs or {}).items()}
    machine = DeviceArray.machine
    machine.count_operation()
    with np.errstate(all="ignore"):
        result = wrap(function(*args, **kwargs), given)
    # What only checks or allocates moves no data.
    if function not in _IDLE or (
        given and result is not given[0] and function is not np.empty_like
    ):
        machine.touch(*(a._values for a in (*given, result) if isinstance(a, DeviceArray)))
    return result


def elementwise(function, args, kwargs=None):
    """The same, where each operand must be a device array or a number."""
    for arg in args:
        if not isinstance(arg, DeviceArray | numbers.Number | np.generic):
            raise TypeError(f"Unsupported type {type(arg)}")
    return compute(function, args, kwargs)


def _index(index):
    """CuPy takes NumPy's arrays and lists as indices. A mask makes the host wait for its count."""
    parts, advanced = [], False
    for part in index if isinstance(index, tuple) else (index,):
        if isinstance(part, DeviceArray):
            part = unwrap(part)
            if part.dtype == bool:
                DeviceArray.machine.downloads.append(1)
        elif isinstance(part, list | tuple | np.ndarray):
            DeviceArray.machine.uploads.append(np.size(part))
        advanced |= isinstance(part, list | tuple | np.ndarray)
        parts.append(part)
    return tuple(parts), advanced


def _check_copy(host, device):
    if not isinstance(host, np.ndarray):
        raise TypeError("Only numpy.ndarray can be copied to or from cupy.ndarray")
    if (host.dtype, host.shape) != (device.dtype, device.shape) or not device.flags.c_contiguous:
        raise ValueError("A copy needs the same type and shape, and a contiguous device array")


def _operator(function, *operands):
    return DeviceArray.machine.observe(function, operands, None, elementwise(function, operands))


def _define(name, method):
    assert hasattr(cupy.ndarray, f"__{name}__"), name
    setattr(DeviceArray, f"__{name}__", method)


for _name in "add sub mul truediv floordiv mod pow and or xor lshift rshift".split():  # noqa: SIM905
    _plain, _in_place = getattr(operator, f"__{_name}__"), getattr(operator, f"__i{_name}__")
    _define(_name, lambda a, b, f=_plain: _operator(f, a, b))
    _define(f"r{_name}", lambda a, b, f=_plain: _operator(f, b, a))
    _define(f"i{_name}", lambda a, b, f=_in_place: _operator(f, a, b))
for _name in ("lt", "le", "eq", "ne", "gt", "ge", "neg", "pos", "abs", "invert"):
    _define(_name, lambda *operands, f=getattr(operator, _name): _operator(f, *operands))  # noqa: B008
for _kind in (bool, int, float, complex):
    _define(_kind.__name__, lambda a, kind=_kind: kind(a.get()))
