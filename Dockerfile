# Targets: cpu (the default) and cuda. See docs/container.md.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS python
# Debian drops a package's old versions from its archive, so these follow the base's release.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*


FROM python AS dependencies
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3-venv \
    && rm -rf /var/lib/apt/lists/*
ARG PIP_CERT
ARG PIP_INDEX_URL
ENV PATH=/opt/tools/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY pyproject.toml requirements.lock ./
# An extra of pyproject.toml to add, such as onnx.
ARG EXTRA=
# The lock file only constrains: of its packages, those for development stay out.
RUN python3 -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
extra = project['optional-dependencies']['${EXTRA}'] if '${EXTRA}' else []; \
print(*project['dependencies'], *extra, sep='\n')" > runtime.txt \
    && python3 -m venv --without-pip /opt/srstac \
    && python3 -m venv /opt/tools \
    && pip install --constraint requirements.lock hatchling \
    && pip --python /opt/srstac install --constraint requirements.lock --requirement runtime.txt


FROM dependencies AS build-cpu
COPY . .
RUN hatchling build --target wheel && pip --python /opt/srstac install --no-deps dist/*.whl


FROM dependencies AS build-cuda
ARG CUDA=12
COPY deploy/cuda${CUDA}.lock cuda.lock
RUN pip --python /opt/srstac install --constraint requirements.lock --requirement cuda.lock
COPY . .
RUN hatchling build --target wheel && pip --python /opt/srstac install --no-deps dist/*.whl


FROM python AS runtime
RUN useradd --uid 10001 --home-dir /tmp srstac && install --directory --owner srstac /data
# Caches go under HOME, and any user id may write to /tmp.
ENV PATH=/opt/srstac/bin:$PATH HOME=/tmp
WORKDIR /data
USER 10001
ENTRYPOINT ["srstac"]
CMD ["--help"]


FROM runtime AS cuda
COPY --from=build-cuda /opt/srstac /opt/srstac
# The CUDA libraries come as wheels; NVIDIA's container toolkit mounts the host's driver.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    XLA_PYTHON_CLIENT_PREALLOCATE=false


FROM runtime AS cpu
COPY --from=build-cpu /opt/srstac /opt/srstac
