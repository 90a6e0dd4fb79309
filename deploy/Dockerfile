# From the top of the checkout: docker build -f deploy/Dockerfile -t regfleet .
FROM python:3.11-slim AS build
COPY . /src
RUN python -m venv /opt/regfleet && /opt/regfleet/bin/pip install --no-cache-dir "/src[modbus]"

FROM python:3.11-slim
COPY --from=build /opt/regfleet /opt/regfleet
# A new volume takes its folder's mode, and any user must do: the container runs as whoever owns the mounted keys.
RUN useradd --uid 1000 --no-create-home regfleet && install -d -m 1777 /var/lib/regfleet /var/cache/regfleet
ENV PATH=/opt/regfleet/bin:$PATH NUMBA_CACHE_DIR=/var/cache/regfleet PYTHONUNBUFFERED=1
USER 1000:1000
WORKDIR /var/lib/regfleet
ENTRYPOINT ["regfleet"]
CMD ["--help"]
