# From the repository's root:
#   docker build -f cluster/Dockerfile -t distgini:cpu .
#   docker build -f cluster/Dockerfile -t distgini:gpu --build-arg DEVICE=gpu .
# DEVICE is cpu, or the extra of one framework on a GPU: gpu (Keras), gpu-torch or gpu-onnx. CUDA then comes in
# wheels, and the host supplies only its driver.
FROM python:3.11-slim-bookworm
ARG DEVICE=cpu
# Further extras, such as torch beside DEVICE=cpu. torch, peft and timm all bring PyTorch, whose cuDNN would
# overwrite TensorFlow's: on a GPU they need DEVICE=gpu-torch.
ARG EXTRAS=tf-keras

# KubeRay probes with wget, and the cluster launcher copies with rsync.
RUN apt-get update \
    && apt-get install -y --no-install-recommends openssh-client procps rsync wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 ray

COPY pyproject.toml constraints.txt README.md /src/
COPY distgini /src/distgini
# boto3 is for the cluster launcher's autoscaler on AWS.
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[${DEVICE},tf-keras,${EXTRAS}]" boto3
# Fail here, and not in the first run, if the extras have overwritten each other.
RUN python -c "from distgini.workflows.doctor_checks import exit_on_mixture; exit_on_mixture()"

WORKDIR /app
COPY jobs jobs
COPY cluster/svhn-adversarial.sh cluster/

USER 1000
# The launcher mounts Ray's token below HOME, and GKE mounts the driver outside the loader's path.
ENV HOME=/home/ray LD_LIBRARY_PATH=/usr/local/nvidia/lib64
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility RAY_USAGE_STATS_ENABLED=0 ORT_DISABLE_TELEMETRY=1
CMD ["distgini", "--help"]
