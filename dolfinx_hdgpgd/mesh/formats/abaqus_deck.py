"""The syntax of an Abaqus input file, and which of its keywords bear on the mesh."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.faults import unsupported
from dolfinx_hdgpgd.mesh.formats.text import check_utf8, decode

FLATTEN = "Write the mesh as plain *NODE and *ELEMENT tables, as Abaqus/CAE does after an import."

# The keywords that are read, and the parameters that each may have. Abaqus ignores blanks in both.
_READ = {
    "NODE": "NSET SYSTEM INPUT",
    "SYSTEM": "",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE INTERNAL TRIM PROPERTY REGIONTYPE FILLETRADIUS MAXRATIO NOOFFSET NOTHICK",
    "PART": "NAME",
    "ENDPART": "",
    "INSTANCE": "NAME PART",
    "ENDINSTANCE": "",
}
# The starts of the keywords that make and move no node or element. Nor does any within a step.
_HARMLESS = re.compile(
    # The job and its output
    "HEADING|PREPRINT|RESTART|ASSEMBLY|ENDASSEMBLY|PARAMETER$|PARAMETERDEP|PHYSICALCONSTANTS|UNIT|"
    "FILEFORMAT|FILTER|TIMEPOINTS|OUTPUT|NODE(PRINT|FILE|OUTPUT)|EL(PRINT|FILE|EMENTOUTPUT)|"
    "INTEGRATEDOUTPUT|END$|DOMAINDECOMPOSITION|ADAPTIVEMESHCONTROLS|SUBMODEL|"
    # Sections and their properties
    r"[\w-]*SECTION|ORIENTATION|DISTRIBUT|HOURGLASS|TRANSVERSESHEAR|NODALTHICKNESS|NORMAL|REBAR|MASS|"
    "NONSTRUCTURALMASS|ROTARYINERTIA|HEATCAP|SPRING|DASHPOT|CONNECTOR|GASKET|ELEMENTPROPERTIES|"
    # Materials
    r"MATERIAL|DENSITY|DEPVAR|USER(MATERIAL|DEFINED|OUTPUT)|\w*(ELASTIC|PLASTIC|HARDENING|TESTDATA)|"
    "HYPERFOAM|MULLINS|VISCO|CREEP|DAMAGE|DAMPING|EXPANSION|CONDUCTIVITY|SPECIFICHEAT|LATENTHEAT|"
    "INELASTICHEAT|HEATGENERATION|JOULEHEAT|ELECTRICAL|DIELECTRIC|PIEZOELECTRIC|MAGNETIC|EOS|"
    "PERMEABILITY|POROUS|SORPTION|DIFFUSIVITY|SOLUBILITY|ACOUSTIC|FLUID|CONCRETE|BRITTLE|DRUCKER|"
    "MOHRCOULOMB|CRUSHABLEFOAM|RATEDEPENDENT|POTENTIAL|FAIL|SHEAR|TENSILEFAILURE|SWELLING|"
    "CAP|TENSION|TRS|HYSTERESIS|GEL|MOISTURE|LOWDENSITYFOAM|PORE|ANNEAL|CASTIRON|"
    # Conditions, constraints and interactions
    "AMPLITUDE|BOUNDARY|INITIALCONDITIONS|TRANSFORM|EQUATION|MPC|TIE|COUPLING|KINEMATIC|RIGIDBODY|"
    "DISPLAYBODY|EMBEDDEDELEMENT|CONSTRAINTCONTROLS|CONTACT|FRICTION|GAP|COHESIVE|FILM|EMISSIVITY|"
    "SHELLTOSOLID|FASTENER|CYCLICSYMMETRY|CLEARANCE|RELEASE|SLIDELINE|ENRICHMENT|FRACTURE|"
    "[CD]LOAD|DSLOAD|[CD]FLUX|TEMPERATURE|"
    "SURFACE(INTERACTION|BEHAVIOR|PROPERTY|SMOOTHING)"
)
_MORE_PARAMETERS = re.compile(r"(?i)[a-z][a-z ]*=|(generate|internal|unsorted)\s*(,|$)")
_COMMA = re.compile(r',(?=(?:[^"]*"[^"]*")*[^"]*$)')  # outside quotes
_MOST_NESTED = 5  # as in Abaqus


@dataclass
class Keyword:
    """A keyword with its parameters and its lines of data.

    Attributes:
        place: The keyword's file and line.
        keyword: In capitals and without blanks, as are the keys of `options`.
        options: The value of each parameter, which may be empty.
        rows: The fields of each line, but for empty ones at its end.
    """

    place: str
    keyword: str
    options: dict[str, str]
    rows: list[list[str]] = field(default_factory=list)

    def fault(self, cause: str) -> HDGPGDError:
        """The error for a section that Abaqus would refuse too."""
        return HDGPGDError(f"{self.place}: this *{self.keyword} {cause}. Correct or save it again.")

    def required(self, parameter: str) -> str:
        """The value of a parameter that must be given."""
        if not self.options.get(parameter):
            raise self.fault(f"lacks its {parameter}")
        return self.options[parameter]

    def integers(self, words: list[str]) -> Array:
        """The numbers of nodes or elements in these fields. An empty field is 0."""
        try:
            return np.array([word or "0" for word in words], np.int64)
        except (ValueError, OverflowError) as error:
            raise self.fault(f"needs whole numbers ({error})") from None

    def reals(self, columns: slice) -> Array:
        """These fields of every line, as (lines, columns). An empty or missing field is 0."""
        width = columns.stop - columns.start
        words = [word or "0" for row in self.rows for word in (row[columns] + [""] * width)[:width]]
        try:  # Fortran's exponent may be a D
            table = np.array([word.upper().replace("D", "E") for word in words], float)
        except ValueError as error:
            raise self.fault(f"needs numbers ({error})") from None
        return table.reshape(-1, width)


def sections(path: Path) -> list[Keyword]:
    """The keywords that bear on the mesh. One that is neither read nor harmless is refused."""
    found: list[Keyword] = []
    current, is_in_step = None, False
    for file, number, line in _lines(path, path.parent, 0):
        if not line.startswith("*"):
            if current is not None and (row := _fields(line)):
                current.rows.append(row)
            continue
        section, current = _keyword(file, number, line), None
        keyword, name = section.keyword, line.partition(",")[0].strip().upper()
        is_in_step = keyword == "STEP" or (is_in_step and keyword != "ENDSTEP")
        if keyword in _READ:
            check_utf8(line.encode(errors="surrogateescape"), file, number)
            if other := sorted(section.options.keys() - _READ[keyword].split()):
                raise unsupported(section.place, f"{name} with the parameter {other[0]}", FLATTEN)
            found.append(current := section)
            if "INPUT" in section.options:
                lines = _included(section, path.parent, 0)
                section.rows += filter(None, (_fields(line) for *_, line in lines))
        elif not (is_in_step or keyword == "ENDSTEP" or _HARMLESS.match(keyword)):
            cure = f"If it neither makes nor moves nodes or elements, delete it. {FLATTEN}"
            raise unsupported(section.place, f"the keyword {name}", cure)
    return found


def _lines(path: Path, folder: Path, depth: int) -> Iterator[tuple[Path, int, str]]:
    """The file, number and text of each line. Keyword lines are joined, and included files read."""
    numbered = enumerate(map(str.strip, decode(path.read_bytes()).split("\n")), 1)
    lines = [(number, line) for number, line in numbered if line and not line.startswith("**")]
    lines.reverse()
    while lines:
        number, line = lines.pop()
        if line.startswith("*"):
            # Some programs end a keyword line with a comma although data follow.
            while line.endswith(",") and lines and _MORE_PARAMETERS.match(lines[-1][1]):
                line += lines.pop()[1]
            if (section := _keyword(path, number, line)).keyword == "INCLUDE":
                yield from _included(section, folder, depth)
                continue
        yield path, number, line


def _included(section: Keyword, folder: Path, depth: int) -> Iterator[tuple[Path, int, str]]:
    path = folder / section.required("INPUT").replace("\\", "/")
    if not path.is_file():
        raise HDGPGDError(f"{section.place}: there is no file {path}. Copy it there.")
    if depth >= _MOST_NESTED:
        raise section.fault("includes itself, or is nested too deeply")
    return _lines(path, folder, depth + 1)


def _fields(line: str) -> list[str]:
    line = line.rstrip(", \t")
    words = _COMMA.split(line) if '"' in line else line.split(",")
    return [word.strip().replace('"', "") for word in words] if line else []


def _keyword(path: Path, number: int, line: str) -> Keyword:
    parts = [word.partition("=") for word in _fields(line[1:]) or [""]]
    keyword, *options = (("".join(key.split()).upper(), value.strip()) for key, _, value in parts)
    return Keyword(f"{path}, line {number}", keyword[0], {k: v for k, v in options if k})
