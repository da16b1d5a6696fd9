# From the top of a clone: docker build -f docker/Dockerfile -t sdg-dolfinx .
# A Debian or Ubuntu base without DOLFINx gets the wheels. See docs/install.md.
ARG BASE=ghcr.io/fenics/dolfinx/dolfinx:v0.11.0
FROM ${BASE}

USER root
WORKDIR /opt/sdg-dolfinx

# The set-up needs these files alone, so that a change to the rest does not repeat it. Without an
# __init__.py, pip would register a namespace package, and the real one would never run.
COPY pyproject.toml LICENSE ./
COPY .ci/setup .ci/
COPY sdg_dolfinx/_environment.py sdg_dolfinx/
RUN touch README.md sdg_dolfinx/__init__.py \
    && SDG_APT_GET=1 PIP_NO_CACHE_DIR=1 bash .ci/setup lab \
    && rm -rf /var/lib/apt/lists/*

COPY . .
# Any user may write the caches at home, so that `--user` can match the owner of the mounted folder.
RUN useradd --create-home --shell /bin/bash sdg \
    && mkdir -p /work \
    && chmod 1777 /home/sdg /work \
    && chmod -R a+rX sdg_dolfinx demos docker

ENV PATH=/opt/sdg-dolfinx/.venv/bin:$PATH \
    HOME=/home/sdg \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1
USER sdg
WORKDIR /work
EXPOSE 8888
ENTRYPOINT ["bash", "/opt/sdg-dolfinx/docker/entrypoint"]
CMD ["mpiexec", "-n", "2", "sdg-dolfinx", "example", "convectivity", "--output", "out"]
