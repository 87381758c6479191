# Any image that has Python 3.11 or later, with its venv module, as python3.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PIP_CONSTRAINT=/source/constraints.txt PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY cics_engine cics_engine
COPY operator operator
# The optional secret is a pip.conf, for a private index or certificate authority. It stays out of every layer.
RUN --mount=type=secret,id=pip,target=/etc/pip.conf \
    python3 -m venv /opt/cics \
    && /opt/cics/bin/pip install --no-cache-dir --only-binary :all: . \
    && /opt/cics/bin/pip uninstall --yes pip setuptools

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="cics" \
      org.opencontainers.image.description="Carbon-aware capacity control for Kubernetes" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /opt/cics /opt/cics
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
