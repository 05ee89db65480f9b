# Two instances of Ringway that never talk to each other, and still agree on every client.
# Both find the backends in DNS, and the clients use the two in turn. From this folder:
#
#   docker compose up
#   docker compose up -d --no-recreate --scale backend=5   two clients in five move, all to the new backends
#   docker compose kill east                               nobody moves

x-common: &common
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
    args: [BUILD_IMAGE, RUNTIME_IMAGE]
  read_only: true
  cap_drop: [ALL]
  dns: 127.0.0.1 # keeps the names of stopped containers from leaving the machine
  dns_search: .

x-instance: &instance
  <<: *common
  depends_on: [backend]
  volumes:
    - ./config:/etc/ringway:ro,z
  networks:
    default:
      aliases: [ringway]

services:
  east: *instance
  west: *instance

  backend:
    <<: *common
    command: demo backend --listen 0.0.0.0:8000
    deploy:
      replicas: 3

  client:
    <<: *common
    command: demo client ringway:7000 --verbose
    depends_on: [east, west]
    deploy:
      replicas: 8
    healthcheck:
      disable: true

networks:
  default:
    internal: true
