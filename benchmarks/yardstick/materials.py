"""Spectra and attenuation in eleven energy bins (28 to 160 keV), from SpekPy and XrayDB."""

import numpy as np

from mpf_gpu.simulate.arrays import Floats


def parse_table(text: str) -> dict[str, Floats]:
    """Return the numbers of each line of a table, by the line's first word."""
    rows = (line.split() for line in text.strip().splitlines())
    return {name: np.array(numbers, float) for name, *numbers in rows}


# The fraction of the signal that 0.6 mm of CsI detects, behind 1 mm Al and 0.25 or 1 mm Cu.
SPECTRA = parse_table("""
160kV    0.0041 0.0252 0.0718 0.121  0.2492 0.1544 0.1222 0.1171 0.0842 0.0456 0.005
200kV    0      0.0003 0.0072 0.0392 0.1753 0.1454 0.1338 0.1665 0.1515 0.1159 0.0649
""")

# In 1/mm.
MU = parse_table("""
air      0       0       0       0       0       0       0       0       0       0       0
foam     0.00112 0.00096 0.00086 0.00079 0.00076 0.00073 0.0007  0.00067 0.00064 0.0006  0.00057
pp       0.0258  0.0223  0.0202  0.0188  0.0179  0.0173  0.0166  0.016   0.0152  0.0144  0.0135
pmma     0.0392  0.0318  0.0275  0.0247  0.0232  0.0221  0.0212  0.0202  0.0191  0.0181  0.017
silicone 0.0995  0.0649  0.046   0.0345  0.0292  0.026   0.0235  0.0214  0.0196  0.0182  0.0168
nylon    0.0934  0.0634  0.0469  0.0367  0.0319  0.0289  0.0265  0.0245  0.0227  0.0212  0.0196
epoxy    0.169   0.109   0.076   0.0561  0.047   0.0415  0.0372  0.0338  0.0308  0.0284  0.0261
fr4      0.433   0.262   0.166   0.107   0.0798  0.0639  0.0518  0.0427  0.0357  0.031   0.0273
al       0.365   0.223   0.146   0.0994  0.0786  0.0664  0.0571  0.0499  0.0441  0.0399  0.0362
ceramic  0.357   0.228   0.158   0.115   0.0958  0.0842  0.0751  0.0678  0.0616  0.0567  0.0521
ti       2.72    1.57    0.93    0.546   0.374   0.275   0.202   0.149   0.11    0.0867  0.07
steel    7.82    4.51    2.67    1.54    1.04    0.743   0.527   0.37    0.258   0.19    0.143
brass    11.7    6.78    4.01    2.31    1.54    1.09    0.762   0.521   0.349   0.245   0.176
solder   7.22    22.4    13.3    7.86    5.28    3.73    2.55    1.67    1.03    0.644   0.386
""")
METALS = frozenset({"ti", "steel", "brass", "solder"})
# The bin that stands for the whole beam where one figure is needed: 76 keV.
TYPICAL = 6
