# From the root of the repository:
#   docker build -f docker/Dockerfile --build-arg CUDA=13 -t gpuproj .
#   mkdir -p results && docker run --rm --gpus all --user "$(id -u)" -v "$PWD/results:/results" gpuproj
ARG CUDA=13

# The CUDA libraries come as wheels with CuPy, so the smallest base will do.
FROM nvidia/cuda:12.9.1-base-ubuntu24.04 AS cuda12
FROM nvidia/cuda:13.0.0-base-ubuntu24.04 AS cuda13

# hadolint ignore=DL3006
FROM cuda${CUDA}
ARG CUDA

# Ubuntu withdraws a package's old versions, so a pin would break the build. The release fixes Python at 3.12.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3-venv libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv \
    && useradd --create-home --uid 10001 gpuproj \
    && install -d -o gpuproj /results
ENV PATH=/opt/venv/bin:$PATH

WORKDIR /opt/gpuproj
COPY docker/requirements-cuda${CUDA}.txt requirements.txt
RUN pip install --no-cache-dir --requirement requirements.txt
COPY . .
RUN pip install --no-cache-dir --no-deps --editable .

# Caches go where any user can write, so that --user works.
ENV CUPY_CACHE_DIR=/tmp/cupy GPUPROJ_CACHE_DIR=/tmp/gpuproj NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib \
    HYPOTHESIS_STORAGE_DIRECTORY=/tmp/hypothesis
USER 10001
ENTRYPOINT ["python", "docker/run.py", "--out", "/results"]
CMD ["--backend", "cupy"]
