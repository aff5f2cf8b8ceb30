"""The other formats, and what all have in common."""

import gzip
import re
import struct
import sys

import meshio
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import HALVES, SQUARE, assert_fixes, bent, cell, normals, read, rows, size, summary

from jaxnewton import fem

POINTS = rows(SQUARE)
# The unit square. Where the format has names, its side x = 0 or its cells are "Wände".
TEXTS = {
    "a.obj": "# a scan\n"
    + "".join(f"v {x} {y} {z} 1 0 0\n" for x, y, z in SQUARE)
    + "vn 0 0 1\nvt 0 0\ng Wände\nf 1/1/1 2/1/1 3/1/1\nf -4//1 -2//1 \\\n-1//1\n",
    "a.off": "COFF 4 2 0\n" + POINTS.replace("\n", " 1 1 1 1\n") + "3 0 1 2 0.5 0 0\n3 0 2 3\n",
    "a.ply": "ply\nformat ascii 1.0\ncomment Wände\nelement vertex 4\nproperty float x\n"
    "property float y\nproperty float z\nelement face 2\nproperty list uchar int vertex_index\n"
    f"property uchar red\nend_header\n{POINTS}3 0 1 2 9\n3 0 2 3 9\n",
    "a.stl": "solid Wände\n"
    + "".join(
        "facet normal 0 0 1\nouter loop\n"
        + rows(["vertex", *p] for p in own)
        + "endloop\nendfacet\n"
        for own in SQUARE[HALVES]
    )
    + "endsolid\n",
    "a.inp": "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element,type=CPS4,elset=Wände\n1,1,2,3,4\n",
    "a.mesh": "MeshVersionFormatted 1\nDimension 2\nVertices 4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
    "Edges\n1\n1 4 5\nRequiredEdges\n1\n1\nTriangles\n2\n1 2 3 1\n1 3 4 2\nEnd\n",
    "a.su2": "% c\nNDIME= 2\nNELEM= 2\n5 0 1 2 0\n5 0 2 3 1\nNPOIN= 4\n0 0 0\n1 0 1\n1 1 2\n0 1 3\n"
    "NMARK= 1\nMARKER_TAG= Wände\nMARKER_ELEMS= 1\n3 0 3\n",
    "a.bdf": "BEGIN BULK\nGRID,1,,0.,0.,0.\nGRID    2               10.-1   0.      0.\n"
    f"GRID*   {3:<32}{1.0:<16}{1.0:<16}\n*       0.\nGRID,4,,0.,.1+1\n"
    "CQUAD4  1       5       1       2       3       4       30.\nENDDATA\n",
    "a.xdmf": '<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain>\n<Grid Name="Wände">'
    f'<Geometry><DataItem Dimensions="4 3">{POINTS}</DataItem></Geometry>\n'
    '<Topology TopologyType="Mixed"><DataItem DataType="Int" Dimensions="8">4 0 1 2 4 0 2 3'
    '</DataItem></Topology></Grid>\n<Grid><Topology TopologyType="PolyLine" NodesPerElement="2">'
    '<DataItem DataType="Int" Dimensions="2">0 3</DataItem></Topology>\n<Attribute Center="Cell" '
    'Name="facets"><DataItem DataType="Int" Dimensions="1 1">5</DataItem></Attribute></Grid>\n'
    "</Domain></Xdmf>\n",
}
SIDES = {"a.mesh": 5, "a.su2": "Wände", "a.xdmf": 5}
REGIONS = {"a.obj": "Wände", "a.stl": "Wände", "a.inp": "Wände", "a.bdf": "5"}
VARIANTS = [
    lambda text: text.encode("utf-8-sig"),
    lambda text: text.encode("utf-16"),
    lambda text: text.encode("latin-1"),
    lambda text: text.replace("\n", "\r\n").encode(),
    lambda text: text.replace("\n", "\r").encode(),
    lambda text: ("\n" + re.sub(r"(?<!\\)\n", " \n\n", text)).encode(),
    lambda text: text.rstrip().encode(),
    lambda text: gzip.compress(text.encode()),
]
FLAT = "msh vtk vtu ply off stl mesh meshb bdf xdmf med e avs xml mdpa vol vol.gz post dat wkt h5m"
WRITTEN = [(suffix, {}) for suffix in FLAT.split()] + [
    ("msh", {"file_format": "gmsh", "binary": False}),
    ("vtk", {"binary": False}),
    ("ply", {"binary": False}),
    ("stl", {"binary": True}),
    ("vtu", {"compression": "lzma"}),
    ("xdmf", {"data_format": "XML"}),
]


