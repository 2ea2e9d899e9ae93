# Redis, two workers that share the panels, and two gateways:
#
#     CRAFT_TOKEN=a-long-secret docker compose up --build

x-service: &service
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 15s
  depends_on:
    redis:
      condition: service_healthy
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - >-
        import http.client, sys;
        probe = http.client.HTTPConnection('127.0.0.1', 8765, timeout=4);
        probe.request('GET', '/readyz');
        sys.exit(probe.getresponse().status != 200)
    interval: 10s
    timeout: 5s
    retries: 3
    start_period: 60s

# A worker's own gateway listens inside its container only, for the health check.
x-worker: &worker
  <<: *service
  command: [run, --config, /etc/craft-stream/panels.toml]
  environment:
    CRAFT_REDIS: redis://redis:6379
  volumes:
    - ./examples/compose_panels.toml:/etc/craft-stream/panels.toml:ro

x-gateway: &gateway
  <<: *service
  command: [serve, --host, 0.0.0.0]
  environment:
    CRAFT_REDIS: redis://redis:6379
    CRAFT_TOKEN: ${CRAFT_TOKEN:?set CRAFT_TOKEN to the secret that clients must present}
    CRAFT_ALLOWED_HOSTS: gateway-1,gateway-2

services:
  redis:
    image: redis:7
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --appendfsync
      - everysec
      - --save
      - ""
      - --maxmemory-policy
      - noeviction
    restart: unless-stopped
    volumes:
      - redis-data:/data
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      timeout: 3s
      retries: 12

  worker-1: *worker
  worker-2: *worker

  gateway-1:
    <<: *gateway
    ports: ["127.0.0.1:8765:8765"]
  gateway-2:
    <<: *gateway
    ports: ["127.0.0.1:8766:8765"]

volumes:
  redis-data:
