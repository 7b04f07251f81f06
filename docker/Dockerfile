# Two images from one file. From the project's root:
#   docker build -f docker/Dockerfile --target cpu -t mpf-gpu:cpu .
#   docker build -f docker/Dockerfile --target gpu -t mpf-gpu:gpu .
# Neither holds the bm4d package, whose licence forbids passing it on. The GPU image holds ASTRA,
# which is GPL-3.

# The full Python image has the C++ compiler that the slim one lacks.
FROM python:3.11-bookworm AS wheel
ENV PIP_NO_CACHE_DIR=1
COPY . /src
RUN pip wheel --no-deps --wheel-dir /wheel /src && python -m venv /opt/mpf-gpu

FROM wheel AS cpu-packages
RUN /opt/mpf-gpu/bin/pip install "$(ls /wheel/*.whl)[dask]"

# The CUDA libraries come as wheels, so the host needs only the driver and the container toolkit.
FROM wheel AS gpu-packages
RUN /opt/mpf-gpu/bin/pip install "$(ls /wheel/*.whl)[cuda,dask]"

FROM python:3.11-slim-bookworm AS base
RUN useradd --create-home --uid 1000 mpf && install -d -o mpf /data
ENV PATH=/opt/mpf-gpu/bin:$PATH
USER 1000
WORKDIR /data
ENTRYPOINT ["mpf-gpu"]
CMD ["--help"]

FROM base AS cpu
COPY --from=cpu-packages /opt/mpf-gpu /opt/mpf-gpu

FROM base AS gpu
COPY --from=gpu-packages /opt/mpf-gpu /opt/mpf-gpu
# Any --user can write compiled kernels there.
ENV CUPY_CACHE_DIR=/tmp/cupy NVIDIA_DRIVER_CAPABILITIES=compute,utility
