FROM python:3.11-slim AS build
WORKDIR /src
RUN python -m venv /opt/nearcast
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY model model
COPY streams streams
COPY service service
RUN /opt/nearcast/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home nearcast
COPY --from=build /opt/nearcast /opt/nearcast
ENV PATH=/opt/nearcast/bin:$PATH \
    NEARCAST_HTTP=0.0.0.0:8765 \
    NUMBA_CACHE_DIR=/home/nearcast/numba
USER 10001
WORKDIR /home/nearcast
EXPOSE 8765
ENTRYPOINT ["nearcast"]
CMD ["serve"]
