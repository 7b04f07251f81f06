# Two images from one file. From the project's root:
#   docker build -f docker/Dockerfile --target cpu -t mpf-gpu:cpu .
#   docker build -f docker/Dockerfile --target gpu -t mpf-gpu:gpu .
# Neither holds the bm4d package, whose licence forbids passing it on. The GPU image holds ASTRA,
# which is GPL-3.

ARG PYTHON=3.11.14

# The full Python image has the C++ compiler that the slim one lacks.
FROM python:${PYTHON}-bookworm AS wheel
# Every package is held to one version, so that images built on different days can share a cluster.
ENV PIP_NO_CACHE_DIR=1 PIP_CONSTRAINT=/src/docker/constraints.txt
COPY . /src
RUN pip wheel --no-deps --wheel-dir /wheel /src && python -m venv /opt/mpf-gpu

FROM wheel AS cpu-packages
RUN /opt/mpf-gpu/bin/pip install "$(ls /wheel/*.whl)[dask]"

# The CUDA libraries come as wheels, so the host needs only the driver and the container toolkit.
FROM wheel AS gpu-packages
RUN /opt/mpf-gpu/bin/pip install "$(ls /wheel/*.whl)[cuda,dask]"

FROM python:${PYTHON}-slim-bookworm AS base
RUN useradd --create-home --uid 1000 mpf && install -d -o mpf /data && install -d -m 1777 /cache
ENV PATH=/opt/mpf-gpu/bin:$PATH
USER 1000
WORKDIR /data
ENTRYPOINT ["mpf-gpu"]
CMD ["--help"]

FROM base AS cpu
COPY --from=cpu-packages /opt/mpf-gpu /opt/mpf-gpu

FROM base AS gpu
COPY --from=gpu-packages /opt/mpf-gpu /opt/mpf-gpu
# Mount a named volume at /cache, and the kernels are compiled only once. Any --user can write there.
ENV CUPY_CACHE_DIR=/cache CUDA_CACHE_PATH=/cache/driver NVIDIA_DRIVER_CAPABILITIES=compute,utility
