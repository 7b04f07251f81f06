"""The assemblies that the scanners with faults scan, by name."""

from benchmarks.yardstick.assemblies import held_out, special, standard, tuning
from benchmarks.yardstick.pieces import Assembly

STANDARD: dict[str, Assembly] = {
    "puck": standard.PUCK,
    "plug": standard.PLUG,
    "valve": standard.VALVE,
    "module": standard.MODULE,
    "collar": standard.COLLAR,
}
TUNING: dict[str, Assembly] = {
    "bobbin": tuning.BOBBIN,
    "bushing": tuning.BUSHING,
    "sensor": tuning.SENSOR,
    "mount": tuning.MOUNT,
    "knob": tuning.KNOB,
}
HELD_OUT: dict[str, Assembly] = {
    "insulator": held_out.INSULATOR,
    "pulley": held_out.PULLEY,
    "manifold": held_out.MANIFOLD,
}
SPECIAL: dict[str, Assembly] = {
    "granular": special.GRANULAR,
    "symmetric": special.SYMMETRIC,
    "revolution": special.REVOLUTION,
}
ASSEMBLIES = STANDARD | TUNING | HELD_OUT | SPECIAL
