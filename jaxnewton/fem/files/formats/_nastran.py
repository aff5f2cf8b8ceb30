"""Nastran's bulk data, in small, large and free fields."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._errors import truncated, unsupported
from .._input import decoded, included, number
from .._listing import Labels, Listing
from .._shapes import SIZES, by_position, in_vtk_order

# The shape of each card, and the most nodes that it has.
_CARDS = {
    name.encode(): (shape, size)
    for names, shape, size in [
        ("CBAR CBEAM CROD CTUBE", "line", 2),
        ("CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3", "triangle", 3),
        ("CTRIA6 CTRIAX CTRIAX6 CTRAX6 CPLSTN6 CPLSTS6", "triangle", 6),
        ("CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4", "quad", 4),
        ("CQUAD8 CQUADX8 CPLSTN8 CPLSTS8", "quad", 8),
        ("CQUAD CQUAD9 CQUADX", "quad", 9),
        ("CTETRA", "tetra", 10),
        ("CPYRAM CPYRA", "pyramid", 13),
        ("CPENTA", "wedge", 15),
        ("CHEXA", "hexahedron", 20),
    ]
    for name in names.split()
}
_BETWEEN = {
    "wedge": "01 12 20 03 14 25 34 45 53",
    "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74",
}


def read_nastran(content: bytes, path: Path) -> Listing:
    content = included(content, path, rb"(?i:include) +'?([^'\n]+)'?", rb"\$")
    bulk, end, _ = re.split(rb"BEGIN +BULK", content.upper(), maxsplit=1)[-1].partition(b"ENDDATA")
    if not end:
        raise truncated("it has no ENDDATA")
    labels, points, listing = [], [], Listing()
    elements, left_out = defaultdict(list), set()
    for name, fields in _cards(bulk):
        if name in (b"GRID", b"GRDSET") and int(fields[1] or 0):
            raise unsupported("nodes in a local coordinate system")
        if name == b"GRID":
            labels.append(int(fields[0]))
            points.append([_real(own) for own in fields[2:5]])
        elif name in _CARDS:
            shape, most = _CARDS[name]
            # On a solid's card, only nodes follow the property.
            own = [int(field or 0) for field in fields[1 : None if most > 9 else 2 + most]]
            while len(own) > 1 + min(SIZES[shape]) and own[-1] == 0:
                own.pop()
            size = min(
                (size for size in SIZES[shape] if size >= len(own) - 1), default=len(own) - 1
            )
            elements[name, size].append([listing.count, *own, *[0] * (size + 1 - len(own))])
            listing.count += 1
        elif name.startswith(b"C") and not name.startswith(b"CORD"):
            left_out.add(decoded(name))
    listing.points = np.array(points).reshape(-1, 3)
    known = Labels(labels, "GRID", listing.points)
    for (name, size), listed in elements.items():
        rows, shape = np.array(listed), _CARDS[name][0]
        given = rows[:, 2:]
        if name in (b"CTRIAX6", b"CTRAX6") and size == 6:
            given = given[:, [0, 2, 4, 1, 3, 5]]
        nodes = np.full(given.shape, -1)  # a blank is an absent midpoint
        nodes[given != 0] = known[given[given != 0]]
        if (nodes >= 0).all():  # Gmsh keeps its own order where Nastran has no such element
            nodes = by_position(shape, nodes, listing.points)
        elif shape in _BETWEEN:
            nodes = in_vtk_order(shape, nodes, _BETWEEN[shape])
        listing.add(shape, nodes, rows[:, 0])
        listing.add_array("nastran:ref", rows[rows[:, 1] > 0, 0], rows[rows[:, 1] > 0, 1])
    if left_out:
        listing.warnings.append(f"has {', '.join(sorted(left_out))} cards, which are left out")
    return listing


def _cards(bulk: bytes) -> Iterator[tuple[bytes, list[bytes]]]:
    """Each card's name, and its fields with those of its continuations."""
    name, fields = b"", list[bytes]()
    for line in bulk.expandtabs(8).split(b"\n"):
        if not line.strip():
            continue
        free = line.split(b",") if b"," in line else None
        head = (free[0] if free else line[:8]).strip()
        width = 16 if b"*" in head else 8
        if free is None:
            own = [line[at : at + width].strip() for at in range(8, 72, width)]
        else:
            own = [field.strip() for field in free[1:]]
            if re.fullmatch(rb"[+*][^.]*|", own[-1]):  # a continuation's mark
                own.pop()
            own += [b""] * (64 // width - len(own))
        if head[:1].isalpha():
            yield name, fields
            name, fields = head.rstrip(b"*_ "), own
        else:
            fields += own
    yield name, fields


def _real(field: bytes) -> float:
    """An exponent needs no letter: 1.5-3 is 0.0015."""
    try:
        return float(field or 0)
    except ValueError:
        return number(re.sub(rb"(?<=[\d.])([+-])", rb"e\1", field))
