"""ParaView's collections, .pvd: a list of files, each with its time."""

from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from .._errors import Refusal, damaged
from .._input import number, unmarked, xml


def write_collection(path: Path, members: list[Path], times: np.ndarray) -> None:
    root = Element("VTKFile", type="Collection", version="0.1")
    body = SubElement(root, "Collection")
    for member, time in zip(members, times.tolist(), strict=True):
        SubElement(body, "DataSet", timestep=repr(time), part="0", file=member.name)
    indent(root)
    ElementTree(root).write(path, "us-ascii", xml_declaration=False)


def read_collection(content: bytes) -> list[str]:
    """The names of the files, in the order of their times."""
    listed = list(xml(unmarked(content)).iter("DataSet"))
    if not listed:
        raise Refusal("lists no files")
    times = [number(own.get("timestep", f"{i}").encode()) for i, own in enumerate(listed)]
    if not np.isfinite(times).all():
        raise damaged("a time is not finite")
    if len(set(times)) < len(times):
        raise Refusal("has several parts for one time. Merge the blocks before you save it")
    return [listed[i].attrib["file"] for i in np.argsort(times)]