def written(folder, suffix, options):
    meshio.Mesh(SQUARE, [("triangle", HALVES)]).write(folder / f"a.{suffix}", **options)
    return folder / f"a.{suffix}"


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_editors_save_it(tmp_path, name):
    mesh = read(tmp_path, name, TEXTS[name])
    assert mesh.p.T.tolist() == SQUARE[:, :2].tolist()
    assert_allclose(size(mesh, REGIONS.get(name)), 1)
    if name in SIDES:
        assert_fixes(mesh, SIDES[name], lambda x, y: x == 0)
    for variant in VARIANTS:
        assert summary(read(tmp_path, name.upper(), variant(TEXTS[name]))) == summary(mesh)


@pytest.mark.parametrize(("suffix", "options"), WRITTEN, ids=str)
@pytest.mark.parametrize("cuts", [8, pytest.param(300, marks=pytest.mark.slow)])
def test_what_meshio_writes_is_read_whole_and_refused_cut(tmp_path, suffix, options, cuts):
    path = written(tmp_path, suffix, options)
    assert_allclose(size(fem.read_mesh(path)), 1)
    content = path.read_bytes()
    for length in set(np.linspace(1, len(content) - 16, cuts).astype(int)):
        with pytest.raises(ValueError, match="truncated"):
            read(tmp_path, path.name, content[:length])


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.off", "4 2 0", "4 99999999999 0"),
        ("a.ply", "vertex 4", "vertex 99999999999"),
        ("a.ply", "face 2", "face 99999999999"),
        ("a.mesh", "Vertices 4", "Vertices 99999999999"),
        ("a.su2", "NELEM= 2", "NELEM= 99999999999"),
        ("a.xdmf", '"4 3"', '"99999999999 3"'),
        ("a.vtk", "POINTS 4", "POINTS 99999999999"),
        ("a.vtu", 'Points="4', 'Points="99999999999'),
        ("a.xml", 'size="4', 'size="99999999999'),
        ("a.avs", "\n4 2", "\n99999999999 2"),
    ],
)
def test_a_count_that_the_file_cannot_hold(tmp_path, name, old, new):
    content = (
        TEXTS[name].encode() if name in TEXTS else written(tmp_path, name[2:], {}).read_bytes()
    )
    with pytest.raises(ValueError, match=r"cannot hold \d{11}"):
        read(tmp_path, name, content.replace(old.encode(), new.encode()))


@pytest.mark.parametrize(
    ("suffix", "package"), [("xdmf", "h5py"), ("med", "h5py"), ("e", "netCDF4")]
)
def test_a_missing_package_is_named(tmp_path, monkeypatch, suffix, package):
    path = written(tmp_path, suffix, {})
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"needs the package {package}.*jaxnewton\[meshes\]"):
        fem.read_mesh(path)


@pytest.mark.parametrize(("header", "z"), [("TIN Z", " 0"), ("TIN", ""), ("TIN M", " 7")])
def test_wkt_in_each_dimension_and_with_exponents(tmp_path, header, z):
    text = f"{header} (((0 0{z}, 1e-3 0{z}, 0 2{z}, 0 0{z})))"
    assert read(tmp_path, "a.wkt", text).p.T.tolist() == [[0, 0], [1e-3, 0], [0, 2]]


def test_binary_ply_with_faces_of_two_sizes_and_further_lists(tmp_path):
    header = (
        "ply\nformat binary_big_endian 1.0\nelement vertex 5\nproperty double x\n"
        "property double y\nproperty double z\nelement face 2\nproperty list int float texcoord\n"
        "property list uchar short vertex_indices\nproperty int label\nend_header\n"
    )
    points = np.vstack([SQUARE, [2, 0, 0]])[:, [2, 0, 1]].astype(">f8").tobytes()
    faces = struct.pack(">ifB4hi", 1, 0.5, 4, 0, 1, 2, 3, 7) + struct.pack(
        ">iB3hi", 0, 3, 1, 4, 2, 8
    )
    mesh = read(tmp_path, "a.ply", header.encode() + points + faces)
    assert_allclose(normals(mesh), [[0.5, 0, 0]] * 3)
    assert_allclose([size(mesh, "7"), size(mesh, "8")], [1, 0.5])


