"""An X-ray tube, and what parts are made of."""

import numpy as np

from mpf_gpu.simulate.arrays import Floats

# Share of the detected signal in nine energy bins (32 to 140 keV) of a 160 kV tungsten tube
# behind 1 mm Al and 0.25 mm Cu, seen by 0.6 mm CsI, and attenuation in 1/mm in those bins.
# Computed with SpekPy and XrayDB.
SPECTRUM = np.array([0.0161, 0.0788, 0.1368, 0.2723, 0.1634, 0.1335, 0.1143, 0.0588, 0.0260])
MU: dict[str, Floats] = {
    "air": np.zeros(9),
    "pmma": np.array([0.0337, 0.0276, 0.0246, 0.023, 0.0218, 0.0207, 0.0196, 0.0186, 0.0177]),
    "al": np.array([0.2597, 0.1474, 0.0986, 0.076, 0.063, 0.0533, 0.0463, 0.0416, 0.0385]),
    "ti": np.array([1.8757, 0.9472, 0.5406, 0.3535, 0.2489, 0.1737, 0.1246, 0.096, 0.0799]),
    "fe": np.array([5.3873, 2.7085, 1.5208, 0.9717, 0.6636, 0.4417, 0.2982, 0.2155, 0.1698]),
    "cu": np.array([8.1964, 4.1308, 2.311, 1.4632, 0.9862, 0.6421, 0.4195, 0.2918, 0.2217]),
    "w": np.array([37.168, 19.588, 11.344, 7.34, 5.004, 14.101, 8.7794, 5.5243, 3.6664]),
}
# Blends of those, which stand for a fixture's foam and a mineral-filled plastic.
MU["foam"] = 0.1 * MU["pmma"]
MU["filled"] = 0.75 * MU["pmma"] + 0.25 * MU["al"]

METALS = ("al", "ti", "fe", "cu", "w")
HOSTS = ("pmma", "filled", "al")


def mean_attenuation(material: str) -> float:
    """Return the attenuation in 1/mm, before the beam has hardened."""
    return float(SPECTRUM @ MU[material] / SPECTRUM.sum())
