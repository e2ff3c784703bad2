# An image for rayjob.yaml. This file has not been built. In the folder above this one:
#
#   python -m build --wheel
#   docker build --file jobs/Dockerfile --tag REGISTRY/rayrbc:0.1.0 dist
FROM rayproject/ray:2.61.0-py311
RUN --mount=type=bind,target=/wheels pip install --no-cache-dir /wheels/rayrbc-*.whl

# Compiled code is specific to a processor model, and the pods' processors may differ from
# the builder's. So both compile for any x86 processor with AVX2. Use x86-64-v4 if the builder and
# all nodes have AVX-512, and generic on ARM.
ENV NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=""
# The code is stored beside the installation, where pods can read it whichever user they run as.
RUN rayrbc compile
