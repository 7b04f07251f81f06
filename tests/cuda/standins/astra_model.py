"""`astra`: the real one for geometries, projectors and links, and a model for what needs a GPU."""

from pathlib import Path
from types import SimpleNamespace

import astra
import astra.experimental
import numpy as np

from mpf_gpu import Grid, VectorBeam
from mpf_gpu.backends.cpu import CpuBackend
from tests.cuda.standins.array import DeviceArray
from tests.cuda.standins.host import host_kernels
from tests.cuda.standins.signatures import like

_SOURCE = Path(__file__).with_suffix(".cu").read_text()


class AstraModel:
    """Only the routes that are safe on a GPU are here: no `direct_FP`, and no FDK."""

    __spec__, __version__, log = astra.__spec__, astra.__version__, astra.log
    create_vol_geom = staticmethod(astra.create_vol_geom)
    create_proj_geom = staticmethod(astra.create_proj_geom)

    def __init__(self, machine):
        self.machine, self.gpu, self.links, self.projectors = machine, 0, {}, {}
        self.use_cuda = like(astra.use_cuda)(lambda: True)
        self.set_gpu_index = like(astra.set_gpu_index)(lambda idx: setattr(self, "gpu", idx))
        self.data3d = SimpleNamespace(link=self._link, delete=self._unlink)
        self.projector3d = SimpleNamespace(delete=self._delete_projector)
        self.experimental = SimpleNamespace(
            do_composite_FP=like(astra.experimental.do_composite_FP)(self._forward),
            accumulate_BP=like(astra.experimental.accumulate_BP)(self._add_back),
        )

    def create_projector(self, *args):
        self.machine.projectors_made += 1
        projector = astra.create_projector(*args)
        assert set(args[3]) == {"DetectorSuperSampling"}
        self.projectors[projector] = args[3]["DetectorSuperSampling"]
        return projector

    def _delete_projector(self, projector):
        astra.projector3d.delete(projector)
        del self.projectors[projector]

    def _link(self, kind, geometry, array):
        assert isinstance(array, DeviceArray), "ASTRA would copy a host array to the GPU and back"
        assert not self.machine.is_pinned(array.data.ptr), "ASTRA gets only the GPU's own memory"
        link = astra.data3d.link(kind, geometry, array)
        self.links[link] = array
        return link

    def _unlink(self, link):
        astra.data3d.delete(link)
        del self.links[link]

    def _forward(self, projector, volumes, sinograms):
        (volume,), (sinogram,) = volumes, sinograms
        self.links[sinogram].fill(0)
        self._run("forward", volume, volume, sinogram, np.int32(self.projectors[projector]))

    def _add_back(self, projector, volume, sinogram):
        assert projector in self.projectors
        self._run("back", sinogram, volume, sinogram)

    def _run(self, name, textured, volume, sinogram, *more):
        if (
            self.links[textured].nbytes > self.machine.free
            or max(self.links[textured].shape) > 16384
        ):
            raise astra.log.AstraError(f"Failed to perform {name}")
        self.machine.peak = max(self.machine.peak, self.machine.used + self.links[textured].nbytes)
        # The geometry is read back from the real ASTRA, so the model sees what it understood.
        window = astra.data3d.get_geometry(volume)["options"]
        vectors = np.array(astra.data3d.get_geometry(sinogram)["Vectors"], np.float64, order="C")
        low, high = (np.array([window[f"Window{end}{a}"] for a in "XYZ"]) for end in ("Min", "Max"))
        volume, sinogram = self.links[volume], self.links[sinogram]
        assert volume._gpu == sinogram._gpu == self.gpu, "ASTRA would read another GPU's memory"
        widths = (high - low) / volume.shape[::-1]
        np.testing.assert_allclose(widths, widths[0], rtol=1e-4)
        self.machine.launches[f"astra {name}"] += 1
        self.machine.count_operation()
        if self.machine.quick:
            return _on_the_cpu(name, volume._values, sinogram._values, vectors, low, high)
        grid = (volume._values, *np.int32(volume.shape), np.append(low, widths[0]))
        beam = (sinogram._values, *np.int32(sinogram.shape), vectors)
        return host_kernels(_SOURCE, self.machine.cache)[name]((1,), (1,), (*grid, *beam, *more))


def _on_the_cpu(name, volume, sinogram, vectors, low, high):
    grid = Grid(volume.shape, (high - low)[0] / volume.shape[2], (low + high) / 2)
    pair = CpuBackend().projector(VectorBeam(vectors, sinogram.shape[::2]), grid)
    if name == "forward":
        sinogram[...] = pair.forward(volume).transpose(1, 0, 2)
    else:
        pair.back(pair.pack(sinogram.transpose(1, 0, 2)), volume)
