# From the project's root, with a folder of scans that you can write to:
#   MPF_DATA=/scans MPF_USER=$(id -u):$(id -g) docker compose -f docker/compose.yaml run --rm gpu doctor

x-common: &common
  user: ${MPF_USER:-1000:1000}
  volumes:
    - ${MPF_DATA:?Set MPF_DATA to the absolute path of the folder that holds your scans}:/data

services:
  gpu:
    <<: *common
    image: mpf-gpu:gpu
    build: { context: .., dockerfile: docker/Dockerfile, target: gpu }
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

  cpu:
    <<: *common
    image: mpf-gpu:cpu
    build: { context: .., dockerfile: docker/Dockerfile, target: cpu }
