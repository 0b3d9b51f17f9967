# The service with a Dask cluster: docker compose up --build --scale worker=4
# Dask trusts whoever connects, so its ports are not published and its network has no way out.
x-reweigh: &reweigh
  image: reweigh:local
  pull_policy: never
  restart: unless-stopped

services:
  service:
    <<: *reweigh
    build: .
    environment:
      REWEIGH_DASK: tcp://scheduler:8786
      REWEIGH_API_KEY: ${REWEIGH_API_KEY:-}
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["data:/data"]
    networks: [default, cluster]

  scheduler:
    <<: *reweigh
    entrypoint: [dask, scheduler]
    command: [--port, "8786", --no-dashboard]
    healthcheck: { disable: true }
    networks: [cluster]

  worker:
    <<: *reweigh
    entrypoint: [dask, worker]
    command: ["tcp://scheduler:8786", --nthreads, "1", --memory-limit, 1GiB, --no-dashboard]
    environment:
      # Dask's default has NumPy's temporaries page-faulted in again and again.
      MALLOC_TRIM_THRESHOLD_: "134217728"
      MALLOC_MMAP_THRESHOLD_: "33554432"
    healthcheck: { disable: true }
    deploy: { replicas: 2 }
    volumes: ["compiled:/data"]
    networks: [cluster]

networks:
  cluster: { internal: true }

volumes:
  data:
  compiled:
