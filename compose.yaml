# The service with a Dask cluster: docker compose up --build --scale worker=4
# Or two replicas on PostgreSQL: POSTGRES_PASSWORD=… docker compose --profile postgres up --build replica-1 replica-2
# Dask trusts whoever connects, so its ports are not published and its network has no way out. Nor has the database's.
x-reweigh: &reweigh
  image: reweigh:local
  pull_policy: never
  restart: unless-stopped

x-replica: &replica
  <<: *reweigh
  profiles: [postgres]
  environment:
    REWEIGH_DATABASE: postgresql://reweigh@postgres/reweigh
    PGPASSWORD: ${POSTGRES_PASSWORD:-}
    REWEIGH_API_KEY: ${REWEIGH_API_KEY:-}
  read_only: true
  volumes: ["compiled:/data"]
  networks: [default, database]
  depends_on:
    postgres: { condition: service_healthy }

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

  replica-1:
    <<: *replica
    build: .
    ports: ["127.0.0.1:8001:8000"]

  replica-2:
    <<: *replica
    ports: ["127.0.0.1:8002:8000"]

  postgres:
    image: postgres:17
    profiles: [postgres]
    restart: unless-stopped
    environment:
      POSTGRES_USER: reweigh
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-} # It refuses to make a database without one.
    healthcheck:
      # Over TCP, since the server that sets up a new database listens only on its socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, reweigh]
      interval: 2s
      retries: 30
    volumes: ["postgres:/var/lib/postgresql/data"]
    networks: [database]

networks:
  cluster: { internal: true }
  database: { internal: true }

volumes:
  data:
  compiled:
  postgres:
