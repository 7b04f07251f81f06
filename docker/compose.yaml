# From the project's root, with a folder of scans that you can write to:
#   MPF_DATA=/scans MPF_USER=$(id -u):$(id -g) docker compose -f docker/compose.yaml run --rm gpu doctor
# For several GPUs, give `fuse` the flag --device cuda:all.

x-data: &data ${MPF_DATA:?Set MPF_DATA to the absolute path of the folder that holds your scans}:/data

services:
  gpu:
    image: mpf-gpu:gpu
    build: { context: .., dockerfile: docker/Dockerfile, target: gpu }
    user: ${MPF_USER:-1000:1000}
    volumes:
      - *data
      - kernels:/cache
    # A GPU that is too small for the run keeps arrays in pinned memory.
    ulimits:
      memlock: -1
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

  cpu:
    image: mpf-gpu:cpu
    build: { context: .., dockerfile: docker/Dockerfile, target: cpu }
    user: ${MPF_USER:-1000:1000}
    volumes:
      - *data

volumes:
  # One for each user, since the files in it are their writer's alone.
  kernels:
    name: mpf-gpu-kernels-${USER:-default}
