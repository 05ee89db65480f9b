# Ringway, three backends that count each client's visits, a spare one, and twelve clients.
#
#   docker compose up             each client says which backend it is on
#   config/compose/ringway.toml   remove the # before delta and save: a quarter of the clients move to it
#   docker compose stop bravo     only bravo's clients move
#   docker compose start bravo    they return
#
# The status page is at http://demo:demo@localhost:9900/ and the proxy at http://localhost:7700/.

# Every service builds the same image, so all but one come from the cache and none is ever pulled.
x-common: &common
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args: [BUILD_IMAGE, RUNTIME_IMAGE] # from the environment, if set
  read_only: true
  cap_drop: [ALL]
  # Docker answers for the containers. The name of a stopped one goes here, and not out to the world.
  dns: 127.0.0.1
  dns_search: .

x-backend: &backend
  <<: *common
  networks: [backends]

services:
  ringway:
    <<: *common
    depends_on: [alpha, bravo, charlie, delta]
    volumes:
      # The folder, not the file: many editors save by replacing the file, which a mount of it would miss.
      - ./config/compose:/etc/ringway:ro,z
    ports:
      - "127.0.0.1:${PROXY_PORT-7700}:7000"
      - "127.0.0.1:${STATUS_PORT-9900}:9900"
    networks:
      backends:
      clients:
        ipv4_address: ${CLIENT_NET-10.213.68}.254

  alpha:
    <<: *backend
    command: demo backend --name alpha --listen 0.0.0.0:8000
  bravo:
    <<: *backend
    command: demo backend --name bravo --listen 0.0.0.0:8000
  charlie:
    <<: *backend
    command: demo backend --name charlie --listen 0.0.0.0:8000
  delta:
    <<: *backend
    command: demo backend --name delta --listen 0.0.0.0:8000

  client:
    <<: *common
    command: demo client ringway:7000
    depends_on: [ringway]
    deploy:
      replicas: 12
    healthcheck:
      disable: true
    networks: [clients]

networks:
  backends:
    internal: true
  clients:
    ipam:
      config:
        # Twelve clients are a small sample. The first twelve addresses of this network happen to divide evenly.
        - subnet: ${CLIENT_NET-10.213.68}.0/24
