#!/usr/bin/env bash
# Attack SVHN's 531,131 `extra` images, then rank originals and variants by every method of the paper.
# A script, because KubeRay would hand an `&&` in an entry point to the wrong shell. Both steps resume.
set -euo pipefail

# A cluster that scales from zero shows no GPU until one is asked for, so the workers are stated.
jobs/attack.py --model /data/svhn/model.keras --inputs /data/svhn/extra_32x32.mat \
  --out /data/svhn/adversarial --workers 4 --gpus-per-worker 1 --wait 1800

jobs/prioritize.py --model /data/svhn/model.keras --train /data/svhn/train_32x32.mat \
  --inputs /data/svhn/extra_32x32.mat --inputs /data/svhn/adversarial --method paper \
  --out /data/svhn/run --workers 4 --gpus-per-worker 1 --wait 1800
