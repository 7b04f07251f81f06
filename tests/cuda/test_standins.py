"""The stand-ins are worth only as much as they refuse."""

import numpy as np
import pytest

REFUSED = {
    "arithmetic with NumPy": lambda b, a: a + np.ones(4),
    "the same, reflected": lambda b, a: np.ones(4) * a,
    "a list as an operand": lambda b, a: a + [1, 2, 3, 4],  # noqa: RUF005
    "implicit conversion": lambda b, a: np.asarray(a),
    "a NumPy array assigned": lambda b, a: a.__setitem__(..., np.ones(4)),
    "an index into NumPy": lambda b, a: np.ones(4)[a > 1],
    "a NumPy array in a function": lambda b, a: b.xp.where(a > 1, a, np.ones(4)),
    "NumPy alone in a function": lambda b, a: b.ndimage.gaussian_filter(np.ones(4), 1),
    "a device scalar as a count": lambda b, a: range(a.argmax()),
    "a device scalar rounded": lambda b, a: round(a.max()),
    "a keyword that ufuncs lack": lambda b, a: b.xp.add(a, a, out=a, where=a > 1),
    "a keyword that a method lacks": lambda b, a: a.max(initial=0),
    "a keyword that a function lacks": lambda b, a: b.fft.rfft(a, workers=2),
    "a function that CuPy lacks": lambda b, a: b.ndimage.distance_transform_cdt(a),
    "a method that ufuncs lack": lambda b, a: np.maximum.accumulate(a),
    "cuBLAS": lambda b, a: np.dot(a, a),
    "cuBLAS as an operator": lambda b, a: a @ a,
    "cuSOLVER": lambda b, a: np.linalg.norm(a),
}


@pytest.mark.parametrize("name", REFUSED)
def test_it_refuses(gpu, name):
    with pytest.raises((TypeError, ValueError, AttributeError, ImportError, NotImplementedError)):
        REFUSED[name](gpu, gpu.asarray(np.arange(4)))


def test_it_refuses_work_on_another_gpu(gpu):
    values = gpu.asarray(np.arange(4))
    with gpu.xp.cuda.Device(0), pytest.raises(ValueError, match="on GPU 1"):
        values.sum()


def test_it_counts_every_way_to_the_host(machine, gpu):
    values = gpu.asarray(np.arange(4))
    machine.downloads.clear()
    total = np.maximum(np.float32(2) * values[[0, 3]], 1).sum()
    assert not machine.downloads
    assert (float(total), values.tolist(), len(values[values > 1])) == (7, [0, 1, 2, 3], 2)
    assert machine.downloads == [1, 4, 1]
