# Any image that has Python 3.11 or later, with its venv module, as python3.
ARG BASE_IMAGE=python:3.11-slim-bookworm

# A stage of its own, so that only a change of the list, and not of the rest of pyproject.toml, installs them again.
FROM ${BASE_IMAGE} AS requirements
WORKDIR /source
COPY pyproject.toml ./
RUN python3 -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
    > requirements.txt

FROM ${BASE_IMAGE} AS dependencies
ENV PIP_CONSTRAINT=/source/constraints.txt PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_NO_CACHE_DIR=1
WORKDIR /source
COPY constraints.txt ./
COPY --from=requirements /source/requirements.txt ./
# The optional secret is a pip.conf, for a private index or certificate authority. It stays out of every layer.
# The libraries' own tests and the Kubernetes client's asyncio twin are never imported. The rest is compiled here, since
# a read-only root could not keep the result.
RUN --mount=type=secret,id=pip,target=/etc/pip.conf \
    python3 -m venv /opt/pip \
    && python3 -m venv --without-pip /opt/cics \
    && /opt/pip/bin/pip --python /opt/cics/bin/python install --no-compile --only-binary :all: --requirement requirements.txt \
    && find /opt/cics/lib -type d \( -name tests -o -path '*/kubernetes/aio' \) -prune -exec rm -r {} + \
    && python3 -m compileall -q --invalidation-mode unchecked-hash /opt/cics/lib

FROM dependencies AS application
COPY pyproject.toml README.md LICENSE ./
COPY cics_engine cics_engine
COPY operator operator
RUN --mount=type=secret,id=pip,target=/etc/pip.conf \
    /opt/pip/bin/pip --python /opt/cics/bin/python install --no-compile --no-deps --no-warn-script-location --root /staged . \
    && python3 -m compileall -q --invalidation-mode unchecked-hash -s /staged -p / /staged

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="cics" \
      org.opencontainers.image.description="Carbon-aware capacity control for Kubernetes" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=dependencies /opt/cics /opt/cics
COPY --from=application /staged/opt/cics /opt/cics
# Only /tmp is written to. BLAS would otherwise start a thread, with its buffers, for each core of the node.
ENV PATH=/opt/cics/bin:$PATH \
    HOME=/tmp \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONDONTWRITEBYTECODE=1 \
    PYTHONUNBUFFERED=1
# A number, so that the kubelet can verify runAsNonRoot.
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["cics"]
CMD ["run", "--listen", ":8080"]
