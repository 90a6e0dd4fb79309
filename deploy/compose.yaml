# A whole fleet on one machine, over TLS: five simulated sites follow a synthetic signal. In this folder:
#
#   mkdir certs && echo "RUN_AS=$(id -u):$(id -g)" > .env
#   docker compose build
#   docker compose run --rm certs
#   docker compose up -d
#
# The dashboard is then at http://127.0.0.1:8080.
name: regfleet

x-confined: &confined
  # Keys can be read only by their owner, so every container runs as the user who made them.
  user: ${RUN_AS:-1000:1000}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-regfleet: &regfleet
  <<: *confined
  image: regfleet
  # The image is built here. One of that name in a registry would be a stranger's.
  pull_policy: never

x-client: &client
  <<: *regfleet
  restart: unless-stopped
  depends_on: [mosquitto]
  environment:
    REGFLEET_FLEET: five-sites
    REGFLEET_BROKER: mqtts://mosquitto:8883
    REGFLEET_CA_FILE: /certs/ca.crt
    REGFLEET_CERT_FILE: /certs/cert.pem
    REGFLEET_KEY_FILE: /certs/key.pem

services:
  certs:
    <<: *regfleet
    profiles: [setup]
    network_mode: none
    command: certs /certs --fleet five-sites --broker-host mosquitto --broker-host localhost --broker-host 127.0.0.1
    volumes:
      - ./certs:/certs

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:8883:8883
    volumes:
      - ./mosquitto/regfleet.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto/regfleet.acl:/etc/mosquitto/regfleet.acl:ro
      - ./certs/broker:/etc/mosquitto/regfleet:ro

  aggregator:
    <<: *client
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    pull_policy: build
    # Without --signal it follows the signal topic.
    command: aggregator --signal synthetic --out /var/lib/regfleet
    volumes:
      - ./certs/aggregator:/certs:ro
      - results:/var/lib/regfleet
      - kernels:/var/cache/regfleet

  dashboard:
    <<: *client
    command: dashboard --host 0.0.0.0 --port 8080
    # The page has no login, so only this machine may reach it.
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - ./certs/viewer:/certs:ro

  north:
    <<: *client
    command: agent --site north --state /var/lib/regfleet
    volumes:
      - ./certs/sites/north:/certs:ro
      - north:/var/lib/regfleet
      - kernels:/var/cache/regfleet

  east:
    <<: *client
    command: agent --site east --state /var/lib/regfleet
    volumes:
      - ./certs/sites/east:/certs:ro
      - east:/var/lib/regfleet
      - kernels:/var/cache/regfleet

  south:
    <<: *client
    command: agent --site south --state /var/lib/regfleet
    volumes:
      - ./certs/sites/south:/certs:ro
      - south:/var/lib/regfleet
      - kernels:/var/cache/regfleet

  west:
    <<: *client
    command: agent --site west --state /var/lib/regfleet
    volumes:
      - ./certs/sites/west:/certs:ro
      - west:/var/lib/regfleet
      - kernels:/var/cache/regfleet

  harbor:
    <<: *client
    command: agent --site harbor --state /var/lib/regfleet
    volumes:
      - ./certs/sites/harbor:/certs:ro
      - harbor:/var/lib/regfleet
      - kernels:/var/cache/regfleet

volumes:
  # Compiled code. Without it each start takes tens of seconds.
  kernels:
  results:
  north:
  east:
  south:
  west:
  harbor:
