"""Simulated scans in the files that hold a whole scan. Each writer returns its file."""

import struct

import h5py
import numpy as np

import mpf_gpu as mpf
from mpf_gpu.core.geometry import select_views
from tests.io.scans import AIR, BALLS, DARK, counts, integrals

_END, _FREE, _TABLE = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD


def geometry(views=8, shape=(20, 28), centre=None):
    return mpf.ConeBeam(120, 240, 140 / shape[1], shape, np.arange(views) * 360 / views, centre)


def write_compound(path, streams, sector=512):
    """Microsoft's compound file, from its specification: olefile cannot create one."""
    tree = {}
    for name, data in streams.items():
        *folders, leaf = name.split("/")
        node = tree
        for folder in folders:
            node = node.setdefault(folder, {})
        node[leaf] = data
    body, table, mini, mini_table = bytearray(), [], bytearray(), []

    def store(data, into=body, chain=table, size=sector):
        first, count = len(chain), -(-len(data) // size)
        into += bytes(data).ljust(count * size, b"\0")
        chain += [*range(first + 1, first + count), _END][:count]
        return first if count else _END

    entries = [["Root Entry", 5, _FREE, _FREE, _FREE, _END, 0]]

    def add(items):
        if not items:
            return _FREE
        (name, node), index = items[len(items) // 2], len(entries)
        entries.append(None)
        left, right = add(items[: len(items) // 2]), add(items[len(items) // 2 + 1 :])
        if isinstance(node, dict):
            entries[index] = [name, 1, left, right, add(ordered(node)), 0, 0]
        else:
            start = store(node) if len(node) >= 4096 else store(node, mini, mini_table, 64)
            entries[index] = [name, 2, left, right, _FREE, start, len(node)]
        return index

    def ordered(node):
        return sorted(node.items(), key=lambda item: (len(item[0]), item[0].upper()))

    def words(values, size=sector):
        return np.array(values + [_FREE] * (-len(values) % (size // 4)), "<u4").tobytes()

    entries[0][4] = add(ordered(tree))
    entries[0][5:] = store(mini), len(mini)
    mini_at = store(words(mini_table))
    directory_at = store(
        b"".join(
            struct.pack("<64sHBB3I36xIQ", n.encode("utf-16-le"), 2 * len(n) + 2, kind, 1, *rest)
            for n, kind, *rest in entries
        )
    )
    own = list(range(len(table), len(table) + len(table) // (sector // 4 - 1) + 1))
    sizes = (0x3E, 3 if sector == 512 else 4, 0xFFFE, sector.bit_length() - 1, 6)
    places = (len(own), directory_at, 0, 4096, mini_at, len(words(mini_table)) // sector, _END, 0)
    header = struct.pack("<8s16x5H10x8I", bytes.fromhex("d0cf11e0a1b11ae1"), *sizes, *places)
    header += words(own, 436)
    path.write_bytes(header.ljust(sector, b"\0") + body + words(table + [_TABLE] * len(own)))
    return path


def txrm(folder, truth, shifts=None, flats=1, sector=512, name="part.txrm", **changes):
    """`shifts` are (rows, columns): each view is stored that far before its place."""
    views, (rows, cols) = len(truth.angles_deg), truth.detector_shape
    shifts = np.zeros((views, 2)) if shifts is None else shifts
    centre = np.array(truth.centre_px or ((rows - 1) / 2, (cols - 1) / 2))
    gain = AIR * np.random.default_rng(0).uniform(0.9, 1.1, (rows, cols))
    at_axis = truth.pixel_mm / truth.magnification
    values = {
        "ImageInfo/NoOfImages": views,
        "ImageInfo/ImageHeight": rows,
        "ImageInfo/ImageWidth": cols,
        "ImageInfo/DataType": 5,
        "ImageInfo/XrayGeometry": 1,
        "ImageInfo/PixelSize": 1000 * at_axis,
        "ImageInfo/Angles": -truth.angles_deg,
        "ImageInfo/StoRADistance": np.full(views, -truth.source_object_mm),
        "ImageInfo/DtoRADistance": np.full(views, truth.source_detector_mm - 120),
        "Alignment/Y-Shifts": shifts[:, 0],
        "Alignment/X-Shifts": shifts[:, 1],
        "ReconSettings/CenterShift": (cols - 1) / 2 - centre[1],
        ("Multi" if flats > 1 else "") + "ReferenceData/DataType": 10,
    }
    for k, level in enumerate(np.linspace(1, 1.2, flats) / np.linspace(1, 1.2, flats).mean()):
        values[f"MultiReferenceData/Image{k + 1}" if flats > 1 else "ReferenceData/image"] = (
            gain * level
        )
    for k in range(views):
        one = vars(select_views(truth, [k])) | {"centre_px": centre - shifts[k]}
        view = counts(integrals(mpf.ConeBeam(**one), BALLS), gain, 0)
        values[f"ImageData{k // 100 + 1}/Image{k + 1}"] = view.tobytes()
    values |= {key.replace("__", "/"): value for key, value in changes.items()}
    streams = {
        key: v
        if isinstance(v, bytes)
        else np.array(v, "<u4" if type(v) is int else "<f4").tobytes()
        for key, v in values.items()
        if v is not None
    }
    folder.mkdir(exist_ok=True)
    return write_compound(folder / name, streams, sector)


def _images(truth):
    shape = truth.detector_shape
    flats, darks = (np.full((2, *shape), level, np.uint16) for level in (AIR + DARK, DARK))
    flats[0] += 500
    flats[1] -= 500
    return counts(integrals(truth, BALLS)), flats, darks


def exchange(folder, truth, **storage):
    with h5py.File(folder / "scan.h5", "w") as file:
        for name, images in zip(("data", "data_white", "data_dark"), _images(truth), strict=True):
            file.create_dataset(
                f"exchange/{name}", data=images, **(storage if name == "data" else {})
            )
        file["exchange/data"].attrs["axes"] = "theta:y:x"
        file["exchange/theta"] = truth.angles_deg
    return folder / "scan.h5"


def nxtomo(folder, truth):
    """In metres and radians, with flats at both ends and a view for the alignment, as at ESRF."""
    views, flats, darks = _images(truth)
    keys = np.r_[2, 2, 1, [0] * len(views), -1, 1]
    fields = {
        "instrument/detector/data": (np.r_[darks, flats[:1], views, views[:1], flats[1:]], None),
        "instrument/detector/image_key": (np.maximum(keys, 0), None),
        "instrument/detector/image_key_control": (keys, None),
        "instrument/detector/x_pixel_size": (truth.pixel_mm * 1000, "µm"),
        "instrument/detector/y_pixel_size": (truth.pixel_mm / 1000, np.bytes_("m")),
        "instrument/detector/distance": (truth.source_detector_mm - truth.source_object_mm, "mm"),
        "instrument/source/distance": (-truth.source_object_mm / 1000, "metres"),
        "sample/rotation_angle": (np.radians(np.r_[0, 0, 0, truth.angles_deg, 0, 0]), "rad"),
        # The part is taken out of the beam for the flats.
        "sample/x_translation": (50.0 * (keys == 1), "mm"),
    }
    with h5py.File(folder / "scan.nxs", "w") as file:
        file["entry0007/definition"] = "NXtomo"
        file["camera"] = h5py.ExternalLink("of-no-concern.h5", "/")
        for name, (values, unit) in fields.items():
            file[f"entry0007/{name}"] = values
            if unit:
                file[f"entry0007/{name}"].attrs["units"] = unit
    return folder / "scan.nxs"
