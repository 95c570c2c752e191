# From the root of the source:
#   docker build -f docker/Dockerfile -t hdgpgd .
#   docker run --rm -v "$PWD":/work hdgpgd
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /opt/hdgpgd

# The base brings DOLFINx in real mode, Basix, PETSc, MPI and Gmsh, and pip must replace none of
# them. So NumPy, which they are compiled against, keeps its version, and Basix is not asked for.
RUN python3 -m pip install --no-cache-dir \
    "numpy==$(python3 -c 'import numpy; print(numpy.__version__)')" \
    "h5py>=3.11" "matplotlib>=3.8.4" "meshio>=5.3.5" "scipy>=1.15" \
    "threadpoolctl>=3.2" "tqdm>=4.66"

COPY CITATION.cff LICENSE README.md pyproject.toml ./
COPY dolfinx_hdgpgd dolfinx_hdgpgd
COPY demos demos
COPY meshes meshes
COPY docker/entrypoint entrypoint

# Reading a mesh fails the build if the base lacks Gmsh or has an unsuitable DOLFINx or PETSc.
RUN python3 -m pip install --no-cache-dir --no-deps . \
    && rm -r build dolfinx_hdgpgd dolfinx_hdgpgd.egg-info \
    && chmod -R a+rX . \
    && chmod a+x entrypoint \
    && python3 -c 'import dolfinx_hdgpgd as hp; hp.read_mesh("meshes/couette.geo")'

ENV OMP_NUM_THREADS=1
WORKDIR /work
ENTRYPOINT ["/opt/hdgpgd/entrypoint"]
CMD ["python3", "/opt/hdgpgd/demos/couette.py"]
