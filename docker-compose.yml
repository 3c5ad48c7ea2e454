# Needs a `.env`: start from docker/example.env.
name: rectv

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-environment: &environment
  RECTV_REDIS_URL: redis://:${RECTV_REDIS_PASSWORD:?set it in .env}@redis:6379/0
  RECTV_STALL_SECONDS: ${RECTV_STALL_SECONDS:-}

x-role: &role
  <<: *confined
  build: { context: ., dockerfile: docker/Dockerfile, target: cpu }
  init: true
  user: "10001:10001"
  group_add: ["${RECTV_SCANS_GROUP:-10001}"]
  environment: *environment
  depends_on:
    redis: { condition: service_healthy }
  volumes:
    - home:/var/lib/rectv
    - kernels:/var/cache/rectv
    - type: bind
      source: ${RECTV_SCANS:?set it in .env}
      target: ${RECTV_SCANS:?set it in .env}
      read_only: true

x-worker: &worker
  <<: *role
  command: [worker]
  stop_grace_period: 2m # to save a checkpoint
  healthcheck:
    test: [CMD, python, -m, rectv_worker.health]
    interval: 30s
    timeout: 20s
    start_period: 5m # a first start compiles the kernels for its self-test

services:
  redis:
    <<: *confined
    image: redis:7.2
    user: redis
    command:
      - redis-server
      - --requirepass
      - ${RECTV_REDIS_PASSWORD:?set it in .env}
      - --appendonly
      - "yes"
      - --maxmemory-policy
      - noeviction
    environment:
      REDISCLI_AUTH: ${RECTV_REDIS_PASSWORD:?set it in .env}
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD, redis-cli, -e, ping]
      interval: 5s
      timeout: 3s

  api:
    <<: *role
    command: [api]
    environment:
      <<: *environment
      RECTV_HOST: "0.0.0.0" # in the container; `ports` decides who can reach it
      RECTV_PORT: "8000"
      RECTV_DATA_ROOT: ${RECTV_SCANS:?set it in .env}
      RECTV_API_KEY: ${RECTV_API_KEY:?set it in .env}
      RECTV_PATH_PREFIX: ${RECTV_PATH_PREFIX:-}
      RECTV_CALLBACK_HOSTS: ${RECTV_CALLBACK_HOSTS:-}
      RECTV_KEEP_DAYS: ${RECTV_KEEP_DAYS:-}
      RECTV_SETTLE_SECONDS: ${RECTV_SETTLE_SECONDS:-}
      RECTV_MAX_UPLOAD_SIZE: ${RECTV_MAX_UPLOAD_SIZE:-}
      RECTV_MAX_USER_STORAGE: ${RECTV_MAX_USER_STORAGE:-}
      RECTV_MAX_USER_JOBS: ${RECTV_MAX_USER_JOBS:-}
    ports:
      - "${RECTV_PUBLISH:-127.0.0.1:8000}:8000"
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - >-
          import httpx, os;
          httpx.get("http://127.0.0.1:" + os.environ["RECTV_PORT"] + "/healthz",
          trust_env=False).raise_for_status()
      interval: 15s
      timeout: 10s
      start_period: 30s

  gpu-worker:
    <<: *worker
    profiles: [gpu]
    build:
      context: .
      dockerfile: docker/Dockerfile
      target: gpu
      args:
        CUDA: ${RECTV_CUDA:-cuda12}
    deploy:
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: all, capabilities: [gpu] }

  cpu-worker:
    <<: *worker
    profiles: [cpu]

volumes:
  home:
  kernels:
  redis:
