"""Build the package from the working tree, install it elsewhere, and use it as a user would.

Run it as `./run python .ci/check_package.py`.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = "dolfinx_hdgpgd"
SET_BY_RUN = ("OMP_NUM_THREADS", "UCX_TLS", "VIRTUAL_ENV")

QUERY = """
import importlib.util, math
import dolfinx_hdgpgd as hp

for name in ("dolfinx", "gmsh", "mpi4py", "petsc4py", "ufl"):
    assert importlib.util.find_spec(name) is None, f"{name} came without the extra"
model = hp.load("saved/model.h5")
exact = -4 * math.pi * 0.8 / (2**-2 - 5**-2)
assert math.isclose(model.output("torque", radius=2), exact, rel_tol=1e-2)
velocity, _ = model.probe([[2.001, 0]], radius=2)
assert math.isclose(velocity[0, 1], 2, rel_tol=1e-2), velocity
try:
    hp.StokesProblem
except hp.HDGPGDError as error:
    assert "[fenicsx]" in str(error), error
else:
    raise AssertionError("StokesProblem did not ask for FEniCSx")
"""

INSTALLED = """
import sys
import dolfinx_hdgpgd as hp

assert hp.__file__.startswith(sys.prefix), hp.__file__
for name in hp.__all__:
    getattr(hp, name)
assert sys.modules["mpi4py.MPI"].COMM_WORLD.size == 2
"""


def run(*command: str | Path, cwd: Path, env: dict[str, str] | None = None) -> str:
    """A command's standard output. A failure shows all that it said, and ends the check."""
    words, start = list(map(str, command)), time.monotonic()
    done = subprocess.run(words, cwd=cwd, env=env, capture_output=True, text=True, timeout=600)
    print(f"{time.monotonic() - start:5.1f} s  {shlex.join(words)}"[:100], flush=True)
    if done.returncode != 0:
        sys.exit(f"{done.stdout}{done.stderr}\nExit status {done.returncode}: {shlex.join(words)}")
    return done.stdout


class User:
    """An empty virtual environment, activated, with a working folder and empty caches."""

    def __init__(self, home: Path) -> None:
        self.folder, venv = home / "work", home / "venv"
        shutil.copytree(ROOT / "meshes", self.folder / "meshes")
        run(sys.executable, "-m", "venv", venv, cwd=home)
        ours = str(Path(sys.executable).parent)
        path = [each for each in os.get_exec_path() if each != ours]
        self.env = {name: value for name, value in os.environ.items() if name not in SET_BY_RUN}
        self.env["PATH"] = os.pathsep.join([str(venv / "bin"), *path])
        self.caches = {"XDG_CACHE_HOME": str(home / "cache")}

    def run(self, *command: str | Path, cwd: Path | None = None) -> str:
        """Run a command in the environment."""
        limit = {"MPIEXEC_TIMEOUT": "300"}
        return run(*command, cwd=cwd or self.folder, env=self.env | self.caches | limit)

    def install(self, requirement: str) -> None:
        """Install at the pinned versions. pip alone keeps its usual cache."""
        options = ["--no-compile", "--constraint", str(ROOT / "constraints.txt")]
        run("pip", "install", requirement, *options, cwd=self.folder, env=self.env)


