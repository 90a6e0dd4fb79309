name: containers

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  compose:
    name: The image and the compose file
    runs-on: ubuntu-latest
    timeout-minutes: 20
    defaults:
      run:
        working-directory: deploy
    steps:
      - uses: actions/checkout@v4
      - name: Build the image
        run: |
          mkdir certs && echo "RUN_AS=$(id -u):$(id -g)" > .env
          docker compose config --quiet
          docker compose build
          test "$(docker run --rm --entrypoint id regfleet -u)" = 1000
      - name: Start the fleet
        run: |
          docker compose run --rm certs
          docker compose up -d
      - name: Wait for five healthy sites
        run: |
          for _ in $(seq 60); do
            sleep 5
            healthy=$(curl -s http://127.0.0.1:8080/metrics | grep -c '^regfleet_site_health{health="ok",.* 1' || true)
            if [ "$healthy" = 5 ]; then exit 0; fi
          done
          exit 1
      - name: Stop cleanly
        run: |
          docker compose stop
          test "$(docker compose ps --all --quiet | xargs docker inspect --format '{{.State.ExitCode}}' | sort -u)" = 0
      - name: Logs
        if: always()
        run: docker compose logs

  tests:
    name: Tests with Mosquitto in a container
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      TEST_BROKER: container
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # Tests of TLS and of a dying broker start a Mosquitto process of their own.
      - run: sudo apt-get update && sudo apt-get install -y mosquitto
      - run: pip install -e ".[test]"
      - run: pytest -n 2
