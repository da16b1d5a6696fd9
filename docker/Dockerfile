# From the top of a clone: docker build -f docker/Dockerfile -t sdg-dolfinx .
# A Debian or Ubuntu base without micromamba or DOLFINx gets the wheels. See docs/install.md.
ARG BASE=docker.io/mambaorg/micromamba:2-debian13-slim
FROM ${BASE}

USER root
WORKDIR /opt/sdg-dolfinx
# .conda has the C compiler.
ENV PATH=/opt/sdg-dolfinx/.venv/bin:/opt/sdg-dolfinx/.conda/bin:$PATH

# The set-up needs these files alone, so that a change to the rest does not repeat it. Without an
# __init__.py, pip would register a namespace package, and the real one would never run.
COPY environment.yml pyproject.toml LICENSE ./
COPY .ci/setup .ci/
COPY sdg_dolfinx/_environment.py sdg_dolfinx/
RUN touch README.md sdg_dolfinx/__init__.py \
    && SDG_APT_GET=1 PIP_NO_CACHE_DIR=1 CONDA_PKGS_DIRS=/tmp/packages bash .ci/setup lab \
    && rm -rf /var/lib/apt/lists/* /tmp/packages

COPY . .
RUN useradd --create-home --shell /bin/bash sdg \
    && mkdir -p /work \
    && chmod 1777 /work \
    && chmod -R a+rX sdg_dolfinx demos docker \
    && python -m compileall -q sdg_dolfinx

# A container is one machine, so the ranks of Open MPI need no network.
ENV HOME=/home/sdg \
    OMPI_MCA_btl=self,sm \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1
USER sdg
WORKDIR /work

# The first steps of the examples leave their forms and kernels in the caches at home. Any user may
# write there, so that `--user` can match the owner of the mounted folder.
RUN for name in $(python -c 'from sdg_dolfinx.cli import EXAMPLES; print(*EXAMPLES)'); do \
        sdg-dolfinx example "$name" --max-dofs 300000 --output /tmp/out || exit; \
    done \
    && rm -r /tmp/out \
    && chmod -R a+rwX "$HOME"

EXPOSE 8888
ENTRYPOINT ["bash", "/opt/sdg-dolfinx/docker/entrypoint"]
CMD ["mpiexec", "-n", "2", "sdg-dolfinx", "example", "convectivity", "--output", "out"]
