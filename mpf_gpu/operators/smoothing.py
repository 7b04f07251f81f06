"""Quick blurs. Shifted copies are several times quicker here than `ndimage`."""

from mpf_gpu.geometry import Array


def blurred(array: Array, passes: int = 1, axes: tuple[int, ...] = (0, 1, 2)) -> Array:
    """The mean of each three neighbours along each of `axes`, `passes` times. Edges repeat."""
    for axis in axes * passes:
        source = array.swapaxes(0, axis)
        array = array.copy()
        total = array.swapaxes(0, axis)
        total[1:] += source[:-1]
        total[:-1] += source[1:]
        total[0] += source[0]
        total[-1] += source[-1]
    array *= 3.0 ** -(len(axes) * passes)
    return array


def halved(volume: Array) -> Array:
    """The mean of each 2 x 2 x 2 voxels. A last odd plane is dropped."""
    z, y, x = (n // 2 * 2 for n in volume.shape)
    volume = volume[0:z:2] + volume[1:z:2]
    volume = volume[:, 0:y:2] + volume[:, 1:y:2]
    return (volume[:, :, 0:x:2] + volume[:, :, 1:x:2]) / 8
