"""A mutated file is read or refused, and a file that is only respelt gives the same mesh."""

import re

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from mapping.samples import measures

import dolfinx_hdgpgd as hp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Each is the trapezium (0, 0), (2, 0), (2, 1.5), (0, 1), with its left side in a group.
SAMPLES = {
    "inp": """*Heading
*Part, name=Duct
*Node, nset=all
1, 0.0, 0.0
2, 2.0, 0.0
3, 2.0, 1.5
4, 0.0, 1.0
*Element, type=CPE3, elset=water
1, 1, 2, 3
2, 1, 3, 4
*End Part
*Assembly, name=Whole
*Instance, name=Duct-1, part=Duct
0.0, 0.0, 0.0
*End Instance
*Elset, elset=_left, internal, instance=Duct-1, generate
2, 2, 1
*Surface, type=ELEMENT, name=left
_left, S3
*End Assembly
""",
    "su2": """NDIME= 2
NELEM= 2
5 0 1 2 0
5 0 2 3 1
NPOIN= 4
0.0 0.0 0
2.0 0.0 1
2.0 1.5 2
0.0 1.0 3
NMARK= 1
MARKER_TAG= left
MARKER_ELEMS= 1
3 3 0
""",
    "mesh": """MeshVersionFormatted 2
Dimension 2
Vertices
4
0.0 0.0 1
2.0 0.0 1
2.0 1.5 1
0.0 1.0 1
Triangles
2
1 2 3 1
1 3 4 1
Edges
1
4 1 7
RequiredEdges
1
1
End
""",
    "xml": """<dolfin>
<mesh celltype="triangle" dim="2">
<vertices size="4">
<vertex index="0" x="0.0" y="0.0"/>
<vertex index="1" x="2.0" y="0.0"/>
<vertex index="2" x="2.0" y="1.5"/>
<vertex index="3" x="0.0" y="1.0"/>
</vertices>
<cells size="2">
<triangle index="0" v0="0" v1="1" v2="2"/>
<triangle index="1" v0="0" v1="2" v2="3"/>
</cells>
<domains>
<mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="1" local_entity="1" value="7"/>
</mesh_value_collection>
</domains>
</mesh>
</dolfin>
""",
    "xdmf": """<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude">
<Domain>
<Grid Name="mesh">
<Topology TopologyType="Mixed" NumberOfElements="2">
<DataItem Dimensions="8">4 0 1 2 4 0 2 3</DataItem>
</Topology>
<Geometry GeometryType="XY">
<DataItem Dimensions="4 2">0.0 0.0 2.0 0.0 2.0 1.5 0.0 1.0</DataItem>
</Geometry>
</Grid>
<Grid Name="tags">
<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
<Topology TopologyType="PolyLine" NodesPerElement="2">
<DataItem Dimensions="1 2">3 0</DataItem>
</Topology>
<Attribute Name="tags" Center="Cell">
<DataItem Dimensions="1">7</DataItem>
</Attribute>
</Grid>
</Domain>
</Xdmf>
""",
}
COMMENTS = {"inp": "** a, *b", "su2": "% NELEM= 1", "mesh": "# Edges 1"}
WORDS = ["", "0", "1", "3", "-1", "99", "0.5", "1e300", "9" * 30, "nan", "inf", "x", "²", '"', "*"]


def read(path, data):
    path.write_bytes(data)
    return hp.read_mesh(path, comm=MPI.COMM_SELF)


def mutated(data, dice):
    """The file with one word replaced, one line dropped, repeated or moved, or one byte changed."""
    words, lines = re.split(rb"([\w.-]+)", data), data.splitlines(keepends=True)
    line, other = dice.integers(len(lines), size=2)
    match dice.integers(8):
        case 0:
            return data[: dice.integers(len(data))]
        case 1:
            place = dice.integers(len(data))
            return data[:place] + bytes([data[place] ^ 1 << dice.integers(8)]) + data[place + 1 :]
        case 2:
            del lines[line]
        case 3:
            lines.insert(other, lines[line] if dice.integers(2) else lines.pop(line))
        case _:
            choices = [*(word.encode() for word in WORDS), words[dice.integers(len(words))]]
            words[dice.integers(len(words)) // 2 * 2 - 1] = choices[dice.integers(len(choices))]
            return b"".join(words)
    return b"".join(lines)


def respelt(suffix, dice):
    """The sample with other numerals, blanks, comments, line ends and encoding."""

    def numeral(match):
        text = dice.choice(["{}", "{:.3e}", "{:+.2E}", "{:g}"]).format(float(match[0]))
        if suffix == "inp":
            return "" if not float(text) and dice.integers(2) else text.replace("E", "D")
        return text

    lines = []
    for line in re.sub(r"\b\d\.\d\b", numeral, SAMPLES[suffix]).splitlines():
        if suffix == "inp" and line.startswith("*"):
            line = re.sub(r"[\w ]+=|^\*[\w ]+", lambda match: match[0].swapcase(), line)
            line = line.replace(", ", dice.choice([",", " , ", ",\n"]))
        if "xpointer" not in line:
            line = line.replace(" ", dice.choice([" ", "  ", "\t"]))
        lines.append(dice.choice(["", " ", "\t"]) + line + dice.choice(["", " "]))
        lines += [dice.choice(["", COMMENTS.get(suffix, "<!-- a -->")])] * dice.integers(2)
    text = "\n".join(lines).replace("\n", dice.choice(["\n", "\r\n", "\r"]))
    return text.encode(dice.choice(["utf-8", "utf-8-sig", "utf-16"]))


def sample(suffix, folder):
    if suffix in SAMPLES:
        return SAMPLES[suffix].encode()
    (folder / "a.mesh").write_text(SAMPLES["mesh"].partition("Required")[0])
    meshio.read(folder / "a.mesh").write(folder / f"a.{suffix}")
    return (folder / f"a.{suffix}").read_bytes()


@pytest.mark.parametrize("suffix", [*SAMPLES, "meshb"])
def test_a_mutated_file_is_read_or_refused(tmp_path, suffix, seed=0, count=120):
    dice, data, refused = np.random.default_rng(seed), sample(suffix, tmp_path), 0
    for _ in range(count):
        try:
            read(tmp_path / f"a.{suffix}", mutated(data, dice))
        except hp.HDGPGDError:
            refused += 1
    assert count / 3 < refused < count


@pytest.mark.parametrize("suffix", SAMPLES)
def test_a_respelt_file_gives_the_same_mesh(tmp_path, suffix, seed=0, count=8):
    dice, left = np.random.default_rng(seed), "left" if suffix in ("inp", "su2") else 7
    for _ in range(count):
        found = measures(read(tmp_path / f"a.{suffix}", respelt(suffix, dice)))
        assert found == pytest.approx({"fluid": 2.5, left: 1, "untagged": 3.5 + np.hypot(2, 0.5)})