def test_triangle_and_its_markers(tmp_path):
    (tmp_path / "a.1.node").write_text("4 2 0 0\n1 0 0\n2 1 0\n3 1 1\n4 0 1\n# made by hand\n")
    (tmp_path / "a.1.edge").write_text("2 1\n1 1 4 5\n2 1 3 0\n")
    mesh = read(tmp_path, "a.1.ele", "2 3 1\n1 1 2 3 10.0\n2 1 3 4 20.0\n")
    assert_allclose(size(mesh, "20"), 0.5)
    assert_fixes(mesh, 5, lambda x, y: x == 0)


@pytest.mark.parametrize(
    "between", [None, "01 12 23 30 04 15 26 37 45 56 67 74"], ids=["VTK", "own"]
)
def test_exodus_with_its_sets(tmp_path, between):
    with netCDF4.Dataset(tmp_path / "a.exo", "w", format="NETCDF3_64BIT_OFFSET") as file:

        def put(name, values):
            values = np.asarray(values)
            axes = [file.createDimension(f"{name}{i}", n).name for i, n in enumerate(values.shape)]
            variable = file.createVariable(name, values.dtype.str.replace("i8", "i4")[1:], axes)
            variable[:] = values
            return variable

        put("coord", bent(cell("hexahedron", 20, between)).T)
        put("connect1", [range(1, 21)]).elem_type = "HEX20"
        put("eb_prop1", [10])
        put("ss_names", np.array([list("left\0x")], "S1"))
        put("elem_ss1", [1])
        put("side_ss1", [4])
        put("ns_prop1", [3])
        put("node_ns1", [1])
    mesh = fem.read_mesh(tmp_path / "a.exo")
    assert_allclose(size(mesh, "10"), 1)
    assert_fixes(mesh, "left", lambda x, y, z: x == 0)
    assert_fixes(mesh, 3, lambda x, y, z: x + y + z == 0)
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path, "a.exo", (tmp_path / "a.exo").read_bytes()[:-4])


def test_med_with_its_groups(tmp_path):
    cells, families = [("line", [[0, 3]]), ("triangle", HALVES)], [[-1], [-2, 0]]
    source = meshio.Mesh(SQUARE, cells, cell_data={"cell_tags": families})
    source.cell_tags = {-1: ["left"], -2: ["lower", "steel"]}
    source.write(tmp_path / "a.med")
    mesh = fem.read_mesh(tmp_path / "a.med")
    assert_allclose([size(mesh, name) for name in ("lower", "steel", "-2")], 0.5)
    assert_fixes(mesh, "left", lambda x, y: x == 0)


def test_xdmf_names_the_file_of_its_data(tmp_path):
    path = written(tmp_path, "xdmf", {})
    (tmp_path / "a.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:100])
    with pytest.raises(ValueError, match=r"needs /data0 in .*a\.h5"):
        fem.read_mesh(path)
    (tmp_path / "a.h5").unlink()
    with pytest.raises(ValueError, match=r"a\.h5, which is missing"):
        fem.read_mesh(path)


def test_groups_of_flac3d_count_through_all_blocks(tmp_path):
    nodes = rows(["G", i + 1, *point] for i, point in enumerate(cell("tetra")))
    text = (
        nodes + 'Z T4 1 1 2 3 4\nF T3 1 1 3 4\nZGROUP "rock" SLOT 1\n1\nFGROUP "left" SLOT 1\n1\n'
    )
    mesh = read(tmp_path, "a.f3grid", text)
    assert_allclose(size(mesh, "zone:rock:1"), 1 / 6)
    assert_fixes(mesh, "face:left:1", lambda x, y, z: x == 0)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.bdf", "GRID,1,,0.\nGRID,2,,1.\nGRID,2,,{}\nCROD,1,1,1,2\nENDDATA\n"),
        (
            "a.msh",
            "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n2 {} 0 0\n"
            "$EndNodes\n$Elements\n1\n1 1 0 1 2\n$EndElements\n",
        ),
        ("a.node", "4 2 0 0\n1 0 0\n2 1 0\n2 {} 0\n3 0 2\n"),
    ],
)
def test_a_node_may_repeat_only_at_its_place(tmp_path, name, text):
    (tmp_path / "a.ele").write_text("1 3 0\n1 1 2 3\n")
    assert_allclose(size(read(tmp_path, name, text.format(1.0))), 1)
    with pytest.raises(ValueError, match=r"(node|GRID) 2 at different places.*renumber"):
        read(tmp_path, name, text.format(3.0))