def snapshot(source: Path) -> set[str]:
    """Make `source` a git repository of the working tree, and return the names of its files."""
    listing = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    names = {name for name in listing.split("\0") if (ROOT / name).is_file()}
    for name in names:
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    run("git", "init", cwd=source)
    run("git", "add", "--force", ".", cwd=source)
    settings = ["-c", "user.name=CI", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    run("git", *settings, "commit", "--no-verify", "-m", "Snapshot", cwd=source)
    return names


def build(source: Path, names: set[str]) -> Path:
    """The wheel, built from the sdist. Neither may lack a file."""
    run(sys.executable, "-m", "build", cwd=source)
    (sdist,), (wheel,) = source.glob("dist/*.tar.gz"), source.glob("dist/*.whl")
    with tarfile.open(sdist) as archive:
        in_sdist = {name.partition("/")[2] for name in archive.getnames()}
    with zipfile.ZipFile(wheel) as archive:
        in_wheel = {re.sub(r".*\.dist-info/licenses/", "", name) for name in archive.namelist()}
    for_wheel = {name for name in names if name.startswith(f"{PACKAGE}/")}
    for_wheel |= {"LICENSE", "CITATION.cff", f"{PACKAGE}/py.typed"}
    for path, missing in ((sdist, names - in_sdist), (wheel, for_wheel - in_wheel)):
        if missing:
            sys.exit(f"{path.name} lacks {', '.join(sorted(missing))}. See MANIFEST.in.")
    return wheel


def readme_example() -> str:
    """The first block of Python in the README."""
    block = re.search(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)
    if block is None:
        sys.exit("README.md has no example.")
    return block[1]


def check_queries(user: User) -> None:
    """Without FEniCSx, a model from elsewhere answers questions."""
    coarse = ["--size-factor", "2", "--out", "saved"]
    run(sys.executable, ROOT / "demos/couette.py", *coarse, cwd=user.folder)
    (user.folder / "query.py").write_text(QUERY)
    user.run("python", "query.py")
    if "torque" not in user.run("hdgpgd", "info", "saved/model.h5"):
        sys.exit("hdgpgd info does not describe the model.")
    user.run("hdgpgd", "explore", "saved/model.h5")


def check_example(user: User, example: str, *launcher: str) -> None:
    """The example runs. A model that stops short is a failure."""
    (user.folder / "example.py").write_text(example)
    (user.folder / "installed.py").write_text(INSTALLED)
    user.run("mpirun", "-n", "2", "python", "installed.py")
    user.run(*launcher, "python", "-W", "error::UserWarning", "example.py")


def check_docker_steps(user: User, source: Path, image: Path) -> None:
    """Follow the Dockerfile with no container, with the user's FEniCSx as the base image."""
    before = set(user.run("pip", "list", "--format=freeze").split())
    text = (source / "docker/Dockerfile").read_text().replace("\\\n", "")
    steps = re.findall(r"^([A-Z]+) (.*)", text, re.M)
    inside = next(rest for word, rest in steps if word == "WORKDIR")
    image.mkdir()
    command = []
    for word, rest in steps:
        if word == "COPY":
            user.run("cp", "-r", *rest.split()[:-1], image / rest.split()[-1], cwd=source)
        elif word == "RUN":
            user.run("sh", "-c", rest, cwd=image)
        elif word in ("ENTRYPOINT", "CMD"):
            command += [each.replace(inside, str(image)) for each in json.loads(rest)]
    if replaced := before - set(user.run("pip", "list", "--format=freeze").split()):
        sys.exit(f"The Dockerfile replaces {', '.join(sorted(replaced))}.")
    user.run(*command)
    user.run("hdgpgd", "info", "out/couette/model.h5")


def main(scratch: Path) -> None:
    """Every route in turn. They share one environment, because filling it takes the time."""
    example, source = readme_example(), scratch / "source"
    wheel = build(source, snapshot(source))
    user = User(scratch / "user")

    user.install(str(wheel))
    check_queries(user)
    user.install(f"{wheel}[fenicsx]")
    check_example(user, example)

    user.run("pip", "uninstall", "--yes", PACKAGE, "dolfinx-solver-real", "gmsh")
    url = source.as_uri().replace("file://", "git+file://localhost")  # pip 23 insists on a host
    user.install(f"{PACKAGE}[fenicsx] @ {url}")
    check_example(user, example, "mpirun", "-n", "2")

    user.run("pip", "uninstall", "--yes", PACKAGE, "h5py", "threadpoolctl", "tqdm")
    check_docker_steps(user, source, scratch / "image")
    print("The sdist, the wheel, the git URL and the Dockerfile's steps all work.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="hdgpgd-package-") as folder:
        main(Path(folder))
